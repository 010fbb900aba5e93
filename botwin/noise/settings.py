"""The constants that decide which noise model is taken, each with its reason."""

# Nats of evidence that a feature must bring. Independent Gaussian noise clears these bars about 2,
# 1 and 1 times in 100: a missed correlation spoils intervals most, and a needless one costs little.
CORRELATED, GROWING, HEAVY = 2.1, 3.0, 3.0
OVERDISPERSED = 1.5  # for counts, which Poisson ones clear at most 4 times in 100
WHITE = 2.0  # more, for an independent part beside a correlated one
LESS_LIKELY = 2.0  # more, for the rows' order or an input, where something else comes first
RIVAL = 0.15  # of what growth with the output gains, by which another driver must beat it
SURE = 2.5  # beyond its bar, for a warning: about 2 times in 1,000
HINT = 1.5  # standard errors of a quick test, under which a feature is not even fitted
AXES = 2  # that are fitted, of those that the quick test ranks

# When the residuals can be read.
SPARE = 5  # readings beyond the number of parameters
LEGIBLE = 0.4  # the most that the emulator's error may be, over the noise
EXACT = 30.0  # times the least noise: under it lies the rounding of exact data
VISIBLE = 1e3  # and under this, a solver's or an interpolation's error, which is worth no warning
COARSE = 0.6  # of the readings' rounding step, under which the residuals show nothing else
FEW_COUNTS = 10  # in a whole record, under which its residuals are little but the means
ROBUST = 1 / 3  # 1 / ν of the tails under which the search is made, which resist 25% of outliers

# Outliers, in standard deviations.
NORMAL_MEDIAN = 0.6745  # the median size of a normal error, which makes a median a robust scale
FALSE_OUTLIER = 0.002  # the chance that Gaussian readings have one
GROSS = 4.5  # at the least
GROSS_AMONG_HEAVY = 8.0  # where tails are heavy or skewed, nearer ones are not worth naming
BLATANT = 30.0  # left out even of heavy tails, which would bend to them
SKEWED = 2.4  # times 1 / √n, the skewness by deciles that chance gives about 3 times in 100
GROSS_SPAN = 5.0  # the log of a gross error's size is taken as uniform over so much
DISTRUST = 3.0  # times its stated error, that the emulator may be out at one reading

# A stated noise.
CONTRADICTED = 5.4  # nats: chance gives it once in 1,000
UNDERSTATED, OVERSTATED = 1.3, 3.0  # lesser factors are not worth a word
NOISELESS = 0.01  # of it, under which the data is taken to be simulated, as in planning a study

# A correlation that may be a misfit.
STRONG = 0.7  # between neighbours
FEW_LENGTHS = 40.0  # in the whole record: with fewer, chance and a smooth error look alike

NEAR_LIMIT = 2.5  # scales of the robust fit, within which a reading might well have been censored
LASTING = 2.5  # nats that are given up for a longer correlation, where a simulator has memory
