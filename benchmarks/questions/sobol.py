"""The runs that it takes for every Sobol index to be within 0.03: botwin, and SALib."""

import time

import numpy as np
import pandas as pd
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

import botwin as bt
from benchmarks.harness import across, arguments, show

WITHIN, SHARE = 0.03, 0.9  # of the seeds


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def borehole(bore, reach, upper, upper_head, lower, lower_head, length, conductivity):
    log = np.log(reach / bore)
    resistance = 1 + 2 * length * upper / (log * bore**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


def piston(mass, area, volume, spring, pressure, ambient, filling):
    force = pressure * area + 19.62 * mass - spring * volume / area
    gas = pressure * volume * ambient / filling
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / swept**2))


FUNCTIONS = {
    "Ishigami": (ishigami, dict.fromkeys("abc", (-np.pi, np.pi))),
    "borehole": (
        borehole,
        {
            "bore": (0.05, 0.15),
            "reach": (100, 50_000),
            "upper": (63_070, 115_600),
            "upper_head": (990, 1110),
            "lower": (63.1, 116),
            "lower_head": (700, 820),
            "length": (1120, 1680),
            "conductivity": (9855, 12_045),
        },
    ),
    "piston": (
        piston,
        {
            "mass": (30, 60),
            "area": (0.005, 0.02),
            "volume": (0.002, 0.01),
            "spring": (1000, 5000),
            "pressure": (90_000, 110_000),
            "ambient": (290, 296),
            "filling": (340, 360),
        },
    ),
}


def by_salib(name, points, seed):
    """Return the first-order and total indices, and the runs. No second order is paid for."""
    function, ranges = FUNCTIONS[name]
    problem = {"num_vars": len(ranges), "names": [*ranges], "bounds": [*ranges.values()]}
    X = sampling.sample(problem, points, calc_second_order=False, seed=seed)
    found = analysis.analyze(problem, function(*X.T), calc_second_order=False, num_resamples=2)
    return np.array([found["S1"], found["ST"]]), len(X)


def by_botwin(name, budget, seed, exact):
    function, ranges = FUNCTIONS[name]
    start = time.process_time()
    found = bt.sensitivity(bt.Problem(function, parameters=ranges), budget=budget, seed=seed)
    seconds = time.process_time() - start
    errors = abs(np.array([found.first["y"], found.total["y"]]) - exact)
    stated = np.array([found.first_errors["y"], found.total_errors["y"]])
    covered = (errors < 2 * stated + 1e-3).mean()  # the reference has an error too
    return {"runs": budget, "within": errors.max() < WITHIN, "covered": covered, "s": seconds}


def main():
    args, rows = arguments(__doc__, seeds=20), {}
    for name in FUNCTIONS:
        exact = by_salib(name, 2**17, 12345)[0]
        for points in 2 ** np.arange(4, 14):
            tries = [by_salib(name, int(points), seed + 1) for seed in args.seeds]
            if np.mean([abs(found - exact).max() < WITHIN for found, _ in tries]) >= SHARE:
                break
        budgets = 20, 30, 40, 60, 80, 100, 130, 160, 200
        jobs = [(name, budget, seed, exact) for budget in budgets for seed in args.seeds]
        results = across(by_botwin, jobs).groupby("runs")
        means = results.mean()
        enough = means.index[(means["within"] >= SHARE)[::-1].cummin()[::-1]].min()
        rows[name] = {
            "SALib's runs": tries[0][1],
            "botwin's": enough,
            "ratio": f"{enough / tries[0][1]:.3f}",
            "within, at 100 runs": f"{means['within'][100]:.0%}",
            "indices within two stated errors": f"{means['covered'].mean():.0%}",
            "longest, s": f"{results['s'].max().max():.1f}",
        }
    show("Runs until nine seeds in ten have every index within 0.03", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
