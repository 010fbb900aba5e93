"""A simulator of sample paths, its candidates, and what they are to match."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from botwin.data.observations import read_points
from botwin.data.tables import beside, read_table
from botwin.errors import DataError, SettingError, listing
from botwin.models import PathBelief
from botwin.models.beliefs import paths
from botwin.problem.identity import describe, stable_repr
from botwin.problem.ranges import Array, Space
from botwin.simulation.runs import Point, Run, sole_value, with_errors
from botwin.simulation.task import Task


class PathTask(Task):
    """A point is a candidate's number and, by their places, the decisions in the unit cube.

    A run's outputs are what the belief keeps of its path.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        candidates: Any,
        decisions: Space,
        warmup: int,
        timeout: float | None,
        version: str | int,
    ) -> None:
        self.candidates, self.decisions, self._warmup = _checked(candidates), decisions, warmup
        if both := set(self.candidates[0]) & set(decisions):
            raise SettingError(f"{listing(both)} cannot be both a candidate's and a decision.")
        super().__init__(simulator, [*self.candidates[0], *decisions], timeout, version)
        self.reduce: Callable[[Array], tuple[float, ...]] = paths.summarise

    def point(self, row: Sequence[float]) -> dict[str, float]:
        """Map a belief's point to one that can be saved."""
        return {**{str(j): x for j, x in enumerate(row[:-1])}, "candidate": int(row[-1])}

    def arguments(self, point: Point) -> dict[str, Any]:
        """Return the candidate and the decisions, in the user's units."""
        *decision, candidate = point.values()
        chosen = self.decisions.point(np.array(decision)) if self.decisions else {}
        return {**self.candidates[int(candidate)], **chosen}

    def record(self, point: Point, returned: Any, log: str) -> Run:
        """Check the path, and reduce it."""
        returned = sole_value(returned)
        try:
            return Run(point, self.reduce(paths.checked_path(returned, self._warmup)), log=log)
        except ValueError as error:
            return Run(point, None, f"The simulator returned {error}.", log)

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Give each run's arguments, its candidate's number, and its path's length and mean."""
        given = pd.DataFrame([self.arguments(run.point) for run in runs], columns=self.names)
        kept = np.array([(run.outputs or (np.nan, np.nan))[:2] for run in runs]).reshape(-1, 2)
        own = {
            "candidate": [run.point["candidate"] for run in runs],
            "length": kept[:, 0],
            "mean": kept[:, 1],
        }
        return with_errors(
            {name: given[name] for name in self.names} | beside(own, self.names), runs
        )

    def identity(self) -> dict[str, Any]:
        """Describe the candidates, and what is kept of a path."""
        return {
            "kind": "selection",
            "candidates": [
                {name: stable_repr(v) for name, v in each.items()} for each in self.candidates
            ],
            "decisions": [[name, describe(each)] for name, each in self.decisions.items()],
            "warmup": self._warmup,
            "keeping whole paths": len(self.reduce(np.zeros(1))) > paths.SUMMARY,
        }

    def coordinates(self) -> Array:
        """Return ``M x k`` numbers that place the candidates: logs where they span decades.

        Values that are not numbers get a column each, so that like candidates are near.
        """
        columns: list[Any] = []
        for name in self.candidates[0]:
            values = [each[name] for each in self.candidates]
            if all(isinstance(v, Real) and np.isfinite(float(v)) for v in values):
                column = np.array(values, dtype=float)
                wide = column.min() > 0 and column.max() > 30 * column.min()
                uneven = wide and np.median(column) < 0.25 * column.max()
                columns.append(np.log(column) if uneven else column)
            elif len(kinds := dict.fromkeys(labels := [*map(stable_repr, values)])) < len(values):
                columns += [[each == kind for each in labels] for kind in kinds]
        return np.array(columns, dtype=float).reshape(-1, len(self.candidates)).T


@dataclass(frozen=True)
class Target:
    """The real system's means, their variances, and the ``K x d`` decisions that they are at."""

    means: Array
    variances: Array
    X: Array

    @classmethod
    def read(cls, given: Any, decisions: Space) -> Self:
        """Take a number or a path; with decisions, a table in which they are beside ``y``."""
        groups, X = [given], np.empty((1, 0))
        if decisions.dim:
            if not isinstance(given, pd.DataFrame | Mapping) and np.ndim(given) + isinstance(
                given, Real
            ):
                raise SettingError(
                    f"With decisions, the target is a table of {listing([*decisions.free, 'y'])}."
                )
            table = read_table(given, [*decisions.free, "y"]).dropna()
            X, which = np.unique(read_points(decisions, table), axis=0, return_inverse=True)
            groups = [table["y"].to_numpy()[which.ravel() == k] for k in range(len(X))] or [[]]
        try:
            checked = [paths.checked_path(each) for each in groups]
        except ValueError as error:
            raise DataError(f"The target is {error}.") from None
        belief = PathBelief(len(checked))
        for k, path in enumerate(checked):
            belief.update(k, path)
        return cls(np.array([each.mean() for each in checked]), _variances(belief), X)


def _variances(belief: PathBelief) -> Array:
    X = torch.arange(belief.candidates, dtype=torch.float64, device="cpu").unsqueeze(-1)
    return belief.posterior(X).variance[:, 0].numpy()


def _checked(candidates: Any) -> list[dict[str, Any]]:
    rows: Any = (
        candidates.to_dict("records") if isinstance(candidates, pd.DataFrame) else candidates
    )
    rows = list(rows) if np.iterable(rows) else []
    if not rows or not all(isinstance(each, Mapping) for each in rows):
        raise SettingError(
            'candidates must be a list of dicts, like [{"rate": 1.1}, {"rate": 1.2}].'
        )
    for i, each in enumerate(rows):
        if set(each) != set(rows[0]):
            raise SettingError(
                f"Candidate {i} has {listing(each)}, but the first has {listing(rows[0])}."
            )
    return [{name: each[name] for name in rows[0]} for each in rows]
