"""The jobs behind the saved fixtures, in public calls alone, so that a release can run them.

PYTHONPATH=<a checkout of the release>:. python -m tests.release.scenes <a new folder>
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import botwin as bt
from tests.helpers import Counted, bend, bend_data, unit_problem

GRID, AT = np.linspace(0, 1, 30), {"x": [0.2, 0.9]}


def curve_problem(simulator):
    return bt.Problem(simulator, parameters={"theta": (0, 1)}, grid={"x": GRID})


def bend_curve(theta):
    return bend(GRID, theta)


# How to make the problem, its simulator, the settings, and the run that is interrupted.
CALIBRATIONS = {
    "interrupted-calibration": (unit_problem, bend, {"budget": 16, "stop_early": False}, 13),
    "interrupted-curve-calibration": (curve_problem, bend_curve, {"budget": 12}, 5),
    "finished-calibration": (unit_problem, bend, {"budget": 14, "noise": 0.03}, None),
    "finished-curve-calibration": (curve_problem, bend_curve, {}, None),
    "finished-discrepancy-calibration": (unit_problem, bend, {"discrepancy": True}, None),
}


KINDS = {
    "default": (unit_problem(bend), {}),
    "paper": (unit_problem(bend), {"method": "paper"}),
    "discrepancy": (unit_problem(bend), {"discrepancy": True, "criterion": "eivar"}),
    "curve": (
        curve_problem(bend_curve),
        {},
    ),
    "predictive": (unit_problem(bend, vectorized=True), {"scenarios": 10}),
    "stochastic": (unit_problem(lambda x, theta, rng: bend(x, theta) + 0.01 * rng.normal()), {}),
}


def make(kind, **options):
    return (bt.PredictiveTwin if kind == "predictive" else bt.Twin)(KINDS[kind][0], **options)


def feed(twin, steps):
    """Give a twin some days' batches. The parameter jumps on day 4."""
    for t in steps:
        time = pd.Timestamp("2025-03-28", tz="Europe/Paris") + pd.DateOffset(days=t)
        step = twin.update(bend_data(0.3 if t < 4 else 0.7, n=12, seed=t), time=time)
    return step


def interrupted_at(count, function=bend):
    def simulator(**point):
        if len(counted.calls) == count:
            raise KeyboardInterrupt
        return function(**point)

    counted = Counted(simulator)
    return counted


def answer(result):
    return {
        "estimate": result.estimate["theta"],
        "interval": result.interval()["theta"],
        "forecast": result.predict(AT).to_numpy().tolist(),
        "runs": len(result.runs),
    }


def write(folder):
    """Save each job, with the answer that it gives when it is taken to its end."""
    answers = {}
    for name, (problem, simulator, settings, stop) in CALIBRATIONS.items():
        with contextlib.suppress(KeyboardInterrupt):
            stopping = problem(interrupted_at(stop, simulator))
            bt.calibrate(stopping, bend_data(), path=folder / name, seed=0, **settings)
        answers[name] = answer(bt.calibrate(problem(simulator), bend_data(), seed=0, **settings))

    feed(straight := bt.Twin(unit_problem(bend), seed=0), range(6))
    stopping = unit_problem(interrupted_at(straight.history["runs"][:4].sum() + 2))
    name = "interrupted-recalibration"
    with (
        bt.Twin(stopping, path=folder / name, seed=0) as twin,
        contextlib.suppress(KeyboardInterrupt),
    ):
        feed(twin, range(6))
    answers[name] = answer(straight)
    for name, each in answers.items():
        (folder / name / "answer.json").write_text(json.dumps(each) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bt.BotwinWarning)
    write(Path(sys.argv[1]))
