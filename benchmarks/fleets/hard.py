"""Fleets that are harder than the usual: the calibration suite's models, and awkward noise."""

import time

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.fleets.cases import DOSE, from_cube
from benchmarks.harness import across, arguments, device, mean_and_error, show
from benchmarks.suite import CASES

MODELS = [
    *("influenza", "theis", "oscillator", "pharmacokinetics", "kinetics", "lotka_volterra"),
    *("building", "wake", "enzyme", "catalyst", "flow_stress"),
    *("breakthrough", "diode", "heat_conduction", "spectrum", "shear_frame", "aquifer"),
]
UNITS, SPREAD, ROWS = 50, 0.04, 40  # a spread is in widths of the ranges
KINDS = "plain", "exceptions", "unequal noise", "spikes", "correlated", "skewed", "five units"


def held(table, truth):
    """Return the share of some true values that a table's intervals hold."""
    ends = [(table[f"{name}_lower"], table[f"{name}_upper"]) for name in truth]
    pairs = zip(ends, truth.items(), strict=True)
    return np.mean([true.between(low, high) for (low, high), (_, true) in pairs])


def of_the_suite(name, seed):
    """Spread units about a case's own optimum, each with some of its rows."""
    case = CASES[name]
    rng = np.random.default_rng(seed)
    centre = case.reference["optimum"].clip(0.12, 0.88)
    noise = case.reference["noise"][:, None]
    cube = (centre + SPREAD * rng.standard_normal((UNITS, case.p))).clip(0.01, 0.99)
    tables = []
    for serial, point in enumerate(cube):
        exact = case.errors(point) + case.readings
        readings = dict(zip(case.outputs, exact + rng.normal(0, noise, exact.shape), strict=True))
        table = pd.DataFrame(case.data | readings | {"serial": serial})
        tables.append(table.sample(min(len(table), ROWS), random_state=rng).sort_index())

    start = time.perf_counter()
    data = pd.concat(tables)
    fleet = bt.calibrate_fleet(case.problem, data, unit="serial", seed=seed, device=device())
    seconds = time.perf_counter() - start
    alone = bt.calibrate(case.problem, tables[0], seed=seed, device=device())
    return {
        "model": f"{name} ({case.p})",
        "covers": 100 * held(fleet.units, pd.DataFrame(case.from_cube(cube))),
        "runs": len(fleet.runs),
        "for one": len(alone.runs),
        "seconds": seconds,
        "warned": bool(fleet.warnings),
    }


def awkward(kind, seed):
    """Spoil the doses in one way."""
    rng = np.random.default_rng([seed, 9])
    units = 5 if kind == "five units" else UNITS
    data, truth = DOSE.fleet(units, seed)
    odd = truth.index[:3] if kind == "exceptions" else []
    for name, bounds in DOSE.parameters.items():
        truth.loc[odd, name] = from_cube(bounds, rng.random(len(odd)))
    if kind == "skewed":
        bounds = DOSE.parameters["elimination"]
        truth["elimination"] = from_cube(bounds, (0.2 + rng.exponential(0.08, units)).clip(0, 1))

    errors = rng.standard_normal(len(data))
    if kind == "unequal noise":
        errors *= data["serial"].map(pd.Series(np.exp(rng.normal(0, 0.7, units)), truth.index))
    if kind == "spikes":
        errors += 30 * rng.standard_normal(len(data)) * (rng.random(len(data)) < 0.02)
    if kind == "correlated":
        for row in np.flatnonzero(data["serial"].duplicated()):
            errors[row] = 0.7 * errors[row - 1] + 0.51**0.5 * errors[row]
    values = {name: data["serial"].map(each) for name, each in truth.items()}
    exact = DOSE.simulator(data["hours"], **values)["concentration"]
    data["concentration"] = exact * np.exp(DOSE.noise["concentration"] * errors)

    fleet = bt.calibrate_fleet(DOSE.problem(), data, unit="serial", seed=seed, device=device())
    new = fleet.new_unit()
    later = DOSE.fleet(units + 50, seed)[1][units:]
    expected = {
        f"{n}_{e}": v
        for n, ends in new.interval().items()
        for e, v in zip(("lower", "upper"), ends, strict=True)
    }
    return {
        "kind": kind,
        "covers": 100 * held(fleet.units, truth),
        "a new unit's cover": np.nan if kind == "skewed" else 100 * held(expected, later),
        "exceptions found": len(set(fleet.outliers) & set(odd)),
        "named wrongly": len(set(fleet.outliers) - set(odd)),
        "runs": len(fleet.runs),
    }


def main():
    args = arguments(__doc__, seeds=10, parts=["suite", "awkward"])
    if "suite" in args.only:
        results = across(of_the_suite, [(name, seed) for name in MODELS for seed in args.seeds[:3]])
        show("The suite's models", results.groupby("model", sort=False).agg(mean_and_error))
    if "awkward" in args.only:
        results = across(awkward, [(kind, seed) for kind in KINDS for seed in args.seeds])
        show("Awkward fleets of doses", results.groupby("kind", sort=False).agg(mean_and_error))


if __name__ == "__main__":
    main()
