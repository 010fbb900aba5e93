"""What the user knows of the readings: their noise, their limits, and the codes for no data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from botwin.data.counted import check_counted, noise_models
from botwin.data.numbers import decimal_mark, parse_numbers
from botwin.errors import DataError, SettingError, listing, suggestion
from botwin.problem.problem import Problem

_Code: TypeAlias = float | str | Sequence[float | str]
Codes: TypeAlias = _Code | Mapping[str, _Code]
Limits: TypeAlias = Mapping[str, Sequence[float | None]]


@dataclass(frozen=True)
class Declared:
    """The checked settings ``noise``, ``no_data`` and ``detection_limits``, by column.

    Attributes:
        noise: For each output that has one, a standard deviation or the name of a column of them.
        no_data: The numbers and words that stand for a gap.
        limits: The least and the greatest value that an instrument can report.
        by_name: Whether ``noise`` named its outputs, whose columns may then be absent.
        models: The name of each output's ``noise_model``.
    """

    SETTINGS: ClassVar = ("noise", "no_data", "detection_limits")

    noise: dict[str, float | str] = field(default_factory=dict)
    no_data: dict[str, list[float | str]] = field(default_factory=dict)
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    by_name: bool = False
    models: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        problem: Problem,
        noise: Any,
        no_data: Any,
        detection_limits: Any,
        noise_model: Any = "auto",
    ) -> Self:
        """Check the arguments of `calibrate` or `Twin`."""
        known = cls(_noise(problem, noise))
        declared = cls(
            known.noise,
            _codes(problem, no_data, known.columns),
            _limits(problem, detection_limits),
            by_name=isinstance(noise, Mapping),
            models=noise_models(problem, noise_model),
        )
        check_counted(problem, declared.counted, declared.noise, declared.limits)
        return declared

    def settings(self) -> dict[str, Any]:
        """Return plain values from which `of` makes it again."""
        limits = {k: [None if np.isinf(e) else e for e in v] for k, v in self.limits.items()}
        noise = self.noise if self.by_name else next(iter(self.noise.values()), None)
        return dict(
            zip(self.SETTINGS, (e or None for e in (noise, self.no_data, limits)), strict=True)
        )

    @property
    def counted(self) -> list[str]:
        """The outputs that are counts."""
        return [name for name, model in self.models.items() if model == "counts"]

    @property
    def columns(self) -> list[str]:
        """Those that hold standard deviations."""
        return [*dict.fromkeys(each for each in self.noise.values() if isinstance(each, str))]


def _noise(problem: Problem, noise: Any) -> dict[str, float | str]:
    if noise is None:
        return {}
    by_name = noise if isinstance(noise, Mapping) else dict.fromkeys(problem.outputs, noise)
    named = [name for name in problem.outputs if name in by_name]
    if len(named) < len(problem.outputs):
        _check_names("noise", by_name, list(problem.outputs))
    try:
        values = {name: _deviation(by_name[name]) for name in named}
    except (TypeError, ValueError):
        values = {}
    if not values:
        raise SettingError(
            "noise must be a positive standard deviation or the name of a column that has one for "
            f"each reading, or one of those for each of {listing(problem.outputs)} by name, not "
            f"{noise!r:.80}."
        )
    if taken := [each for each in values.values() if each in (*problem.inputs, *problem.outputs)]:
        raise SettingError(
            f"noise names {listing(taken[:1])}, which is an input or an output. Give the standard "
            "deviations a column of their own."
        )
    return values


def _deviation(value: Any) -> float | str:
    try:
        number = float(value)
    except ValueError:
        if isinstance(value, str) and value.strip():
            return value
        raise
    if not 0 < number < np.inf:
        raise ValueError
    return number


def _codes(problem: Problem, given: Any, deviations: list[str]) -> dict[str, list[float | str]]:
    """Spread codes over the columns. Unless named, an input keeps its range, and forcing 0."""
    forcing = problem.dynamics.forcing if problem.dynamics else ()
    columns = [*problem.inputs, *forcing, *problem.outputs, *deviations]
    if given is None:
        return {}
    if isinstance(given, Mapping):
        _check_names("no_data", given, columns)
        return {name: _code_list(each) for name, each in given.items()}
    codes = dict.fromkeys(columns, _code_list(given))
    for name, each in problem.inputs.items():
        codes[name] = [
            c for c in codes[name] if isinstance(c, str) or not each.low <= c <= each.high
        ]
    return codes | {name: [c for c in codes[name] if c != 0] for name in forcing}


def _code_list(given: Any) -> list[float | str]:
    codes = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(each, Real | str) for each in codes):
        raise SettingError(
            f"no_data must list numbers or words, like [-9999, 'ERR'], not {given!r:.80}."
        )
    return [_quoted_code(each) if isinstance(each, str) else float(each) for each in codes]


def _quoted_code(code: str) -> float | str:
    """Take a number in quotes for the number, which is how its column will have been read."""
    try:
        [number], bad = parse_numbers(pd.Series([code]), decimal_mark([code], None))
    except DataError:
        raise SettingError(f"no_data has {code!r}. Write that number without quotes.") from None
    return float(number) if bad is None and not np.isnan(number) else code


def _limits(problem: Problem, given: Any) -> dict[str, tuple[float, float]]:
    try:
        limits = {
            name: (-np.inf if low is None else float(low), np.inf if high is None else float(high))
            for name, (low, high) in ({} if given is None else given).items()
        }
        valid = all(low < high for low, high in limits.values())
    except (AttributeError, TypeError, ValueError):
        valid = False
    if not valid:
        raise SettingError(
            "detection_limits must map outputs to their least and greatest readings, like "
            f"{{{problem.outputs[0]!r}: (0.2, None)}}, not {given!r:.80}."
        )
    _check_names("detection_limits", limits, list(problem.outputs))
    if angles := [name for name in limits if name in problem.angles]:
        raise SettingError(f"{listing(angles)} wraps around, and so can have no detection_limits.")
    return limits


def _check_names(setting: str, names: Iterable[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise SettingError(
                f"{setting} names {name!r}, which is not among {listing(known)}."
                + suggestion(str(name), known)
            )
