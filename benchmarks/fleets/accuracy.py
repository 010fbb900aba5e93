"""Made-up fleets of 50: coverage, errors beside MCMC on the true simulator, and runs."""

import time

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.fleets.aside import ASIDE
from benchmarks.fleets.cases import TUNING
from benchmarks.fleets.reference import reference
from benchmarks.harness import across, arguments, device, mean_and_error, show

CASES = {"tuning": TUNING, "aside": ASIDE}
UNITS, ALONE = 50, 5  # in a fleet; and of those, that are also calibrated by themselves


def warped(case, values, name):
    """Return a parameter's values on the scale of its range."""
    return np.log(values) if case.parameters[name].log else np.asarray(values)


def one_fleet(part, number, seed):
    case = CASES[part][number]
    problem = case.problem()
    data, truth = case.fleet(UNITS, seed)
    start = time.perf_counter()
    fleet = bt.calibrate_fleet(
        problem, data, unit="serial", shared=case.shared, seed=seed, device=device()
    )
    seconds = time.perf_counter() - start
    exact = reference(case, data, seed)
    table = fleet.units.loc[truth.index]
    order = [exact.serials.index(each) for each in truth.index]

    found = {}
    for i, name in enumerate(exact.names):
        draws = exact.draws[:, order, i]
        true = truth[name].to_numpy()
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        ends = table[f"{name}_lower"], table[f"{name}_upper"]
        found[name] = {
            "covers": ((ends[0] <= true) & (true <= ends[1])).mean(),
            "reference covers": ((low <= true) & (true <= high)).mean(),
            "square": np.mean((warped(case, table[name], name) - warped(case, true, name)) ** 2),
            "reference square": np.mean(
                (warped(case, draws, name).mean(0) - warped(case, true, name)) ** 2
            ),
            "width": np.median((ends[1] - ends[0]) / (high - low)),
        }

    counts = data["serial"].value_counts()
    usual = [each for each in truth.index if counts[each] >= 5][:ALONE]
    alone = [bt.calibrate(problem, data[data["serial"] == each], seed=seed) for each in usual]
    return {
        "case": case.name,
        "parameters": found,
        "shared": case.shared,
        "runs": len(fleet.runs),
        "runs for one": np.median([len(each.runs) for each in alone]),
        "seconds": seconds,
        "warned": [type(each).__name__ for each in fleet.warnings],
        "rhat": exact.rhat,
    }


def summary(results):
    """Return one case's row. Its ratio of errors is the worst parameter's, over all the seeds."""
    by_name = {
        name: pd.DataFrame([each[name] for each in results["parameters"]])
        for name in results["parameters"].iloc[0]
    }
    shared = results["shared"].iloc[0]
    own = sum(each for name, each in by_name.items() if name not in shared)
    own /= len(by_name) - len(shared)
    ratios = {
        name: np.sqrt(each["square"].mean() / each["reference square"].mean())
        for name, each in by_name.items()
    }
    held = [(by_name[n]["covers"].sum(), by_name[n]["reference covers"].sum()) for n in shared]
    return {
        "covers": mean_and_error(100 * own["covers"]),
        "reference covers": mean_and_error(100 * own["reference covers"]),
        "shared held (reference)": ", ".join(f"{a:.0f} ({b:.0f})" for a, b in held) or "–",
        "errors over the reference's": ", ".join(f"{each:.2f}" for each in ratios.values()),
        "width": f"{own['width'].median():.2f}",
        "runs": f"{results['runs'].median():.0f}",
        "for one": f"{results['runs for one'].median():.0f}",
        "ratio, median and worst": "{:.1f}, {:.1f}".format(
            *(results["runs"] / results["runs for one"]).quantile([0.5, 1])
        ),
        "seconds": f"{results['seconds'].median():.1f}",
        "warned": ", ".join(sorted(results["warned"].explode().dropna())) or "never",
        "reference R-hat": f"{results['rhat'].max():.2f}",
    }


def main():
    args = arguments(__doc__, seeds=12, parts=[*CASES])
    for part in args.only:
        jobs = [(part, i, seed) for i in range(len(CASES[part])) for seed in args.seeds]
        results = across(one_fleet, jobs)
        rows = {name: summary(each) for name, each in results.groupby("case", sort=False)}
        title = f"{len(args.seeds)} fleets of {UNITS} for each model: {part}"
        show(title, pd.DataFrame.from_dict(rows, "index").rename_axis("case"))


if __name__ == "__main__":
    main()
