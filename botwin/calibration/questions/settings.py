"""The tolerances that decide a question's runs."""

# The emulator's error is measured in standard deviations of what is asked about.
AIM = 0.08  # at which runs stop
ACCEPTABLE = 0.2  # within which an answer has no warning, and runs from before are enough
HOPELESS = 0.5  # beyond which there is no answer without a simulator

DRAWS = 2000  # behind an answer: a 5% quantile is then within 0.05 standard deviations
FEW = 32  # that stand for them while runs are chosen
MORE = 200  # that do so once those few are satisfied
MOST_CELLS = 20_000_000  # outputs in all the draws, beyond which there are fewer draws
FEWEST_DRAWS = 200

MOST_RUNS = 200  # earlier ones that an emulator learns from, the nearest first
FITTED_ROWS = 200  # that a local emulator's hyperparameters are fitted to
NEAR = 0.1  # of a range: a run so near a row or a decision tests the emulator there

# A random system, whose runs each tell little, and are also the draws of its scatter.
RANDOM_AIM = 0.14  # which some 50 runs reach
RANDOM_FEWEST = 30  # before there is an answer
RANDOM_BATCH = 10  # between fits
RANDOM_BUDGET = 200


def default_budget(parameters: int, *, random: bool) -> int:
    """Return the most runs of a question that is given no budget."""
    return RANDOM_BUDGET if random else 4 * parameters + 20
