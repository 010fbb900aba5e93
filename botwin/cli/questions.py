"""The commands that ask a question: quantity, sensitivity, next-measurements and decide."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import botwin as bt
from botwin.cli.output import Output
from botwin.cli.project import Project
from botwin.cli.quantities import Named, all_named, keep_answer, out_of_date, sentence, standing
from botwin.cli.saved import Saved
from botwin.data.files.writing import replacing
from botwin.data.observations import as_given
from botwin.display import summary_of
from botwin.errors import BotwinError, DataError, SettingError
from botwin.report import questions as figures
from botwin.report.overview import labels, with_units
from botwin.report.sections import Section
from botwin.twin.base import BaseTwin
from botwin.twin.view import TwinView

_ALARMING = 0.05  # the chance of passing a limit, from which the report marks a quantity


@dataclass(frozen=True)
class Asker:
    """Asks questions of what a folder holds, without disturbing a writer.

    Attributes:
        project: The twin file.
        folder: The saved state.
        output: Where to print.
        settings: The ``budget``, ``seed`` and ``workers`` of each question, where they were given.
    """

    project: Project
    folder: Path
    output: Output
    settings: dict[str, Any]

    @cached_property
    def saved(self) -> Saved:
        """What the folder holds."""
        return Saved(self.project.problem, self.folder, self.project.model)

    @cached_property
    def source(self) -> Any:
        """Its twin, or else its calibration."""
        return self.saved.model()

    def quantities(self, names: Sequence[str], plot: Path | None) -> dict[str, Any]:
        """Do ``botwin quantity``."""
        entries = [Named.of(self.project, name) for name in names] or all_named(self.project)
        if not entries:
            raise SettingError(
                "The twin file names no quantity. Add a table like [quantities.peak], with "
                'output = "y", of = "greatest" and inputs = "design.csv".'
            )
        answers = {}
        for named in entries:
            found, answers[named.name] = self.answer(named)
            headline = sentence(named, answers[named.name] | {"warnings": []})
            self._say(found, headline)
            if plot is not None:
                path = plot.with_stem(f"{plot.stem}-{named.name}") if len(entries) > 1 else plot
                self._draw(self._figure(named, found), found, path)
        return {"quantities": answers}

    def answer(self, named: Named) -> tuple[bt.Quantity, dict[str, Any]]:
        """Work out a quantity, and save its values for ``status``."""
        signature = named.signature(self.saved)
        settings = self._settings(named.entry.budget)
        found = bt.quantity(self.source, named.function, self._inputs(named), **settings)
        low, high = named.limits
        beyond = sum(
            found.probability(**{side: each})
            for side, each in (("below", low), ("above", high))
            if math.isfinite(each)
        )
        values = {name: getattr(found, name) for name in ("estimate", "shares", "verified")}
        others = "discrepancy_share", "chance_share", "emulator_share"
        values |= {name: getattr(found, name) for name in others}
        values |= {
            "interval": list(found.interval(0.9)),
            "probability_beyond_limit": None if named.entry.limit is None else float(beyond),
            "runs": len(found.runs),
            "warnings": [str(each) for each in found.warnings],
        }
        answer = {"of": signature, "text": sentence(named, values), "values": values}
        keep_answer(self.saved, named.name, answer)
        return found, values

    def renew(self) -> None:
        """Work out each quantity whose answer is out of date. One that fails stops no other."""
        for named in out_of_date(self.project, self.saved):
            try:
                self.answer(named)
            except BotwinError as error:
                text = f"{named.name} could not be worked out. {error}"
                answer = {"of": named.signature(self.saved), "text": text, "values": None}
                keep_answer(self.saved, named.name, answer)
                self.output.warn(text)

    def sections(self) -> Iterator[Section]:
        """Yield the report's section for each quantity. None makes a run."""
        for name, (text, values) in standing(self.project, self.saved).items():
            named, figure = Named.of(self.project, name), None
            if values is not None and values["current"]:
                with contextlib.suppress(BotwinError), warnings.catch_warnings(action="ignore"):
                    found = bt.quantity(self.source, named.function, self._inputs(named), budget=0)
                    figure = self._with_units(self._figure(named, found), found)
            beyond = (values or {}).get("probability_beyond_limit") or 0.0
            yield Section(name, text, figure=figure, alert=figure is None or beyond > _ALARMING)

    def _figure(self, named: Named, found: bt.Quantity) -> Any:
        """Draw a quantity under its name, with its limits."""
        limits = tuple(each for each in named.limits if math.isfinite(each))
        unit = f" ({named.entry.unit})" if named.entry.unit else ""
        return figures.quantity(found, limits, named.name + unit)

    def next_measurements(
        self, path: Path, count: int, targets: Sequence[str], plot: Path | None
    ) -> dict[str, Any]:
        """Do ``botwin next-measurements``."""
        target: Any = list(targets) or None
        if len(targets) == 1 and targets[0] not in self.project.problem.parameters:
            target = self.answer(Named.of(self.project, targets[0]))[0]
        table = self._table(path)
        found = bt.next_measurements(self.source, table, count, target=target, **self._settings())
        self._say(found)
        self._draw(plot and bt.plot(found), found, plot)
        return {"measurements": found.to_dict("records")}

    def decide(
        self,
        objective: str,
        over: Sequence[str],
        keep: Sequence[str],
        current: Sequence[str],
        inputs: str | None,
        plot: Path | None,
        **options: Any,
    ) -> dict[str, Any]:
        """Do ``botwin decide``. The ``options`` are those of `decide`."""
        named, kept = Named.of(self.project, objective), [Named.of(self.project, e) for e in keep]
        for each in kept:
            if each.entry.limit is None or each.entry.inputs != named.entry.inputs:
                raise SettingError(
                    f"To be kept, [quantities.{each.name}] needs a limit, and the same inputs as "
                    f"[quantities.{objective}]."
                )
        decisions = _assignments("--over", over, "yaw=0:30")
        today = {k: v for k, [v] in _assignments("--current", current, "yaw=0").items()}
        found = bt.decide(
            self.source,
            named.function,
            {name: (low, high) for name, (low, high) in decisions.items()},
            self.project.function(inputs) if inputs else self._inputs(named, list(decisions)),
            margin=_margin(kept) if kept else None,
            current=today or None,
            **options,
            **self._settings(),
        )
        self._say(found, names={"objective": objective})
        self._draw(plot and bt.plot(found), found, plot)
        names = "decision", "feasible", "value", "probability", "gain", "verified"
        values = {name: getattr(found, name) for name in names}
        values["gain_interval"] = found.gain_interval(0.9) if today else None
        return values | {"interval": found.interval(0.9), "runs": len(found.runs)}

    def sensitivity(self, data: Path | None, plot: Path | None) -> dict[str, Any]:
        """Do ``botwin sensitivity``, whose runs a calibration in the same folder starts from."""
        project = self.project
        table = None if data is None else project.table(data, partly=True)
        own = {name: each for name, each in project.settings().items() if name in ("runs", "seed")}
        found = bt.sensitivity(project.problem, table, path=self.folder, **(own | self._settings()))
        self._say(found)
        self._draw(plot and bt.plot(found), found, plot)
        names = "first", "total", "first_errors", "total_errors"
        return {name: getattr(found, name).to_dict() for name in names} | {"runs": len(found.runs)}

    def _settings(self, budget: int | None = None) -> dict[str, Any]:
        pairs = ("budget", budget), ("progress", self.output.progress), *self.settings.items()
        return {name: each for name, each in pairs if each is not None}

    def _inputs(self, named: Named, decided: Sequence[str] = ()) -> pd.DataFrame | None:
        if named.entry.inputs is None:
            return None
        return self._table(self.project.folder / named.entry.inputs, decided)

    def _table(self, path: Path, decided: Sequence[str] = ()) -> pd.DataFrame:
        """Read a file of inputs with all its columns, of which any decided ones may be absent."""
        project = self.project
        table = project.table(path, outputs=False, optional=decided)
        return self._to_come(as_given(project.problem, project.data_file(path), table))

    def _to_come(self, table: pd.DataFrame) -> pd.DataFrame:
        """Drop the rows that a dynamic twin has passed, so that one forecast serves for a while."""
        if not (self.project.problem.dynamics and isinstance(self.source, BaseTwin)):
            return table
        later = TwinView(self.source).still_to_come(table)
        if not later.any():
            raise DataError(
                f"The twin has passed the last time in {table.attrs.get('source') or 'the table'}. "
                "Give it the forcing that is still to come."
            )
        return table[later]

    def _say(self, found: Any, headline: str = "", names: dict[str, str] | None = None) -> None:
        """Print a summary, without the warnings, which have been printed."""
        summary = summary_of(found)
        notes = [each for each in summary.notes if isinstance(each, str)]
        table = summary.table.rename(index=names or {})
        self.output.say(
            str(replace(summary, headline=headline or summary.headline, table=table, notes=notes))
        )

    def _with_units(self, figure: Any, found: Any) -> Any:
        return with_units(figure, labels(found).updated({"units": self.project.units}))

    def _draw(self, figure: Any, found: Any, path: Path | None) -> None:
        if path is None:
            return
        self._with_units(figure, found)
        with replacing(path) as partial:
            figure.savefig(partial, format=path.suffix[1:] or "png", dpi=150)
        self.output.say(f"Wrote {path}.")


def _margin(kept: Sequence[Named]) -> Any:
    """Return the least distance of some quantities from their limits, as shares of those."""
    parts = [(each.function, *each.limits) for each in kept]

    def margin(rows: pd.DataFrame) -> float:
        distances = []
        for function, low, high in parts:
            size = max(abs(each) for each in (low, high) if math.isfinite(each)) or 1.0
            value = function(rows)
            distances.append(min(value - low, high - value) / size)
        return float(np.min(distances))

    return margin


def _assignments(option: str, given: Sequence[str], example: str) -> dict[str, list[float]]:
    """Read options that are like an example: a name, and numbers between colons."""
    found = {}
    for text in given:
        name, _, values = text.partition("=")
        try:
            found[name.strip()] = numbers = [float(each) for each in values.split(":")]
        except ValueError:
            numbers = []
        if len(numbers) != example.count(":") + 1:
            raise SettingError(f"{option} must be like {example}, not {text!r}.")
    return found
