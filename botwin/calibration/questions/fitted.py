"""A finished calibration, as the source of a question."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit

from botwin.calibration import dynamic
from botwin.calibration.inference.posterior import Posterior
from botwin.calibration.questions.archive import Archive
from botwin.calibration.questions.source import Forward, Rows, Sensors, Source, Worlds
from botwin.data.declared import Declared
from botwin.data.forcing import APART, Forcing
from botwin.errors import BotwinWarning
from botwin.noise.model import Noise
from botwin.noise.series import ROWS
from botwin.problem.ranges import Array
from botwin.simulation.schedules import Schedule
from botwin.simulation.stretches import Stretch


@dataclass(frozen=True, eq=False)
class FittedWorlds(Worlds):
    """Draws of the parameters, each with a draw of any discrepancy that goes with it.

    Attributes:
        theta: The ``g x p`` parameters.
        which: The ``g`` numbers of their discrepancies.
        discrepancies: As `Discrepancies.draws` returns them.
    """

    theta: Array
    which: Array
    discrepancies: Callable[[Array, Array], Array] | None

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(self, theta=self.theta[which], which=self.which[which])

    def outputs(self, rows: Rows, forward: Forward) -> tuple[Array, Array]:
        """As for `Worlds`."""
        simulated = forward(rows.X, self.theta)
        if self.discrepancies is None:
            return simulated, np.zeros_like(simulated)
        return simulated, self.discrepancies(rows.inputs, self.which)


class Fitted(Source):
    """The posterior of a calibration, with its measurements and its runs.

    Args:
        posterior: The posterior.
        declared: What is known of new readings.
        archive: The runs of earlier questions.
        warnings: Those of the calibration.
    """

    posterior: Posterior

    def __init__(
        self,
        posterior: Posterior,
        declared: Declared,
        archive: Archive,
        warnings: Sequence[BotwinWarning],
    ) -> None:
        self.posterior, self.declared, self.archive = posterior, declared, archive
        self.recorded = self._curves = posterior.surrogate.problem
        self.problem = self.recorded.source or self.recorded
        self.seed = int(posterior.generator().integers(2**32))
        self.theta, self.modes = posterior.theta, posterior.modes
        self.virtual, self.random = posterior.observed.virtual, posterior.random
        self.runs, self.device = posterior.surrogate.successes, posterior.surrogate.device
        self.caveats = []
        if warnings:
            kinds = ", ".join(dict.fromkeys(type(each).__name__ for each in warnings))
            self.caveats = [f"It rests on a calibration that has warnings to be read: {kinds}."]

    def worlds(self, count: int, seed: int) -> FittedWorlds:
        """As for `Source`."""
        posterior, rng = self.posterior, np.random.default_rng([seed, 12])
        draws = posterior.draws(count, rng)
        theta = self.problem.parameters.confine(posterior.parameters(draws))
        return FittedWorlds(theta, np.arange(count), posterior.discrepancies(draws, rng))

    def usual_inputs(self) -> pd.DataFrame:
        """Return the record."""
        assert self.problem.dynamics is not None
        return pd.DataFrame(self._curves.forcing.columns(self.problem.dynamics))

    def in_record(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """As for `Source`. Times that come with no forcing are taken to be of the record."""
        given = [name in table for name in self.problem.conditions]
        if not all(given):
            return None if any(given) else table
        groups = dynamic.by_experiment(self.problem, table)
        parts = [dynamic.on_curves(self._curves, label, table.iloc[i]) for label, i in groups]
        if any(each is None for each in parts):
            return None
        return pd.concat(parts).iloc[np.concatenate([i for _, i in groups]).argsort()]

    def schedule(self, table: pd.DataFrame) -> tuple[Schedule, Array, list[BotwinWarning]]:
        """As for `Source`. Under new forcing, the discrepancy is a new function of the time."""
        parts: list[Forcing] = []
        past: list[bool] = []
        taken, numbers, warnings = np.empty(len(table), int), np.empty(len(table)), []
        for label, indices in dynamic.by_experiment(self.problem, table):
            needed, places, found = dynamic.continued(self._curves, label, table.iloc[indices])
            taken[indices], numbers[indices] = places + sum(map(len, parts)), len(parts)
            parts.append(needed)
            past += [row < places.min() for row in range(len(needed))]
            warnings += found
        forcing, record = Forcing.joined(*parts), self._curves.forcing
        times = (forcing.instants - forcing.origins)[taken]
        coordinates = np.column_stack([numbers, times / np.ptp(record.instants)])
        inputs = dynamic.BEYOND + coordinates[:, -self._curves.inputs.dim :]
        schedule = Schedule(
            Stretch(forcing), np.append(taken[0], taken), forcing.positions[taken], np.array(past)
        )
        return schedule, inputs, warnings

    def sensors(self, rows: Rows, mean: Array) -> Sensors:
        """As for `Source`. New readings are a series of their own."""
        posterior = self.posterior
        deviations = np.sqrt(posterior.reading_variances(rows.inputs, mean, rows.stated))
        deviations[:, self.virtual] = rows.stated[:, self.virtual]
        places, correlated = np.zeros_like(mean), np.zeros(mean.shape[1])
        for j, noise in enumerate(posterior.observed.noises):
            if noise.growth is not None:
                deviations[:, j] *= noise.growth.beyond(
                    rows.inputs, mean[:, j], noise.values["ratio"]
                )
            if noise.axis is not None and noise.axis.along != ROWS:
                places[:, j] = self._places(noise, rows.inputs)
                correlated[j] = expit(-noise.values.get("white", -np.inf))
        return Sensors(deviations, places, correlated)

    def _places(self, noise: Noise, X: Array) -> Array:
        """Return where ``n x q`` inputs are on a noise's axis. Separate series are far apart."""
        axis, measured = noise.axis, self.posterior.observed.X
        assert axis is not None
        steps = X[:, axis.along] * np.ptp(axis.position) / np.ptp(measured[:, axis.along])
        places = steps / np.exp(noise.values["length"])
        if not axis.series.any():
            return places
        others = np.delete(X, axis.along, axis=1)
        return places + APART * np.unique(others, axis=0, return_inverse=True)[1].ravel()
