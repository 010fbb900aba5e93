"""The priors and the tolerances of a fleet. Sizes of parameters are in the unit cube."""

# Priors.
EXCEPTIONS = 1.0, 19.0  # Beta: the share of the units that do not belong, or have their own noise
SPREAD_FREEDOM = 2.0  # of Huang and Wand's prior, at which every correlation is uniform
OWN_LEVEL_FREEDOM = 3.0  # of Student's t, for the log of a unit's own noise over the fleet's
OWN_TAIL = 0.2  # 1 / ν of such noise, under which a spike loses its influence
GROSS_SHARE = 0.25  # of a unit's readings: the most that are set aside as gross errors

# The chains.
CHAINS = 8
SWEEPS = 256  # that are kept of each
NEWCOMER = 128, 32  # chains and sweeps of a new unit, which has few rows and mixes fast
WARM_UP = 40  # sweeps before those, in each of which the proposals are fitted again
REFRESH = 8  # such sweeps while runs are being chosen, after the emulator has changed
LONGEST = 4  # times as many sweeps, if the chains mix slowly
ENOUGH = 200.0  # independent draws, which place a 5% quantile within 0.15 standard deviations
PROPOSAL_FREEDOM = 5.0  # of Student's t about a unit's mode
ACCEPTANCE = 0.35  # at which the steps of the joint moves are aimed
STRAGGLING = 4.0  # times the root of the number of unknowns: nats behind, at which a chain restarts
MASKED = 4.0  # median absolute deviations, scaled, beyond which a unit starts as not belonging

# The runs.
AIM = 0.2  # the emulator's typical error, in standard errors, at which they stop: it costs 2%
WORST = 0.5  # and the most in any one unit
TOLERATED = 2.0  # times those, beyond which a result has a warning
PILOT_AIM = 1.0  # the same for the pilot, which has only to find the fleet
SPARE = 3  # readings of each output beyond the number of parameters, that the pilot is given
NEARBY = 0.1  # of a range: how far the first runs of a unit with its own forcing are spread
ROUND = 0.2  # growth in the runs, after which the chains catch up with the emulator
BUDGETS = 3  # times that of one calibration, by default
UNREAD = 1e100  # the noise of an output that has no readings, which gives it no say in the runs

# The checks.
FEWEST_UNITS = 5  # under which a spread is known to no better than a factor of about three
NOISY = 3.0  # times the fleet's noise, beyond which a unit is named
SPIKE = 8.0  # times a unit's own noise, beyond which a reading is
TOO_FEW = 40.0  # independent draws, under which intervals are called rough
