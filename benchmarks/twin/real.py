"""The default twin on real records, beside the plain forecasts. Give their folders with --data.

The plain forecasts have the true simulator: the first fit held fixed, and least squares on a
rolling window. Each adds its last residual, fading. The window and the fading are the best for
each record, in hindsight.
"""

import time

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.stats import qmc

import botwin as bt
from benchmarks.harness import across, arguments, device, show
from benchmarks.twin.records import HELD_OUT, RECORDS

WINDOWS = 1, 2, 3, 5, 8, 13, 21, 40, 80, 10**6  # batches
FADINGS = np.array([0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 1])  # for each row
STARTS = 8  # of the first fit


class Plain:
    """Least squares on a record's true simulator."""

    def __init__(self, record):
        self.record, self.space = record, record.problem.parameters
        self.Y = record.table[list(record.problem.outputs)].to_numpy()
        self.edges = np.cumsum([0, *(len(rows) for _, rows in record.batches())])

    def residuals(self, cube, first, stop):
        start = 0 if self.record.problem.dynamics else first
        outputs = self.record.model(self.record.table[start:stop], **self.space.point(cube))
        return self.Y[first:stop] - np.reshape(outputs, (stop - start, -1))[first - start :]

    def fit(self, cube, first, stop):
        def errors(cube):
            return np.nan_to_num(self.residuals(cube, first, stop)).ravel()

        return least_squares(errors, cube, bounds=(0, 1), ftol=1e-5, xtol=1e-5)

    def first_fit(self):
        starts = qmc.Sobol(self.space.dim, rng=0).random(STARTS)
        return min((self.fit(each, 0, self.edges[1]) for each in starts), key=lambda e: e.cost).x

    def error(self, cube, window):
        """Return the root mean square error at the best fading. No window holds the fit fixed."""
        errors = []
        for t in range(1, len(self.edges) - 1):
            now, stop = self.edges[t : t + 2]
            if window and t > 1:
                cube = self.fit(cube, self.edges[max(t - window, 0)], now).x
            last = np.flatnonzero(np.isfinite(self.Y[:now]).all(1))[-1]
            left = self.residuals(cube, last, stop)
            fading = FADINGS[:, None, None] ** np.arange(now - last, stop - last)[:, None]
            errors.append(left[now - last :] - fading * left[0])
        return np.sqrt(np.nanmean(np.concatenate(errors, axis=1) ** 2, axis=(1, 2))).min()


def plain(name, folders):
    fits = Plain(RECORDS[name](folders))
    first = fits.first_fit()
    rolling = min(fits.error(first, window) for window in WINDOWS)
    return {"record": name, "held fixed": fits.error(first, None), "rolling": rolling}


def followed(record, seed):
    twin = bt.Twin(record.problem, device=device(), seed=seed)
    steps = [twin.update(rows, time=label) for label, rows in record.batches()]
    return twin, steps


def scored(twin, steps):
    history, forecasts = twin.history, twin.forecasts.query("step > 0")
    outputs = list(twin.problem.outputs)
    errors = (
        forecasts[[f"{e}_measured" for e in outputs]].to_numpy() - forecasts[outputs].to_numpy()
    )
    apart = np.zeros(len(history), dtype=bool)
    for name in twin.problem.parameters.free:
        lower, upper = history[f"{name}_lower"], history[f"{name}_upper"]
        apart |= ((lower > upper.shift()) | (upper < lower.shift())).to_numpy()
    quiet = ~history["alarm"].to_numpy()
    return {
        "error": np.sqrt(np.nanmean(errors**2)),
        "covered, %": 100 * history["coverage"].mean(),
        "batches with no alarm": int(quiet[1:].sum()),
        "apart": int((apart & quiet).sum()),
        "alarms": int(history["alarm"].sum()),
        "drifting": sum(step.state == "drifting" for step in steps),
        "unexplained": int(history["unexplained"].sum()),
        "runs": len(twin.runs),
    }


def twin_of(name, folders, seed):
    record, start = RECORDS[name](folders), time.process_time()
    twin, steps = followed(record, seed)
    return {"record": name, **scored(twin, steps), "seconds": time.process_time() - start}


if __name__ == "__main__":
    args = arguments(__doc__, 1, ["tuning", "held-out"], files=["data"])
    folders = args.data.split(",")
    for part in args.only:
        names = [name for name in RECORDS if (name in HELD_OUT) == (part == "held-out")]
        twins = across(twin_of, [(name, folders, seed) for name in names for seed in args.seeds])
        peers = across(plain, [(name, folders) for name in names]).set_index("record")
        table = pd.concat([twins.groupby("record", sort=False).mean(), peers], axis=1)
        ratio = table["error"] / peers.min(axis=1)
        table.insert(0, "over the better", ratio)
        show(part.capitalize(), table.map(lambda value: float(f"{value:.3g}")))
        overlap = 1 - table["apart"].sum() / table["batches with no alarm"].sum()
        print(f"Geometric mean {np.exp(np.log(ratio).mean()):.3f}, overlapping {overlap:.2%}")
