"""A number in a field of a deck, by a format of Python's or an edit descriptor of Fortran's."""

import math
import re

_FORTRAN = re.compile(
    r"(?:(?P<scale>-?\d)P,?)?(?P<kind>F|ES|EN|E|D|G|I)(?P<width>\d+)"
    r"(?:\.(?P<digits>\d+))?(?:E(?P<exponent>\d))?",
    re.IGNORECASE,
)
_PYTHON = re.compile(
    r"(?:(?P<fill>.)?[<>=^])?[-+ ]?#?(?P<zero>0)?(?P<width>\d*)(?:\.\d+)?(?P<kind>[defgEFG]?)"
)


class TooWideError(ValueError):
    """A number does not fit in its field."""


def written(value: float, form: str) -> str:
    """Return a number in a format.

    A real in a field of fixed width always has a decimal point, since Fortran would imply one.

    Raises:
        TooWideError: If it does not fit.
        ValueError: If that is no format for a number.
    """
    if found := _FORTRAN.fullmatch(form):
        text = _in_fortran(value, found)
        if len(text) > int(found["width"]):
            text = _shortened(text, found)
        text = text.rjust(int(found["width"]))
    elif found := _PYTHON.fullmatch(form):
        text = _in_python(value, found)
    else:
        raise ValueError(form)
    if len(text) > (width := int(found["width"] or 0) or math.inf):
        raise TooWideError(f"{text.strip()} does not fit in {width} characters")
    return text


def read_back(text: str, form: str) -> float:
    """Return the value that a program reads from what was `written`."""
    found = _FORTRAN.fullmatch(form)
    scale = int(found["scale"] or 0) if found and found["kind"].upper() == "F" else 0
    return float(re.sub(r"[^-+.\dE]", "", text.upper().replace("D", "E"))) / 10.0**scale


def _in_python(value: float, found: re.Match[str]) -> str:
    if found["kind"] == "d":
        return format(round(value), found[0])
    text = format(float(value), found[0])
    if not found["width"] or "." in text or isinstance(value, int):
        return text
    text = re.sub(r"\d(?!\d)", r"\g<0>.", text, count=1)
    pad = re.escape(found["fill"] or found["zero"] or " ")
    return re.sub(rf"^([-+]?){pad}(?!\.)|(?<!\d){pad}$| $", r"\1", text, count=1)


def _in_fortran(value: float, found: re.Match[str]) -> str:
    """Write a number so that the same descriptor reads it back. E has a digit before its point.

    A scale factor, as in 1P, divides a number that is read with no exponent by that power of ten.
    """
    kind, digits, scale = found["kind"].upper(), int(found["digits"] or 0), int(found["scale"] or 0)
    if kind == "I":
        return f"{round(value):0{digits}d}"
    if kind == "F":
        return f"{value * 10.0**scale:#.{digits}f}"
    if kind == "G" and not scale:
        text = f"{value:#.{digits}G}"
    elif kind == "EN":
        power = 3 * (int(f"{value:.{digits + 2}E}".partition("E")[2]) // 3)
        text = f"{value / 10.0**power:#.{digits}f}E{power:+03d}"
    else:
        text = f"{value:#.{digits}E}"
    mantissa, _, exponent = text.partition("E")
    if not exponent:
        return text
    letter = "D" if kind == "D" else "E"
    return f"{mantissa}{letter}{int(exponent):+0{1 + int(found['exponent'] or 2)}d}"


def _shortened(text: str, found: re.Match[str]) -> str:
    """Save the place that Fortran does: the zero of ``0.5``, or the digit before the point in E."""
    if found["kind"].upper() in ("E", "D") and not found["scale"] and int(found["digits"] or 0):
        shorter = f"{float(text.replace('D', 'E')):#.{int(found['digits']) - 1}E}"
        return shorter.replace("E", found["kind"].upper())
    return re.sub(r"^(-?)0\.(?=\d)", r"\1.", text)
