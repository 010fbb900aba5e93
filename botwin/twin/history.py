"""A twin's record of its steps, in memory or in its store."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from botwin.data.forcing import Forcing
from botwin.data.observations import input_columns, prediction_table
from botwin.data.tables import beside
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.storage import encoding
from botwin.storage.records import forcing_from, pack
from botwin.storage.store import Store
from botwin.twin.labels import last_row_time, loaded_time, localised, saved_time, zone_of
from botwin.twin.projection import Projection, beliefs_table, in_doubt, sided
from botwin.twin.set_aside import FeedRecord, Span, in_order, joined
from botwin.twin.step import NOT_FED, UNKNOWN
from botwin.twin.uncertainty import Uncertainty

if TYPE_CHECKING:
    from botwin.twin.procedure import Advance

_COLUMNS: dict[str, Any] = {
    "rows": int,
    "missing": int,
    "alarm": bool,
    "onset": "Int64",
    "unexplained": bool,
    "statistic": float,
    "threshold": float,
    "runs": int,
    "coverage": float,
}


class History:
    """Each step's summary and readings. A store is not read until they are asked for.

    Attributes:
        space: The parameters' ranges.
    """

    def __init__(self, problem: Problem, store: Store | None) -> None:
        self._problem, self._store, self.space = problem, store, problem.parameters
        self._summaries: list[tuple[Any, str]] = []
        self._readings: list[bytes] = []

    def add(self, advance: "Advance", level: float, source: Mapping[str, Any]) -> None:
        """Record a step. With a store, call it inside the step's transaction.

        Args:
            advance: The step, with what it was given.
            level: That of the intervals to record.
            source: What to remember of where the batch came from.
        """
        step, text = advance.step, json.dumps(self._summary(advance, level, source))
        readings = encoding.dumps(_readings(advance))
        self.__dict__.pop("zone", None)
        if self._store is None:
            self._summaries.append((step.time, text))
            self._readings.append(readings)
            return
        row = [step.index, step.alarm, text, readings, encoding.dumps(dict(source))]
        self._store.query("INSERT INTO steps VALUES (?, ?, ?, ?, ?)", row)

    def drop_from(self, step: int) -> None:
        """Drop a step and all after it. With a store, call it inside a transaction."""
        self.__dict__.pop("zone", None)
        del self._summaries[step:], self._readings[step:]
        if self._store is not None:
            self._store.query("DELETE FROM steps WHERE step >= ?", [step])

    def _summary(
        self, advance: "Advance", level: float, source: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Return what a step's row in the table is made from."""
        problem, step, used, bounds = self._problem, advance.step, advance.used, advance.bounds
        Y, detection = used.Y, advance.detection
        coverage, rmse, rows = np.nan, np.full(Y.shape[1], np.nan), len(used.usable())
        if bounds is not None and rows:
            # A censored reading counts as the value beyond its limit that is nearest the forecast.
            scored = np.where(used.side * (bounds[0] - Y) > 0, bounds[0], Y)
            measured = problem.unwarp(scored)
            errors = measured - problem.turned_to(problem.unwarp(bounds[0]), measured)
            seen = ~np.isnan(errors)
            coverage = float(((bounds[1] <= scored) & (bounds[2] >= scored))[seen].mean())
            np.divide(np.nansum(errors**2, 0), seen.sum(0), out=rmse, where=seen.any(0))
        own = "estimate", "missing", "alarm", "onset", "unexplained", "runs", "state"
        return {
            **{name: getattr(step, name) for name in own},
            **advance.details,
            "time": saved_time(step.time),
            "end": saved_time(last_row_time(step.time, source)),
            "interval": step.interval(level),
            "rows": rows,
            "statistic": detection.statistic if detection else np.nan,
            "threshold": detection.threshold if detection else np.nan,
            "coverage": coverage,
            "rmse": np.sqrt(rmse).tolist(),
            "warnings": [[type(each).__name__, str(each)] for each in step.warnings],
        }

    @cached_property
    def zone(self) -> Any:
        """The last step's time zone. Any earlier dates that had none are taken to be in it."""
        return zone_of(self.as_labelled(len(self) - 1)) if len(self) else None

    def as_labelled(self, index: int) -> Any:
        """Return the time that a step was given."""
        if self._store is None:
            return self._summaries[index][0]
        [(text,)] = self._store.query("SELECT summary FROM steps WHERE step = ?", [index])
        return loaded_time(json.loads(text)["time"])

    def summaries(self, condition: str = "1") -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each step's number and summary. With a store, an SQL condition may choose them."""
        if self._store is None:
            yield from ((index, self.step(index)) for index in range(len(self)))
            return
        for index, text in self._store.query(
            f"SELECT step, summary FROM steps WHERE {condition} ORDER BY step"
        ):
            summary = json.loads(text)
            yield index, summary | {"time": localised(loaded_time(summary["time"]), self.zone)}

    def step(self, index: int) -> dict[str, Any]:
        """Return one step's summary."""
        if self._store is not None:
            return dict(self.summaries(f"step = {index:d}"))[index]
        time, text = self._summaries[index]
        return dict(json.loads(text), time=localised(time, self.zone))

    def readings(self, index: int) -> dict[str, Any]:
        """Return one step's readings, with their forecast and how they were given."""
        if self._store is None:
            return dict(encoding.loads(self._readings[index]))
        [(blob,)] = self._store.query("SELECT readings FROM steps WHERE step = ?", [index])
        return dict(self._store.decode(blob))

    def estimate_at(self, index: int) -> dict[str, float]:
        """Return a step's estimate of the parameters that are not fixed."""
        return self.space.unknowns(self.step(index)["estimate"])

    def alarms(self) -> dict[int, dict[str, Any]]:
        """Return the summaries of the steps that raised an alarm, by their numbers."""
        return {index: each for index, each in self.summaries("alarm") if each["alarm"]}

    def events(self) -> dict[int, dict[str, Any]]:
        """Return those of the steps that raised an alarm or came after maintenance."""
        found = self.summaries("""alarm OR summary LIKE '%"maintenance": true%'""")
        return {i: each for i, each in found if each["alarm"] or each.get("maintenance")}

    def latest(self) -> tuple[int, Any]:
        """Return the number of the last step, and its time."""
        last = len(self) - 1
        return last, self.step(last)["time"] if last >= 0 else None

    def state(self) -> str:
        """Return the last step's state, unless the twin is no longer being fed."""
        if self.unfed():
            return NOT_FED
        return str(self.step(len(self) - 1)["state"]) if len(self) else UNKNOWN

    def unfed(self) -> str:
        """Say why the latest rows of its file were not taken, if it has had no step since."""
        record = FeedRecord.saved_in(self._store, None)
        return record.unfed if record.steps == len(self) else ""

    def set_aside(self) -> list[Span]:
        """Return all that the twin and its feed have not used, in order of time."""
        by_step = {
            index: [Span.of(each, self.zone) for each in summary["set_aside"]]
            for index, summary in self.summaries("""summary LIKE '%"set_aside"%'""")
            if "set_aside" in summary
        }
        discards = FeedRecord.saved_in(self._store, self.zone).discards
        return in_order([*joined(by_step), *(each.span for each in discards)])

    def until(self, projection: Projection, ends: Mapping[str, Any], level: float) -> pd.DataFrame:
        """Return when some limits will be reached. The first estimate shows each one's side.

        The table's ``attrs`` have the ``side`` that each reaches, and those that are ``in doubt``.
        """
        first = next(each for each in map(self.step, range(len(self))) if each["estimate"])
        table = projection.until(sided(ends, first["estimate"]), level, self.latest()[1])
        table.attrs["in doubt"] = in_doubt(ends, first["interval"])
        return table

    def smoothed(self, recent: list[dict[str, Any]], level: float) -> pd.DataFrame:
        """Return the parameters in hindsight, or else as they were estimated at the time."""
        space, table = self._problem.parameters, self.table()
        table = table.iloc[:, : len(space) + 1 + 2 * space.dim].copy()
        past = [each for _, summary in self.summaries() for each in summary.get("past", ())]
        if found := {each["step"]: np.array(each["smoothed"]) for each in past + recent}:
            beliefs = [
                Uncertainty(space.confine(m), np.diag(sd**2), np.inf) for m, sd in found.values()
            ]
            better = beliefs_table(space, beliefs, level)
            table.loc[[*found], better.columns] = better.to_numpy()
        return table

    def __len__(self) -> int:
        if self._store is None:
            return len(self._summaries)
        return int(self._store.query("SELECT coalesce(max(step) + 1, 0) FROM steps")[0][0])

    def table(self) -> pd.DataFrame:
        """Return a row for each step."""
        space, steps = self._problem.parameters, [summary for _, summary in self.summaries()]
        estimates = {
            name: pd.Series([s["estimate"].get(name) for s in steps], dtype=float) for name in space
        }
        own = {"time": pd.Series([s["time"] for s in steps])}
        for name in space.free:
            ends = np.array([s["interval"].get(name, [np.nan] * 2) for s in steps]).reshape(-1, 2)
            own |= {f"{name}_lower": pd.Series(ends[:, 0]), f"{name}_upper": pd.Series(ends[:, 1])}
        own |= {
            name: pd.Series([s[name] for s in steps], dtype=kind) for name, kind in _COLUMNS.items()
        }
        for j, name in enumerate(self._problem.outputs):
            own[f"{name}_rmse"] = pd.Series([s["rmse"][j] for s in steps], dtype=float)
        return pd.DataFrame(estimates | beside(own, space)).rename_axis("step")

    def forecasts(self) -> pd.DataFrame:
        """Return every reading beside its inputs and the forecast that was made of it."""
        problem, saved = self._problem, self._batches()
        sizes, m = [len(each["outputs"]) for each in saved], len(problem.outputs)
        X = np.vstack([np.empty((0, problem.inputs.dim)), *(each["inputs"] for each in saved)])
        Y = np.vstack([np.empty((0, m)), *(each["outputs"] for each in saved)])
        bounds = [
            np.full((3, n, m), np.nan) if s["forecast"] is None else s["forecast"]
            for s, n in zip(saved, sizes, strict=True)
        ]
        table = prediction_table(
            problem, pd.RangeIndex(len(X)), np.hstack([np.empty((3, 0, m)), *bounds])
        )
        steps = np.repeat(np.arange(len(sizes)), sizes)
        times = pd.Series([summary["time"] for _, summary in self.summaries()]).array[steps]
        measured = {
            f"{name}_measured": y
            for name, y in zip(problem.outputs, problem.unwarp(Y).T, strict=True)
        }
        names, forcing = [*problem.recorded, *problem.inputs, *table], _forcing(saved)
        columns = (
            beside({"step": steps, "time": times}, names)
            | problem.inputs.from_cube(X)
            | input_columns(problem, X)
            | (forcing.columns(problem.dynamics) if forcing and problem.dynamics else {})
            | beside(measured, names)
        )
        return pd.concat([pd.DataFrame(columns), table], axis=1)

    def forcing(self, steps: int) -> Forcing | None:
        """Return the rows of the first so many steps, for a problem with a time."""
        return _forcing(self._batches()[:steps])

    def errors(self, steps: int) -> Iterator[Array]:
        """Yield the standardised errors of each of the first so many steps that had any."""
        batches = self._batches()[:steps]
        return (each["errors"] for each in batches if each.get("errors") is not None)

    def _batches(self) -> list[dict[str, Any]]:
        if self._store is None:
            return [encoding.loads(blob) for blob in self._readings]
        rows = self._store.query("SELECT readings FROM steps ORDER BY step")
        return [self._store.decode(blob) for (blob,) in rows]


def _readings(advance: "Advance") -> dict[str, Any]:
    """Return a step's readings and forecast, with all else that is needed to take it again."""
    given, arrival = advance.given, advance.arrival
    readings = {
        "inputs": given.X,
        "outputs": given.Y,
        "forecast": advance.bounds,
        "errors": advance.errors,
        "given": pack(
            "given",
            arrival,
            side=given.side if given.side.any() else None,
            sd=given.sd,
            version=advance.state["version"],
            runs=advance.state["runs"],
        ),
    }
    return readings | ({"forcing": pack("forcing", arrival.forcing)} if arrival.forcing else {})


def _forcing(batches: list[dict[str, Any]]) -> Forcing | None:
    parts = [
        forcing_from(each["forcing"], each["outputs"].shape[1])
        for each in batches
        if "forcing" in each
    ]
    return Forcing.joined(*parts) if parts else None


def listed(smoothed: list[tuple[int, Array]]) -> list[dict[str, Any]]:
    """Return some batches' smoothed parameters as plain values."""
    return [{"step": step, "smoothed": each.tolist()} for step, each in smoothed]


def numbering(numbers: Array, latest: int) -> Callable[[int], int]:
    """Return what turns a count of the batches that had a reading into a step's number."""
    return lambda batch: int(numbers[max(0, len(numbers) - 1 - latest + batch)])


def renumbered(details: Any, number: Callable[[int], int]) -> Any:
    """Turn the batches that some details name into steps, which count empty batches too."""
    if isinstance(details, list):
        return [renumbered(each, number) for each in details]
    if not isinstance(details, dict):
        return details
    inner = {
        name: renumbered(details[name], number) for name in ("change", "past") if name in details
    }
    return details | inner | ({"step": number(details["step"])} if "step" in details else {})
