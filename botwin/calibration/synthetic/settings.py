"""The constants of the synthetic likelihood and of its design, each with its reason."""

# Stopping. The error is that of an interval's end, in the posterior's standard deviations.
AIM = 0.1  # which takes about 400 runs near the posterior, for one realisation
UNSETTLED = 2.0  # times narrower or wider than the emulator's region, if the next one is still so
OVERCONFIDENT = 2.0  # the fresh runs' variance over what was stated, at which the check has failed

# Rounds of runs.
FIRST, PER_DIMENSION = 40, 6  # runs: the first round's least, and a fit's least for each dimension
ROUND, GROWTH = 20, 1.25  # the least runs of a later round, and their growth in all
HEAT = 2.5  # the design counts the data as one realisation over this, so that slopes show
ALIKE = 0.95  # of what a new point would teach about itself, that a replicate must to stand for it
MOST_SITES = 400  # distinct points in one fit, which is cubic in them
MOST_PREDICTIVE = 250  # runs in the emulator of the readings themselves

# The region.
NEAREST = 0.4  # the share of the runs, nearest the data, around which the posterior is sought
REACH = 1.3  # times the radius of their ellipsoid
PASSES = 8  # the most fits to the same runs, each in the region that the last has left

# Summaries.
BLOCKS = 12  # of a path, whose means are among its statistics
FOLDS = 10  # of the cross-fitting
SEPARATE = 4.0  # standard deviations between two regimes: the halves of a normal are 2.7 apart
ATOM = 0.12  # the share of the runs at one value, from which a summary counts as discrete

# Checks.
BY_CHANCE = 0.002  # that the data is found to be unlike the runs
PEAKED = 0.4, 0.6  # standard deviations, and the share of runs within them: a normal has 0.31


def default_budget(dimensions: int) -> int:
    """Return the most runs of a calibration that is given no budget."""
    return max(300, 50 * dimensions)
