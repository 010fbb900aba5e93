"""Numbers in no table, found by the form of their lines, like ``Time = {}``."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby

from botwin.simulation.programs.listings.figures import figure, figures, is_scaled

_FIGURES = r"(?>\d+\.\d*|\.\d+|\d++(?!,\d))(?:[eEdD][-+]?\d+|[-+]\d{3}\b)?+"
_REST = r"(?:[:/.]\d+|#\w+|\*{2,}|(?<![.\d]\.\d)-\d+(?=-\d))*+"  # of a clock, a date or 1.#QNAN
_MARKS = {
    "{}": rf"(?P<number>[-+]?(?:{_FIGURES}{_REST}|(?i:nan|inf(?:inity)?)\b(?:\(\w*\))?)|\*+)",
    "...": ".*?",
    "*": r"\S++",
    " ": r"\s*(?:(?<![\w.])|(?![\w.]))",  # a space is needed only between words and numbers
}
_SUFFIX = r"(?P<suffix> ?[^\W\d_]*)"
_PREFIX = "[fpnuµμmkMG]|(?i:meg)"  # of a unit, or as SPICE writes powers of ten


def is_form(column: object) -> bool:
    """Say whether a column is given as the form of a line, with ``{}`` for the number."""
    return isinstance(column, str) and "{}" in column


def by_form(
    lines: Sequence[str], forms: Mapping[str, str], axes: Sequence[str], used: set[int]
) -> dict[str, list[float]]:
    """Return, for each name, the numbers of the lines that begin in its form."""
    table = {name: _numbers(lines, form, used) for name, form in forms.items()}
    count = min(map(len, table.values()))
    for name in (each for each in axes if len(table.get(each, ())) > count):
        table[name] = [value for value, _ in groupby(table[name])]  # each block may repeat it
    if len({*map(len, table.values())}) > 1:
        counts = ", ".join(f"{len(table[name])} like {form!r}" for name, form in forms.items())
        raise ValueError(f"has unequal counts of lines: {counts}. Each form must fit one a step")
    return table


def _numbers(lines: Sequence[str], form: str, used: set[int]) -> list[float]:
    parts = re.split(r"(\{\}|\.\.\.|\*| )", " ".join(form.split()))
    text = "".join(_MARKS.get(each) or re.escape(each) for each in parts)
    is_open = form.rstrip().endswith("{}")  # so nothing says where the number ends
    pattern = re.compile(text + _SUFFIX if is_open else text)
    found = {i: each for i, line in enumerate(lines, 1) if (each := pattern.match(line.strip()))}
    if not found:
        raise ValueError(
            f"has no line that begins like {form!r}. In it, * stands for a word and ... for any "
            "text"
        )
    used.update(found)
    if is_open:
        written = {i: e["number"] + e["suffix"].partition(" ")[0] for i, e in found.items()}
        if is_scaled(written.values()):
            return figures(written)
        _check_suffixes(found, form)
    return [figure(each["number"], i) for i, each in found.items()]


def _check_suffixes(found: Mapping[int, re.Match[str]], form: str) -> None:
    """Refuse letters after the numbers that may scale them. One unit throughout does not."""
    usual = next(iter(found.values()))["suffix"]
    for line, each in found.items():
        suffix = each["suffix"]
        touching = suffix[:1].isalpha() or usual[:1].isalpha()
        bases = {re.sub(rf"^ (?:{_PREFIX})(?=.)", " ", unit) for unit in (suffix, usual)}
        rescaled = suffix.rstrip() != usual.rstrip() and (touching or len(bases) == 1)
        may_scale = re.fullmatch(_PREFIX, suffix) and "e" not in each["number"].casefold()
        if rescaled or may_scale:
            raise ValueError(
                f"has {each['number'] + suffix!r} in line {line}, which is not a plain number: its "
                "letters may scale it. Have the solver print plain numbers. If they are a unit "
                f"that never changes, end the form with it: {form.rstrip() + (suffix or usual)!r}"
            )
