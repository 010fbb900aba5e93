"""The tolerances that decide a twin's runs."""

# An emulator's error is measured over the noise, and over the estimate's standard error.
AIM = 0.15, 0.5  # at which following stops
SLACK = 1.6  # times that, at which it starts
NEGLIGIBLE = 0.02  # of the noise, under which the second no longer counts
FIRST_AIM = 0.4  # standard errors, for a calibration: the next batch would outdate anything finer
LEAST_INFLATION = 0.5  # the most that a good record can lower the emulator's variance to
AHEAD = 8.0  # batches of the projected path over which runs are spread
SHARPER = 4.0  # shrinkage of the estimate's variance, after which the emulator is put to the test
FARTHER = 0.1  # of a range: a move after which it is
FITS = 2.0  # times a fleet's noise: the median residual up to which a new unit needs no search

# A random system.
RANDOM_AIM = 0.3  # standard deviations, for a calibration: later rounds follow the estimate
OFF_CENTRE = 1.0  # of a region's own spread: a move of the estimate that the region follows
ROUNDS = 5  # in a budget
JUDGED = 5  # batches, whose median says how large the emulator's error is

# Trajectories.
ROUGH_AIM = 1.0  # standard errors, for a calibration, since the trajectories polish its estimate
STEP = 0.01  # of a range, between the central one and each other: well above a solver's rounding
CHECKPOINTS = 16  # batches back from which a run can start again
CURVATURE = 1.5  # a tangent's feared error, over its effect times the move in ranges
STALE = 0.5  # of the noise: the feared error after a change, at which a tangent is taken again
MOVED = 1.0  # standard errors, from which a parameter is not what it was, for a question's runs
SEAM = 1.0  # of the noise: a gap between two runs of one row that is worth a warning

# Spin-up.
SHOWING = 8.0, 24.0  # rows: the ends of the time in which an error in the state shows
FADED = 0.3  # of the usual error: what may be left of it
BY_CHANCE = 0.01  # the level of the test that errors are larger than usual
FAR_OUT = 3.0  # times the range of the forcing, as for Tukey's outer fences: a value beyond is odd
MOST_ALIKE = 0.99  # the correlation of errors, which keeps their effective number above 0
ROUTINE = 0.1  # the share of the rows, beyond which lapses in the forcing are no accidents
