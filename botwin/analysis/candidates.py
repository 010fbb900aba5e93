"""Measurements that could be made, and what each would read in every world."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from botorch.models.ensemble import EnsembleModel
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from botwin.calibration.questions.source import Sensors, Source
from botwin.data.observations import as_given, problem_table
from botwin.data.tables import Table
from botwin.errors import DataError, SettingError, listing, suggestion
from botwin.noise.series import Filter
from botwin.problem.ranges import Array

Candidates: TypeAlias = Table | Mapping[Any, Table] | Sequence[Table]
OUTPUT, SCHEDULE = "output", "schedule"
_COMPONENTS = 24  # of a schedule's readings, which are kept
_INDEPENDENT = 1e-6  # of the noise's variance, at the least, so that a repeat is not singular


def read_candidates(source: Source, given: Candidates) -> pd.DataFrame:
    """Return the candidates as one table. Several tables become schedules, by name or number."""
    several = isinstance(given, Mapping | list | tuple) and all(
        isinstance(each, pd.DataFrame | Mapping)
        for each in (given.values() if isinstance(given, Mapping) else given)
    )
    if several and len(given):  # type: ignore[arg-type]
        if source.problem.dynamics is None:
            raise SettingError("Only a problem with a time has schedules. Give one table of rows.")
        named = given.items() if isinstance(given, Mapping) else enumerate(given)  # type: ignore[arg-type]
        tables = [_one_table(source, each).assign(**{SCHEDULE: name}) for name, each in named]
        return pd.concat(tables)
    return _one_table(source, pd.DataFrame() if several else given)


def schedules_in(source: Source, table: pd.DataFrame) -> dict[Any, Array] | None:
    """Return the indices of each schedule's rows, or None if it is rows that are compared."""
    dynamics = source.problem.dynamics
    if dynamics is None:
        return None
    name = SCHEDULE if SCHEDULE in table else dynamics.experiment
    if name not in table or (name != SCHEDULE and table[name].nunique() < 2):
        return None
    if table[name].isna().any():
        raise DataError(f"Every candidate needs its {name!r}, and some have none.")
    return {label: np.flatnonzero(table[name] == label) for label in table[name].unique()}


def outputs_read(source: Source, table: pd.DataFrame) -> Array:
    """Return the ``n x m`` mask of what each row reads: its ``output``, or all that are read."""
    names, read = source.problem.outputs, np.tile(~source.virtual, (len(table), 1))
    for row, name in enumerate(table.get(OUTPUT, ())):
        if pd.isna(name):
            continue
        if name not in names:
            raise DataError(
                f"A candidate's output is {name!r}, which is not among {listing(names)}."
                + suggestion(str(name), names)
            )
        read[row] = np.equal(names, name)
    return read


@dataclass(frozen=True)
class Readings:
    """What ``c`` candidates of ``m`` outputs would read in ``g`` worlds.

    Attributes:
        values: ``g x c x m``, each over its noise, and 0 for an output that is not read.
        places: As for `Sensors`.
        correlated: The ``c x m`` shares of the noise's variance that are correlated along those.
    """

    values: Array
    places: Array
    correlated: Array

    @classmethod
    def of_rows(
        cls, names: Sequence[str], means: Array, sensors: Sensors, read: Array
    ) -> "Readings":
        """Take some outputs' ``g x n x m`` draws, their noise, and the mask of those to be read."""
        if (unknown := (read & ~(sensors.deviations > 0)).any(0)).any():
            name = names[int(unknown.argmax())]
            raise SettingError(
                f"Nothing is known of the noise of {name!r}, which has had no reading. Give that "
                f"of the sensor that you would use, as in noise={{{name!r}: 0.1}}, when you "
                "calibrate."
            )
        values = np.where(read, (means - means.mean(0)) / sensors.deviations, 0.0)
        return cls(values, sensors.places, read * sensors.correlated.clip(0, 1 - _INDEPENDENT))

    @classmethod
    def of_schedules(cls, schedules: Sequence["Readings"]) -> "Readings":
        """Make one candidate of all the rows of each of some others. Their noise is independent."""
        values = np.stack([each._components() for each in schedules], axis=1)
        return cls(values, *np.zeros((2, *values.shape[1:])))

    def model(self) -> EnsembleModel:
        """Return them as a BoTorch ensemble, whose one input is a candidate's number."""
        return _Lookup(torch.from_numpy(self.values))

    def noise(self, X: Tensor) -> Tensor:
        """Return the ``b x qm x qm`` covariance of the noise of ``b x q x 1`` such numbers."""
        chosen = X[..., 0].long()
        places, shares = (torch.from_numpy(each)[chosen] for each in (self.places, self.correlated))
        alike = (places[:, :, None] - places[:, None]).abs().neg().exp()
        across = alike * (shares[:, :, None] * shares[:, None]).sqrt()
        covariance = torch.diag_embed(across).transpose(2, 3).flatten(3).flatten(1, 2)
        covariance.diagonal(dim1=1, dim2=2).fill_(1.0)
        return covariance

    def _components(self) -> Array:
        """Return the leading principal components of all the readings, whitened by their noise."""
        columns = []
        for j in np.flatnonzero(self.values.any((0, 1))):
            rows = np.flatnonzero(self.values[..., j].any(0))
            rows = rows[self.places[rows, j].argsort(kind="stable")]
            gaps, white = (
                np.diff(self.places[rows, j], prepend=-np.inf),
                1 - self.correlated[rows[0], j],
            )
            serial = Filter(gaps, np.ones((1, 1)), np.full((1, 1), white))
            columns.append(serial.whiten(self.values[:, None, rows, j])[:, 0])
        whitened = np.hstack([np.zeros((len(self.values), _COMPONENTS)), *columns])
        left, sizes, _ = randomized_svd(whitened, _COMPONENTS, random_state=0)
        return left * sizes


class _Lookup(EnsembleModel):
    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self._values, self._num_outputs = values.transpose(0, 1).contiguous(), values.shape[-1]

    def forward(self, X: Tensor) -> Tensor:
        return self._values[X[..., 0].long()].transpose(-3, -2)


def _one_table(source: Source, given: Any) -> pd.DataFrame:
    """Return a DataFrame as it is, or else what is read of a mapping or a file."""
    problem, table = source.problem, given
    if not isinstance(given, pd.DataFrame):
        forcing = problem.dynamics.forcing if problem.dynamics else ()
        read = problem_table(problem, given, source.declared, outputs=False, optional=forcing)
        table = as_given(problem, given, read)
    if not len(table):
        raise DataError("The table of candidates is empty. Give a row for each possible reading.")
    return table
