"""The twins behind the fixtures of format 2, in public calls alone, so that a release can run them.

PYTHONPATH=<a checkout of the release>:. python -m tests.release.twins <a new folder>
"""

import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import botwin as bt
from tests.dynamic import room
from tests.helpers import bend, bend_data, unit_problem
from tests.release.scenes import bend_curve, curve_problem

AT = {"x": [0.2, 0.9]}


@dataclass(frozen=True)
class Scene:
    """A twin that is saved after ``saved`` batches. ``batch`` gives any batch by its number."""

    problem: bt.Problem
    batch: Callable
    saved: int
    settings: dict = field(default_factory=dict)
    kind: type = bt.Twin

    def open(self, path, **settings):
        return self.kind(self.problem, path=path, **settings)

    def feed(self, twin, steps):
        for t in steps:
            day = pd.Timestamp("2025-03-28", tz="Europe/Paris") + pd.DateOffset(days=t)
            twin.update(self.batch(t), time=None if self.problem.dynamics else day)

    def forecast(self, twin):
        if self.problem.dynamics:
            return twin.predict(self.batch(self.saved).drop(columns="inside"))
        return twin.predict(AT)


def stepping(t):
    return bend_data(0.3 if t < 4 else 0.7, n=12, seed=t)


def wearing(t):
    return bend_data(0.2 + 0.01 * t, n=12, seed=t)


def misfitting(t):
    batch = bend_data(0.5, n=20, seed=t)
    return batch | {"y": batch["y"] + 0.1 * np.sin(9 * batch["x"])}


def biased(t):
    batch = bend_data(0.5, n=20, seed=t)
    return batch | {"y": batch["y"] + 0.4 * (t >= 6)}


def leaking(t):
    table = room.record(48 + 12 * 20, path=lambda row: {"leak": 0.14} if row >= 48 + 12 * 4 else {})
    return room.batches(table)[t]


def waiting(t):
    return room.batches(room.record(120), first=1, size=24)[t]


def noisy_bend(x, theta, rng):
    return bend(x, theta) + 0.01 * rng.normal()


POINTS = unit_problem(bend)
SCENES = {
    "default": Scene(POINTS, stepping, 12),
    "just-calibrated": Scene(POINTS, misfitting, 1),
    "just-alarmed": Scene(POINTS, stepping, 5),
    "drifting": Scene(POINTS, wearing, 20, {"limits": {"theta": 0.8}}),
    "unexplained": Scene(POINTS, biased, 12),
    "misfit": Scene(POINTS, misfitting, 10),
    "discrepancy": Scene(POINTS, misfitting, 10, {"discrepancy": True}),
    "stated": Scene(POINTS, stepping, 8, {"noise": 0.03}),
    "stochastic": Scene(unit_problem(noisy_bend), stepping, 8),
    "curve": Scene(curve_problem(bend_curve), stepping, 8),
    "paper": Scene(POINTS, stepping, 8, {"method": "paper", "budget": 20}),
    "predictive": Scene(
        unit_problem(bend, vectorized=True), stepping, 8, {"scenarios": 10}, bt.PredictiveTwin
    ),
    "dynamic": Scene(room.problem(), leaking, 12),
    "dynamic-just-alarmed": Scene(room.problem(), leaking, 6),
    "dynamic-with-no-state": Scene(room.problem(room.whole), leaking, 12),
    "dynamic-waiting": Scene(room.problem(), waiting, 1),
}


def write(folder):
    """Save each twin, with its history and what it then answered."""
    for name, scene in SCENES.items():
        with scene.open(folder / name, seed=0, **scene.settings) as twin:
            scene.feed(twin, range(scene.saved))
            twin.history.to_csv(folder / name / "history.csv")
            answer = {
                "estimate": twin.estimate,
                "interval": twin.interval(),
                "runs": len(twin.runs),
            }
            if twin.estimate:
                answer["forecast"] = scene.forecast(twin).to_numpy().tolist()
            if scene.kind is bt.Twin:
                answer["state"] = twin.state
            if twin.estimate and name not in ("paper", "predictive"):
                answer["smoothed"] = twin.smoothed()[[*twin.estimate]].to_numpy().tolist()
        (folder / name / "answer.json").write_text(json.dumps(answer) + "\n")
        (folder / name / "writer.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bt.BotwinWarning)
    write(Path(sys.argv[1]))
