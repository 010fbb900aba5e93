"""The steps from each saved format to the next. They work on plain values, and import no model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from botwin.storage import format1

if TYPE_CHECKING:
    from botwin.storage.store import Store

_UNCHECKED: dict[str, Any] = {
    "engine": None,
    "verified": False,
    "widening": None,
    "rows": None,
    "noise_columns": {},
    "notes": ["Not verified on the simulator."],
}
_TAGS = {"bias": "discrepancies", "field": "observation model"}
# By format 1's tag: each old name's new one, or None if it is dropped.
_ATTRIBUTES: dict[str, dict[str, str | None]] = {
    "bias": {"device": None},
    "dict": {"surprises": "squared_errors"},  # the only dict that has it is a surrogate's
    "estimate": {"bias": "discrepancy"},
    "field": {"trust": "prior_sample_size"},
}


def _from_1(store: "Store") -> None:
    for name, parts in {"calibration": ["state"], "twin": ["surrogate", "procedure"]}.items():
        if (document := store.read(name)) is not None:
            document |= {part: format1.read(document[part], _renamed) for part in parts}
            store.write(name, document | (_UNCHECKED if name == "calibration" else {}))


def _renamed(tag: str, items: Any) -> dict[str, Any]:
    if names := _ATTRIBUTES.get(tag):
        items = {new: each for old, each in items.items() if (new := names.get(old, old))}
    if tag == "field":
        items |= {"least_noise": 0.0, "side": 0.0, "times": None, "reweighting": 1.0}
        items |= {"noises": {"$": "tuple", "items": []}, "given": None}
    if tag == "window":
        items |= {"side": None, "sd": None}
    if tag == "tracking procedure":
        stated = {"_reference": None, "understated": False}
        items |= {"_stated": {"$": "stated noise", "items": stated}}
    if tag == "dict" and "squared_errors" in items:
        items |= {"wild": [], "band": None, "box": None, "warped": False}
    return {"$": _TAGS.get(tag, tag), "items": items}


MIGRATIONS: dict[int, Callable[["Store"], None]] = {1: _from_1}  # by the format that each reads
FORMAT = max(MIGRATIONS) + 1
