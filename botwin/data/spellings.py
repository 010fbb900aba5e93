"""Dates that are not in ISO form: with the year last, with a month's name, or as a count."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from botwin.data.numbers import MISSING
from botwin.data.unusable import blamed
from botwin.errors import DataError, DataWarning, SettingError, warn

COUNTS = "excel", "unix"
_SHORT = r"^(\d{1,2})([/.-])\s?(\d{1,2})[/.-]\s?(\d{4}|\d\d)(?!\d)"
_DAYS, _SECONDS = (29_221, 55_153), (3.2e8, 2.6e9)  # from 1980 to 2050
_COMPACT = 19_000_101, 21_001_231
_SMOOTHER = 5.0  # times, for a column to run plainly by one of its fields
_MONTHS = 12  # more dates than these, a day apart, are not years


def spelled(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Read distinct dates in their order. Those without an offset are returned as if in UTC."""
    parts = text.str.extract(_SHORT)
    if (numeric := parts[0].notna()).any():  # rewritten, so that no parser can swap the fields
        iso = _iso(parts, _order(text[numeric], parts[numeric], dayfirst))
        rest = text.str.replace(_SHORT + ",?", "", regex=True)
        text = (iso + rest).where(numeric, text).where(~numeric | _days(iso).notna())
    text = text.where(text.str.contains(r"\d{4}|\d[ -][^\W\d]{3,}\.?[ -]\d\d", na=False))  # a year
    text = text.str.replace(r"(?:UTC|GMT)(?=[+-])", "", regex=True)
    options: dict[str, Any] = {"errors": "coerce", "utc": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(text, format="ISO8601", **options).astype("datetime64[ns, UTC]")
        # A zone's abbreviation, such as CST, is ambiguous, and would be dropped in silence.
        named = text.str.contains(
            re.compile(r"\d\s*(?:[AP]M\s*)?(?!UTC|GMT|[AP]M)[A-Z]{2,4}T$"), na=False
        )
        left = stamps.isna() & ~named
        stamps[left] = pd.to_datetime(text[left], format="mixed", **options).astype(stamps.dtype)
    return stamps


def _iso(parts: pd.DataFrame, order: str) -> pd.Series:
    field = dict(zip(order, (parts[0], parts[2], parts[3]), strict=True))
    century = np.where(field["y"].str.len() == 4, "", np.where(field["y"] < "69", "20", "19"))
    return century + field["y"] + "-" + field["m"].str.zfill(2) + "-" + field["d"].str.zfill(2)


def _days(iso: pd.Series) -> pd.Series:
    return pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce")


def _order(text: pd.Series, parts: pd.DataFrame, dayfirst: bool | None) -> str:
    """Tell the order of the day, the month and the year."""
    if _year_first(text.iloc[0], parts.drop_duplicates(), dayfirst):
        return "ymd"
    first, second = parts[0].astype(float), parts[2].astype(float)
    if dayfirst is None:
        if (first > 12).any() or (second > 12).any():
            dayfirst = bool((first > 12).sum() >= (second > 12).sum())
        elif (doubtful := (first != second) & (parts[1] != ".")).any():
            raise DataError(
                f"The date {text[doubtful].iloc[0]!r} could have the day or the month first, and "
                "no other date shows which. Give the setting dayfirst = true or dayfirst = false."
            )
    return "mdy" if dayfirst is False else "dmy"


def _year_first(example: str, parts: pd.DataFrame, dayfirst: bool | None) -> bool:
    """Tell if dates like 25-06-01 begin with the year: by how they run, and how late they are."""
    if (parts[3].str.len() == 4).any() or (parts[0].str.len() == 1).any():
        return False
    own, *others = (_days(_iso(parts, order)) for order in ("ymd", "dmy", "mdy"))
    if own.hasnans or not (others := [each for each in others if not each.hasnans]):
        return not own.hasnans
    path, *rivals = (each.diff().abs().sum() / pd.Timedelta(days=1) for each in (own, *others))
    smooth, rough = _SMOOTHER * path < min(rivals), path > _SMOOTHER * min(rivals)
    later = (
        max(each.max() for each in others) < own.max() < pd.Timestamp.now() + pd.Timedelta("366D")
    )
    plain = smooth and (later or len(own) > _MONTHS)
    cure = 'Give the setting date_format, like "%y-%m-%d %H:%M" or "%d-%m-%y %H:%M".'
    if dayfirst is not None:
        if plain:
            warn(DataWarning(f"Dates like {example!r} run as if the year came first. {cure}"))
        return False
    if not plain and (smooth or (later and not rough and parts[1].iloc[0] != ".")):
        raise DataError(f"The date {example!r} could have the year first or last. {cure}")
    return bool(plain)


def without_24(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Rewrite 24:00 as the start of its day, and return the day that must then be added."""
    pattern = r"([ T])24(:00(?::00(?:[.,]0+)?)?)($|[\sZ+-])"
    plain = text.str.replace(pattern, r"\g<1>00\2\3", regex=True)
    return plain, pd.to_timedelta((plain != text).astype(int), unit="D")


def formatted(column: pd.Series, form: str) -> pd.Series:
    """Read dates in the user's format."""
    if "%" not in form:
        raise SettingError(f'date_format must be like "%y-%m-%d", "excel" or "unix", not {form!r}.')
    text, ends = without_24(column.astype(object).fillna("").astype(str).str.strip())
    try:
        stamps = pd.to_datetime(text, format=form, errors="coerce", utc="%z" in form)
    except ValueError as error:
        raise SettingError(f"date_format cannot be used: {error}.") from None
    if (bad := stamps.isna() & ~text.str.casefold().isin(MISSING)).any():
        fault = f"does not match the date_format {form!r}"
        first = column.iloc[int(np.argmax(bad))]
        name = str(column.name)
        raise blamed(column, name, bad, f"holds {first!r}, which {fault}.", f"{name!r} {fault}")
    return (stamps + ends).rename(str(column.name))


def compact(numbers: pd.Series) -> pd.Series | None:
    """Read dates like 20250301 or 202503011230, down to any of the clock's fields, if all are."""
    known = numbers.dropna()
    fields = (len(f"{known.iloc[0]:.0f}") - 8) / 2 if len(known) else -1  # after the day
    if fields not in (0, 1, 2, 3):
        return None
    days, clock = divmod(numbers * 100 ** (3 - fields), 1_000_000)
    hours, minutes, seconds = clock // 10_000, clock // 100 % 100, clock % 100
    valid = days.between(*_COMPACT) & (clock <= 240_000) & (minutes < 60) & (seconds < 60)
    if not (valid & (numbers % 1 == 0))[numbers.notna()].all():
        return None
    parts = {"year": days // 10_000, "month": days // 100 % 100, "day": days % 100}
    stamps = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    if stamps.count() < len(known):
        return None
    time = pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s")
    return (stamps + time).rename(str(numbers.name))


def counted(numbers: pd.Series, kind: str | None) -> pd.Series | None:
    """Read a spreadsheet's days, or Unix time in any unit. Without a kind, only by their size."""
    known = numbers.dropna()
    if kind == "excel" or (kind is None and known.between(*_DAYS).all()):
        seconds, zone = (numbers - 25_569) * 86_400, None
        # Days are seldom written to more than a tenth of a second.
        whole = seconds.round().nunique() == seconds.nunique()
        seconds = seconds.round(0 if whole else 3)
    else:
        scales = [e for e in (1, 1e3, 1e6, 1e9) if (known / e).between(*_SECONDS).all()]
        if not scales and kind is None:
            return None
        seconds, zone = numbers / [*scales, 1][0], "UTC"
    if (abs(seconds) > 9e9).any():
        raise DataError(
            f"The times of {numbers.name!r} are too large for the date_format {kind!r}."
        )
    return pd.to_datetime((seconds * 1e6).round(), unit="us").dt.tz_localize(zone)
