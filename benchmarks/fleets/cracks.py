"""Real fatigue cracks: each specimen's length at 160 kilocycles, from its first four readings.

The file has the columns ``specimen``, ``kilocycles`` and ``length``, as in Virkler's experiment.
Each specimen in turn is a new unit of the fleet of all the others.
"""

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.harness import across, arguments, device, show

FIRST, AT, START = 4, 160, 9.0
KILOCYCLES = np.arange(20.0, 221.0, 20.0)
THROUGH = 200.0  # mm, in place of the infinite length that the law reaches in a finite time


def paris(c, m):
    base = 1 - (m - 1) * c * KILOCYCLES / START
    return START * np.maximum(base, (START / THROUGH) ** (m - 1)) ** (-1 / (m - 1))


def problem():
    return bt.Problem(
        paris,
        grid={"kilocycles": KILOCYCLES},
        parameters={"c": bt.Range(0.02, 0.08, log=True), "m": (1.05, 2.5)},
        outputs=["length"],
        log_outputs=["length"],
    )


def left_out(data, specimen):
    own = data[data["specimen"] == specimen]
    first = own.head(FIRST)
    true = own.loc[own["kilocycles"] == AT, "length"].item()
    others = data[data["specimen"] != specimen]
    fleet = bt.calibrate_fleet(problem(), others, unit="specimen", seed=specimen, device=device())
    new = fleet.new_unit(first)
    alone = bt.calibrate(problem(), first, seed=specimen)
    found = {"fleet's runs": len(fleet.runs), "warned": [type(e).__name__ for e in fleet.warnings]}
    for name, result, runs in (("new unit", new, len(fleet.runs)), ("alone", alone, 0)):
        mean, low, high = result.predict({"kilocycles": [AT]}).iloc[0]
        found[name] = {
            "error": mean - true,
            "covers": low <= true <= high,
            "width": high - low,
            "runs": len(result.runs) - runs,
        }
    return found


def main():
    args = arguments(__doc__, files=["cracks"])
    if args.cracks is None:
        print("Give the file with --cracks.")
        return
    data = pd.read_csv(args.cracks)
    data = data[data["kilocycles"] <= KILOCYCLES[-1]]
    specimens = data.loc[data["kilocycles"] == AT, "specimen"].tolist()
    results = across(left_out, [(data, each) for each in specimens])
    rows = {}
    for name in ("new unit", "alone"):
        each = pd.DataFrame([*results[name]])
        rows[name] = {
            "RMSE, mm": f"{np.sqrt(np.mean(each['error'] ** 2)):.2f}",
            "90% intervals cover": f"{each['covers'].mean():.0%}",
            "median width": f"{each['width'].median():.2f}",
            "mean runs": f"{each['runs'].mean():.1f}",
        }
    show(f"{len(results)} specimens", pd.DataFrame.from_dict(rows, "index").rename_axis("as"))
    print("Median runs of a fleet:", results["fleet's runs"].median())
    print("Warnings:", results["warned"].explode().value_counts().to_dict())


if __name__ == "__main__":
    main()
