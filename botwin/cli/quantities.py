"""The twin file's quantities: their functions, and their last answers, which need no torch."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botwin.cli.project import Project
from botwin.cli.saved import Saved, signature
from botwin.cli.schema import Quantity
from botwin.data.observations import read_inputs
from botwin.display import distinct
from botwin.errors import SettingError, StateError, listing, suggestion
from botwin.problem.identity import digest_text
from botwin.storage.store import questions_store

_MEASURES = {"greatest": "max", "least": "min", "mean": "mean", "total": "sum"}
_DOCUMENT = "quantities"


@dataclass(frozen=True)
class Named:
    """An entry of ``[quantities]``."""

    project: Project
    name: str
    entry: Quantity

    @classmethod
    def of(cls, project: Project, name: str) -> "Named":
        """Look one up, and check it."""
        known = project.file.quantities
        if name not in known:
            raise SettingError(
                f"The twin file has no [quantities.{name}]. It has {listing(known) or 'none'}."
                + suggestion(name, known)
            )
        entry, outputs = known[name], project.file.data.outputs
        by_output = entry.output is not None, entry.of is not None
        if by_output != (entry.python is None,) * 2:
            raise SettingError(
                f'[quantities.{name}] needs output and of, as in of = "greatest", or else '
                'python = "questions.py:name".'
            )
        for output in entry.output or ():
            if output not in outputs:
                raise SettingError(
                    f"[quantities.{name}] names {output!r}, which is not among the outputs, "
                    f"{listing(outputs)}.{suggestion(output, outputs)}"
                )
        return cls(project, name, entry)

    @property
    def function(self) -> Callable[[pd.DataFrame], Any]:
        """Its function of the rows. Several outputs are pooled."""
        if self.entry.python is not None:
            return self.project.function(self.entry.python)
        outputs, measure = (
            self.entry.output or [],
            getattr(np, f"nan{_MEASURES[self.entry.of or '']}"),
        )
        return lambda rows: measure([rows[name].to_numpy() for name in outputs])

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that will do.

        One number is the greatest, unless the quantity is itself a least.
        """
        limit = self.entry.limit
        if isinstance(limit, list):
            return limit[0], limit[1]
        if limit is None:
            return -math.inf, math.inf
        return (limit, math.inf) if self.entry.of == "least" else (-math.inf, limit)

    def check(self) -> None:
        """Refuse a function that cannot be imported, or a table that cannot be read."""
        _ = self.function
        if self.entry.inputs is not None:
            path, problem = self.project.folder / self.entry.inputs, self.project.outline
            table = self.project.table(path, outputs=False, optional=problem.conditions)
            if set(problem.inputs.free) <= set(table):
                read_inputs(problem, table)

    def signature(self, saved: Saved) -> str:
        """Return a digest of all that its answer depends on: its entry, its files and the state."""
        names = [self.entry.inputs, self.entry.python and self.entry.python.rpartition(":")[0]]
        paths = [self.project.folder / name for name in names if name]
        files = [each.read_bytes().decode("latin-1") for each in paths if each.is_file()]
        return digest_text(
            self.entry.model_dump_json(),
            *files,
            *signature(saved.problem, saved.store, "twin", "calibration"),
        )


def all_named(project: Project) -> list[Named]:
    """Return every entry."""
    return [Named.of(project, name) for name in project.file.quantities]


def kept_answers(saved: Saved) -> dict[str, Any]:
    """Return the last answer to each quantity, as `keep_answer` saved it."""
    try:
        with contextlib.closing(questions_store(saved.folder, read_only=True)) as store:
            return dict(store.read(_DOCUMENT) or {})
    except StateError:
        return {}


def keep_answer(saved: Saved, name: str, answer: dict[str, Any]) -> None:
    """Save one, unless another question is being asked."""
    with (
        contextlib.suppress(StateError),
        contextlib.closing(questions_store(saved.folder)) as store,
    ):
        store.write(_DOCUMENT, (store.read(_DOCUMENT) or {}) | {name: answer})


def out_of_date(project: Project, saved: Saved) -> list[Named]:
    """Return the entries that have no answer for the present state, if there is one to ask."""
    if not (project.file.quantities and saved.calibrated):
        return []
    kept = kept_answers(saved)
    return [e for e in all_named(project) if kept.get(e.name, {}).get("of") != e.signature(saved)]


def standing(project: Project, saved: Saved) -> dict[str, tuple[str, dict[str, Any] | None]]:
    """Return each quantity's last answer, as a sentence and as values for JSON."""
    kept = kept_answers(saved) if project.file.quantities else {}
    found: dict[str, tuple[str, dict[str, Any] | None]] = {}
    for named in all_named(project):
        if (answer := kept.get(named.name)) is None:
            text = f"{named.name} has not been worked out. `botwin quantity` does that."
            found[named.name] = text, None
            continue
        current = answer["of"] == named.signature(saved)
        text = answer["text"]
        if not current:
            text += " That is out of date, and `botwin quantity` renews it."
        found[named.name] = text, answer["values"] and answer["values"] | {"current": current}
    return found


def sentence(named: Named, values: dict[str, Any]) -> str:
    """Put an answer in words."""
    unit = f" {named.entry.unit}".rstrip()
    value, low, high = distinct(values["estimate"], *values["interval"])
    text = f"{named.name} is about {value}{unit} (90% from {low} to {high})."
    sides = zip(("below", "above"), named.limits, strict=True)
    if limits := [f"{side} {each:g}" for side, each in sides if math.isfinite(each)]:
        share = values["probability_beyond_limit"]
        chance = "under 0.1%" if share < 1e-3 else "over 99.9%" if share > 0.999 else f"{share:.1%}"
        text += f" The chance that it is {' or '.join(limits)}, its limit, is {chance}."
    return text + "".join(f" {each}" for each in values["warnings"])
