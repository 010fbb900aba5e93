"""Twins of random simulators: false alarms at rest, intervals, and the delay after a change.

Each batch is one case's usual data: a realisation, or a few. The stated false-alarm rate is 0.002.
A change moves the first parameter by three of the standard deviations that one batch leaves.
"""

import time

import numpy as np

import botwin as bt
from benchmarks.harness import across, arguments, device, mean_and_error, show
from benchmarks.randomness.calibration import CASES
from benchmarks.randomness.held_out import HELD_OUT
from benchmarks.randomness.tuning import TUNING

AT_REST, AFTER = 60, 15
CHANGE = 3.0


def followed(name, seed):
    case, rng = CASES[name], np.random.default_rng([seed, 98])
    truth, start = case.truth(rng), time.process_time()
    twin, held, alarms = bt.Twin(case.problem, seed=seed, device=device()), [], 0
    for _ in range(AT_REST):
        alarms += twin.update(case.measure(truth, rng)).alarm
        held += [low <= truth[k] <= high for k, (low, high) in twin.interval().items()]
    found = {
        "simulator": name,
        "batches": AT_REST,
        "false alarms": alarms,
        "covered": 100 * np.mean(held),
        "forecasts covered": 100 * twin.history["coverage"].mean(),
        "runs": len(twin.runs),
        "seconds": time.process_time() - start,
    }

    first, each = next(iter(case.problem.parameters.items()))
    spread = np.median(
        [case.reference(case.measure(truth, rng), rng)[:, 0].std() for _ in range(3)]
    )
    step = CHANGE * spread * np.sign((each.low + each.high) / 2 - truth[first])
    truth[first] = float(np.clip(truth[first] + step, each.low, each.high))
    later = [twin.update(case.measure(truth, rng)).alarm for _ in range(AFTER)]
    low, high = twin.interval()[first]
    return found | {
        "found": 100 * any(later),
        "delay": np.argmax(later) if any(later) else np.nan,
        "covered after": 100 * (low <= truth[first] <= high),
    }


def show_twins(title, names, seeds):
    results = across(followed, [(name, seed) for name in names for seed in seeds])
    columns = dict.fromkeys(results.columns[1:], mean_and_error)
    columns |= {"batches": "sum", "false alarms": "sum"}
    show(title, results.groupby("simulator", sort=False).agg(columns))


if __name__ == "__main__":
    args = arguments(__doc__, 8, ["tuning", "held-out"])
    if "tuning" in args.only:
        show_twins("Twins, for tuning", TUNING, args.seeds)
    if "held-out" in args.only:
        show_twins("Twins, set aside", HELD_OUT, args.seeds)
