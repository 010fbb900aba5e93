"""Counts and angles: the coverage of intervals, and the false alarms of a twin at rest.

Each seed makes three data sets for a curve, and one for a simulator of single readings. The
reference is the posterior of the true simulator on a grid, which is told the noise.
"""

import numpy as np
from scipy import stats

import botwin as bt
from benchmarks.harness import across, arguments, device, mean_and_error, show

T = np.linspace(0, 10, 60)
SHAPE, DEGREES = 3.0, 8.0  # of the negative binomial, and the angles' noise
BATCHES = 100


def decay(t, size, rate):
    return size * np.exp(-rate * t) + 0.1


def heading(t, offset, rate):
    return (offset + rate * t + 20 * np.sin(t)) % 360


COUNTS = {"size": (2, 12), "rate": (0.2, 1)}
KINDS = {
    "Poisson": (decay, COUNTS),
    "overdispersed": (decay, {"size": (10, 60), "rate": (0.2, 1)}),
    "angle, swinging": (heading, {"offset": (-30, 30), "rate": (-3, 3)}),
    "angle, winding": (heading, {"offset": (-30, 30), "rate": (60, 80)}),
}


def readings(kind, mean, rng):
    if kind == "Poisson":
        return rng.poisson(mean)
    if kind == "overdispersed":
        return rng.negative_binomial(SHAPE, SHAPE / (SHAPE + mean))
    return rng.normal(mean, DEGREES) % 360


def log_likelihood(kind, y, mean):
    if kind == "Poisson":
        return y * np.log(mean) - mean
    if kind == "overdispersed":
        return y * np.log(mean) - (y + SHAPE) * np.log(mean + SHAPE)
    return stats.norm.logpdf((y - mean + 180) % 360 - 180, scale=DEGREES)


def right_intervals(kind, y):
    function, ranges = KINDS[kind]
    a, b = (np.linspace(*each, 150) for each in ranges.values())
    logs = log_likelihood(kind, y, function(T, a[:, None, None], b[:, None])).sum(-1)
    weights = np.exp(logs - logs.max())
    margins = zip((a, b), (weights.sum(1), weights.sum(0)), strict=True)
    ends = [np.interp([0.05, 0.95], (w.cumsum() - w / 2) / w.sum(), x) for x, w in margins]
    return np.transpose(ends)


def coverage(kind, seed):
    (function, ranges), rng = KINDS[kind], np.random.default_rng([seed, *map(ord, kind)])
    truth = rng.uniform(*np.transpose([*ranges.values()]))
    y, angle = readings(kind, function(T, *truth), rng), function is heading
    common = {"parameters": ranges, "angles": {"y": 360} if angle else None}
    if curve := seed % 4 > 0:
        problem = bt.Problem(lambda **p: function(T, **p), grid={"t": T}, **common)
    else:
        problem = bt.Problem(function, inputs={"t": (0, 10)}, **common)
    noise_model = "auto" if angle else "counts"
    result = bt.calibrate(
        problem, {"t": T, "y": y}, noise_model=noise_model, seed=seed, device=device()
    )
    ends, right = np.array([*result.interval().values()]).T, right_intervals(kind, y)
    others = [each for each in result.warnings if not isinstance(each, bt.BoundWarning)]
    return {
        "readings": kind,
        "form": "curve" if curve else "single readings",
        "covered": 100 * ((ends[0] <= truth) & (truth <= ends[1])).mean(),
        "reference": 100 * ((right[0] <= truth) & (truth <= right[1])).mean(),
        "overdispersed": 100 * ("overdispersed" in str(result)),
        "warned": 100 * bool(others),
        "width": np.exp(np.log(np.ptp(ends, axis=0) / np.ptp(right, axis=0)).mean()),
        "runs": len(result.runs),
    }


def at_rest(kind, size, seed):
    rng, t = np.random.default_rng([seed, 1, *map(ord, kind)]), T[::6]
    problem = bt.Problem(
        lambda size: decay(t, size, 0.4), grid={"t": t}, parameters={"size": (0, 30)}
    )
    twin = bt.Twin(problem, noise_model="counts", seed=seed, device=device())
    held = []
    for _ in range(BATCHES):
        twin.update({"t": t, "y": readings(kind, decay(t, size, 0.4), rng)})
        low, high = twin.interval()["size"]
        held.append(low <= size <= high)
    return {
        "readings": kind,
        "largest mean": size,
        "batches": BATCHES,
        "alarms": twin.history["alarm"].sum(),
        "covered": 100 * np.mean(held),
        "forecasts covered": 100 * twin.history["coverage"].mean(),
    }


def show_coverage(seeds):
    jobs = [(kind, 4 * seed + copy) for kind in KINDS for seed in seeds for copy in range(4)]
    results = across(coverage, jobs)
    columns = dict.fromkeys(["covered", "reference", "overdispersed", "warned"], mean_and_error)
    columns |= {"width": "median", "runs": "median"}
    for by in (["readings"], ["readings", "form"]):
        show("90% intervals", results.groupby(by, sort=False).agg(columns).round(2))


def show_twins(seeds):
    cases = [("Poisson", 0.5), ("Poisson", 4), ("overdispersed", 4)]
    results = across(at_rest, [(*case, seed) for case in cases for seed in seeds[::10]])
    columns = dict.fromkeys(["batches", "alarms"], "sum")
    columns |= dict.fromkeys(["covered", "forecasts covered"], mean_and_error)
    show("Twins at rest", results.groupby(["readings", "largest mean"], sort=False).agg(columns))


if __name__ == "__main__":
    args = arguments(__doc__, 50, ["coverage", "twins"])
    if "coverage" in args.only:
        show_coverage(args.seeds)
    if "twins" in args.only:
        show_twins(args.seeds)
