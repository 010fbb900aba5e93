"""The readings of many units in one table, and the emulator at each unit's own inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from botwin.calibration.inference.observations.model import ObservationModel
from botwin.data.observations import Observations
from botwin.problem.ranges import Array
from botwin.surrogate.domain import Domain
from botwin.surrogate.slices import Slices
from botwin.surrogate.surrogate import Surrogate

_CELLS = 2500  # units x distinct inputs, that are predicted in one call
_STEP = 1e-4  # of a range, for a derivative


@dataclass(frozen=True, eq=False)
class Readings:
    """The ``N`` rows of ``U`` units, one unit after another.

    Attributes:
        units: Each unit's rows. One with no reading has a row of NaN.
    """

    units: Sequence[Observations]

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def pooled(self) -> Observations:
        """All the rows."""
        columns: dict[str, Any] = {}
        for name in (each.name for each in fields(Observations)):
            parts = [getattr(unit, name) for unit in self.units]
            if isinstance(parts[0], pd.Index):
                columns[name] = parts[0].append(parts[1:])
            else:
                columns[name] = None if parts[0] is None else np.concatenate(parts)
        return Observations(**columns)

    @cached_property
    def owners(self) -> Array:
        """The number of each row's unit."""
        return np.repeat(np.arange(len(self)), [len(each) for each in self.units])

    @cached_property
    def counts(self) -> Array:
        """The ``U x m`` numbers of readings."""
        return np.array([(~np.isnan(each.Y)).sum(0) for each in self.units])

    def rows_of(self, unit: int) -> Array:
        """Return the indices of one unit's rows."""
        return np.arange(*self.owners.searchsorted([unit, unit + 1]))

    def adder(self, rows: Array) -> csr_array:
        """Return the ``U x n`` matrix that sums values at some ``n`` rows, unit by unit."""
        indices = self.owners[rows], np.arange(len(rows))
        return csr_array((np.ones(len(rows)), indices), shape=(len(self), len(rows)))

    def model_of(self, unit: int, noise: Array) -> ObservationModel:
        """Return one unit's readings, under independent noise of ``m`` known sizes."""
        return ObservationModel(self.units[unit].X, self.units[unit].Y, noise, known=True)


@dataclass(frozen=True)
class _Block:
    """Neighbouring units that one emulator predicts together, at all their distinct inputs.

    Attributes:
        slices: The emulator at those inputs.
        units: Which units they are.
        owners: The unit of each of their rows, counted from the block's first.
        columns: The number of each row's input.
    """

    slices: Slices
    units: slice
    owners: Array
    columns: Array

    def paired(self, values: Array) -> Array:
        """Keep each row's value for its own unit, of ``gb x n x m`` for all at every input."""
        by_unit = values.reshape(-1, self.units.stop - self.units.start, *values.shape[1:])
        return by_unit[:, self.owners, self.columns]

    def parameters(self, theta: Array) -> Array:
        """Return the ``gb x p`` values of its ``b`` units, from ``g x U x p`` of all."""
        return theta[:, self.units].reshape(-1, theta.shape[-1])


class Forward:
    """Predicts each unit's rows at that unit's own parameters, from the runs that there are now.

    Args:
        readings: The rows.
        surrogates: Each unit's. Units with no memory all have the same.
    """

    def __init__(self, readings: Readings, surrogates: Sequence[Surrogate]) -> None:
        self.readings = readings
        self.surrogates = surrogates
        self.space = surrogates[0].problem.parameters
        self._blocks = [self._block(each) for each in self._neighbours()]
        domains = {surrogate: Domain(surrogate) for surrogate in dict.fromkeys(surrogates)}
        self._regions = [
            (np.array([each is surrogate for each in surrogates]), domain)
            for surrogate, domain in domains.items()
            if domain.has_region
        ]

    def mean(self, theta: Array) -> Array:
        """Return the ``g x N x m`` predictions for ``g x U x p`` parameters."""
        parts = [each.paired(each.slices.mean(each.parameters(theta))) for each in self._blocks]
        return np.concatenate(parts, axis=1)

    def variance(self, theta: Array) -> Array:
        """Return the variances of the emulator's error in those predictions."""
        parts = [each.paired(each.slices.variance(each.parameters(theta))) for each in self._blocks]
        return np.concatenate(parts, axis=1)

    def residuals(self, theta: Array) -> Array:
        """Return the readings less those predictions, with NaN where there is no reading."""
        return self.readings.pooled.Y - self.mean(theta)

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Return the ``N x m`` predictions at ``U x p`` values, and their ``p x N x m`` slopes."""
        steps = _STEP * self.space.widths
        means = self.mean(theta + steps * np.eye(self.space.dim + 1, self.space.dim, k=-1)[:, None])
        return means[0], (means[1:] - means[0]) / steps[:, None, None]

    def allows(self, theta: Array) -> Array:
        """Return the ``g x U`` mask of the values at which the simulator is valid, and runs."""
        valid = self.space.allows(theta.reshape(-1, self.space.dim)).reshape(theta.shape[:2])
        return valid & self.runs_at(theta)

    def runs_at(self, theta: Array) -> Array:
        """Return that of the values which are not in a region where the runs have failed."""
        runs = np.ones(theta.shape[:2], dtype=bool)
        for units, domain in self._regions:
            safety = domain.safety(theta[:, units].reshape(-1, self.space.dim))
            runs[:, units] = safety.reshape(len(theta), -1) > 0
        return runs

    def _neighbours(self) -> Iterator[range]:
        """Group the units. Those with the same inputs, as on a common grid, make large groups."""
        first = 0
        inputs = set[bytes]()
        for unit, rows in enumerate(self.readings.units):
            own = {each.tobytes() for each in rows.X}
            crowded = (unit + 1 - first) * len(inputs | own) > _CELLS
            if unit and (crowded or self.surrogates[unit] is not self.surrogates[first]):
                yield range(first, unit)
                first = unit
                inputs = set()
            inputs |= own
        yield range(first, len(self.readings))

    def _block(self, units: range) -> _Block:
        readings = self.readings
        rows = slice(*readings.owners.searchsorted([units.start, units.stop]))
        X, columns = np.unique(readings.pooled.X[rows], axis=0, return_inverse=True)
        slices = self.surrogates[units.start].slices(X)
        owners = readings.owners[rows] - units.start
        return _Block(slices, slice(units.start, units.stop), owners, columns.ravel())
