"""The constants that decide the default design, each with its reason."""

# Stopping. An error of the emulator is measured in the standard errors that the data leaves anyway.
AIM = 0.07  # stop once it is this small: an interval's ends then move by about 2% of its length
ACCEPTABLE = 0.3  # at the end of the budget, a result within this has converged
AFFORDABLE = 10.0  # times the runs so far: more are advised only if so many would be enough
TIE = 0.01  # nats, within which two fits are equally good
DOUBTFUL_DRAWS = 0.08  # the share that may be beyond the edge at which runs begin to fail
EDGE_RUNS = 8  # the most that look for that edge, for each parameter and one more

GROWTH = 1.25  # in the number of runs, before a costly choice is made again

# Verification.
CHECKS = 3  # the last runs, which test the emulator: one at the estimate, the rest at draws
RECORD = 6  # of the latest tests, which say how far its error bars can be believed
OVERCONFIDENT = 9.0  # the ratio of variances beyond which an emulator has failed its check
MOST_INFLATION = 1e16  # the most that they can raise its variance by
NEAR = 0.5  # standard errors, within which a run is at the estimate

# Other modes.
SHARING = 8.0  # nats behind the best, within which an optimum has a share of the posterior
MOST_MODES = 4  # that are followed at once
ERROR_BARS = 2.0  # a value is ruled out if it misfits by over so many of the emulator's errors
SLACK = 3.0  # and by this many standard deviations of the noise besides
SCREEN = 256  # values over the range that are tested at each step of the search
SHORTLIST = 64  # of the least implausible of those, which the next run is to teach most about
WORST_AFAR = 25.0  # the most that its record can raise the emulator's variance by, in the search
FAIR = 5.0  # times the acceptable error, under which the emulator is good enough to search on
COVERABLE = 3  # parameters, in which a search can cover the range
RETURNS = 3  # descents from afar that lead back to a known optimum, before a poor fit is accepted

# Descents, in widths of the ranges.
PROBE = 0.15  # the first step in each parameter
FIRST_RADIUS = 0.3
LARGEST_RADIUS = 0.3  # times the root of the number of parameters, and at least twice itself
GOOD, POOR = 0.6, 0.1  # shares of the predicted gain at which the radius doubles, and shrinks
SHRINKAGE = 0.6
LEAST_GAIN = 0.15  # in χ², for each parameter: less is left to the emulator to find
STUMBLES = 2  # poor steps in a row, after which a run improves the emulator instead

# Draws that stand for the posterior while runs are chosen.
DRAWS = 96
TEMPERATURE = 1.3  # which spreads them over the ends of the intervals too

# Runs that return a flag, or blow up. Distances are from the readings, over the readings' size.
WILD = 50.0  # times as far as an ordinary run
FLAG = 3.0  # this far, and the same at different parameters


def search_allowance(parameters: int) -> tuple[int, int]:
    """Return the fewest and the most runs of a curve that look for another mode.

    A few dimensions can be covered. In many, no affordable search rules much out.
    """
    return min(parameters + 2, 6), 8 * parameters + 6 if parameters <= COVERABLE else max(
        60 // parameters, 6
    )


def within_posterior(parameters: int) -> float:
    """Return the χ² above the best within which nearly all tempered draws lie."""
    return TEMPERATURE * (parameters + 4 * (2 * parameters) ** 0.5)
