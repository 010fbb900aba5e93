"""The posterior's coverage over truths from the prior, and the discrepancy."""

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.calibration.problems import CASES, PRECISE, Case
from benchmarks.harness import across, arguments, device, summarise
from botwin.examples import analytic

BY_SIZE = {
    1: CASES["frequency"],
    2: CASES["cooling"],
    3: CASES["logistic"],
    4: Case(PRECISE["bell"].problem, rows=35, noise=0.2),
}


def covered(case, problem, seed):
    rng = np.random.default_rng([seed, 3])
    theta = rng.random(problem.parameters.dim)
    result = bt.calibrate(
        problem, case.measure(theta, rng), device=device(), budget=15 * problem.space.dim, seed=seed
    )
    truth, intervals = problem.parameters.point(theta), result.interval(0.9)
    new = case.measure(theta, rng, 50)
    forecast = result.predict(new)
    return {
        "parameters covered, %": 100
        * np.mean([low <= truth[k] <= high for k, (low, high) in intervals.items()]),
        "new readings covered, %": 100
        * new["y"].between(forecast["y_lower"], forecast["y_upper"]).mean(),
        "runs": len(result.runs),
    }


def deterministic(size, seed):
    return {"problem": size} | covered(BY_SIZE[size], BY_SIZE[size].problem, 4 * seed + size)


def stochastic(seed):
    case = CASES["cooling"]
    plain = case.problem

    def noisy(t, k, ambient, rng):
        return plain.simulator(t, k, ambient) + case.noise * rng.standard_normal()

    problem = bt.Problem(
        noisy, inputs=plain.inputs, parameters=plain.parameters, randomness="numerical"
    )
    return {"problem": "2, stochastic"} | covered(case, problem, seed)


def discrepancy(modelled, seed):
    case, x = analytic.sine_wave(), pd.DataFrame({"x": np.linspace(0, 1, 100)})
    data, truth = case.measure(discrepancy=True, seed=seed), case.mean(x, discrepancy=True)
    result = bt.calibrate(
        case.problem, data, device=device(), budget=30, discrepancy=modelled, seed=seed
    )
    field = result.predict(x, noise=False)
    return {
        "discrepancy": modelled,
        "mean absolute error": abs(field["y"] - truth).mean(),
        "90% band covers, %": 100
        * np.mean((field["y_lower"] <= truth) & (truth <= field["y_upper"])),
    }


if __name__ == "__main__":
    args = arguments(__doc__, 50, ["coverage", "stochastic", "discrepancy"])
    if "coverage" in args.only:
        results = across(deterministic, [(size, seed) for size in BY_SIZE for seed in args.seeds])
        summarise(
            "90% intervals, by the number of parameters",
            pd.concat([results, results.assign(problem="all")]),
            "problem",
        )
    if "stochastic" in args.only:
        summarise(
            "A stochastic simulator",
            across(stochastic, [(4 * seed + k,) for seed in args.seeds for k in range(4)]),
            "problem",
        )
    if "discrepancy" in args.only:
        jobs = [(modelled, seed) for modelled in (False, True) for seed in args.seeds[:16]]
        summarise("The sine with its discrepancy", across(discrepancy, jobs), "discrepancy")
