"""Where a saved twin stands, read from its records with no emulator and so with no torch."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.counted import noise_models
from botwin.display import Readable, Summary
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.records import tracker_from
from botwin.interfaces import Posterior
from botwin.problem.identity import identity
from botwin.problem.problem import Problem
from botwin.storage.records import bearings_from, restoring, unpack
from botwin.storage.store import Store
from botwin.twin.history import History, listed, numbering, renumbered
from botwin.twin.projection import Projection, last_beliefs
from botwin.twin.status import summary
from botwin.twin.uncertainty import Uncertainty


class SavedTwin(Readable):
    """What ``status`` and ``export`` need.

    Attributes:
        steps: Its history.
        estimate: The parameters now. Empty if it has not been calibrated to this simulator.
        interval: Their 90% intervals.
        predictive: Whether it is a `PredictiveTwin`.
        looks_ahead: Whether it has a model of how its parameters move.
        false_alarm_rate: That of its settings, or NaN.
    """

    @restoring()
    def __init__(self, problem: Problem, store: Store) -> None:
        self._record = record = unpack("twin", store.read("twin"))
        problem = problem.facing(bearings_from(store.read("bearings")))
        self.steps, self._space = History(problem, store), problem.parameters
        self._problem = problem
        own = record["procedure"]
        self.predictive, self.looks_ahead = record["settings"]["kind"] != "Twin", "tracker" in own
        self.false_alarm_rate = record["settings"].get("false_alarm_rate") or math.nan
        layout = "posterior" if self.looks_ahead else "uncertainty"
        self._posterior: Posterior | None = None
        self.estimate: dict[str, float] = {}
        self.interval: dict[str, tuple[float, float]] = {}
        if record["version"] == problem.version and own[layout] is not None:
            kind: Any = MixturePosterior if self.looks_ahead else Uncertainty
            self._posterior = posterior = kind(**unpack(layout, own[layout]))
            # A predictive twin's estimate is ahead of its posterior.
            self.estimate = self._space.point(own.get("theta", posterior.theta))
            self.interval = posterior.intervals(self._space, 0.9)

    def limits(self) -> pd.DataFrame | None:
        """Return when the limits in its settings will be reached, if it has any."""
        settings, projection = self._record["settings"], self._projection()
        if not (settings.get("limits") and projection):
            return None
        return self.steps.until(projection, settings["limits"], settings["level"])

    def ahead(self, steps: int) -> dict[str, list[float]]:
        """Return each parameter's projected value and its interval, so many steps from now."""
        if (projection := self._projection()) is None:
            return {}
        table = projection.table(steps, self._record["settings"]["level"], *self.steps.latest())
        return last_beliefs(self._space, table)

    def _projection(self) -> Projection | None:
        if not isinstance(self._posterior, MixturePosterior):
            return None
        last = self.steps.step(int(self._record["numbers"][-1]))
        instant = self._record["procedure"]["clock"]["instant"]
        return Projection(self._space, self._posterior, instant, last.get("duration", math.nan))

    def smoothed(self) -> pd.DataFrame:
        """Return what `Twin.smoothed` does."""
        own, settings, recent = self._record["procedure"], self._record["settings"], []
        if self._posterior is not None:
            free, moving = self._space.free, settings.get("moving")
            mask = np.isin(free, free if moving is None else moving)
            models = noise_models(self._problem, settings.get("noise_model") or "auto")
            robust = set(models.values()) == {"auto"}
            no_model: Any = None  # the smoother needs only the saved tangents
            tracker = tracker_from(
                own["tracker"], self._space, no_model, moving=mask, robust=robust
            )
            recent = listed(tracker.smoothed_steps())
        recent = renumbered(recent, numbering(self._record["numbers"], own["step"]))
        return self.steps.smoothed(recent, settings["level"])

    def _summary(self) -> Summary:
        return summary(self.steps, self.estimate, self.interval, self.limits())


def described_as_saved(problem: Problem, folder: Path) -> dict[str, Any]:
    """Return a problem's identity. With no simulator, what its signature shows is as saved."""
    described = identity(problem)
    if problem.simulator is None:
        saved = Store(folder, None, read_only=True).read("problem") or {}
        described["stochastic"] = saved.get("stochastic", False)
        if saved.get("series", [])[:-1] == described.get("series"):
            described["series"] = saved["series"]
    return described
