"""Calibrations of random simulators: their intervals beside a reference's, sbibm, and the CPU time.

The truth of each case is a draw of the prior. ``--sbibm`` takes a checkout of
https://github.com/sbi-benchmark/sbibm, whose own observations and reference draws are then used.
"""

import time

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.harness import across, arguments, device, mean_and_error, show
from benchmarks.randomness.held_out import HELD_OUT
from benchmarks.randomness.sbibm_tasks import TASKS, c2st, published
from benchmarks.randomness.tuning import TUNING

CASES = TUNING | HELD_OUT | TASKS
BUDGET = 300
OF_A_CAUSE = bt.BudgetWarning, bt.EmulatorWarning, bt.MisfitWarning


def measured(name, seed):
    case, rng = CASES[name], np.random.default_rng([seed, 99])
    truth = case.truth(rng)
    data = case.measure(truth, rng)
    return truth, data, case.reference(data, rng)


def intervals(name, seed):
    truth, data, reference = measured(name, seed)
    result = bt.calibrate(CASES[name].problem, data, budget=BUDGET, seed=seed, device=device())
    true = np.array([*truth.values()])
    low, high = np.array([*result.interval(0.9).values()]).T
    ends = np.quantile(reference, [0.05, 0.95], axis=0)
    distances = abs(np.array([*result.estimate.values()]) - true) / result.sample().std().to_numpy()
    warned = any(isinstance(each, OF_A_CAUSE) for each in result.warnings)
    return {
        "simulator": name,
        "covered": 100 * np.mean((low <= true) & (true <= high)),
        "reference": 100 * np.mean((ends[0] <= true) & (true <= ends[1])),
        "widths": (high - low) / (ends[1] - ends[0]),
        "silently off": 100 * (distances.max() > 3 and not warned),
        "reference off": 100 * (abs(np.median(reference, 0) - true) > 3 * reference.std(0)).any(),
        "warned": 100 * warned,
        "kinds": {type(each).__name__ for each in result.warnings},
        "runs": len(result.runs),
    }


def show_intervals(title, names, seeds):
    results = across(intervals, [(name, seed) for name in names for seed in seeds])
    rates = ["covered", "reference", "silently off", "reference off", "warned"]
    columns = dict.fromkeys(rates, mean_and_error)
    columns["widths"] = lambda each: round(np.median(np.concatenate([*each])), 2)
    columns["kinds"] = lambda each: each.map(list).explode().value_counts().to_dict()
    both = pd.concat([results, results.assign(simulator="all")])
    show(title, both.groupby("simulator", sort=False).agg(columns))


def scored(name, number, path):
    _, data, reference = published(path, name, number) if path else measured(name, number)
    result = bt.calibrate(CASES[name].problem, data, budget=BUDGET, seed=number, device=device())
    score = c2st(reference, result.sample(len(reference)).to_numpy())
    warned = any(isinstance(each, OF_A_CAUSE) for each in result.warnings)
    return {"task": name, "C2ST": score, "warned": warned}


def show_sbibm(path, observations):
    jobs = [(name, number + 1, path) for name in TASKS for number in range(observations)]
    columns = {"C2ST": [mean_and_error, "min", "max"], "warned": "sum"}
    table = across(scored, jobs).groupby("task", sort=False).agg(columns).round(2)
    show("sbibm", table.set_axis(["C2ST", "least", "greatest", "warned"], axis=1))


def timed(name):
    """Return botwin's own CPU time, with the posterior sampled, under two budgets."""
    problem, (_, data, _) = CASES[name].problem, measured(name, 0)
    found = {"simulator": name}
    for budget in (60, BUDGET, 10 * BUDGET):  # the first only warms up
        start, simulating = time.process_time(), 0.0
        calibration = bt.Calibration(problem, data, budget=budget, stop_early=False, seed=0)
        rng = np.random.default_rng(0)
        while points := calibration.ask(1):
            before = time.process_time()
            outputs = problem.simulator(**points[0], rng=rng)
            simulating += time.process_time() - before
            calibration.tell(points[0], outputs)
        result = calibration.result()
        result.interval()
        found[budget] = time.process_time() - start - simulating
    sites = len(result.runs.drop_duplicates(list(problem.space)))
    del found[60]
    return found | {"ratio": found[10 * BUDGET] / found[BUDGET], "distinct points": sites}


if __name__ == "__main__":
    args = arguments(__doc__, 40, ["tuning", "held-out", "sbibm", "time"], files=["sbibm"])
    if "tuning" in args.only:
        show_intervals("90% intervals, for tuning", TUNING, args.seeds)
    if "held-out" in args.only:
        show_intervals("90% intervals, set aside", HELD_OUT, args.seeds)
    if "sbibm" in args.only:
        show_sbibm(args.sbibm, min(len(args.seeds) // 4, 10))
    if "time" in args.only:
        times = across(timed, [(name,) for name in [*TUNING, "bernoulli_glm"]])
        show("CPU seconds", times.set_index("simulator").round(1))
