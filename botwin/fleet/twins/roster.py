"""Which units a saved fleet has, and where the twin of each is kept. It needs no torch."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from botwin.data.serials import serial_of, some_of
from botwin.errors import StateError, suggestion
from botwin.problem.identity import digest_text
from botwin.storage.records import pack, restoring, unpack
from botwin.storage.store import UNITS_FOLDER, Store

NO_TWINS = (
    "`botwin run` starts one. `botwin calibrate` saves only a fleet's runs and its table: for its "
    "units' predictions and reports, use calibrate_fleet in Python, with that folder as its path."
)


@dataclass
class Roster:
    """The units that a fleet has met.

    Attributes:
        units: Their serials, in the order in which they joined.
        troubles: For each that could not be fed at all when it was last tried, the reason.
    """

    units: list[str] = field(default_factory=list)
    troubles: dict[str, str] = field(default_factory=dict)

    @classmethod
    @restoring()
    def saved_in(cls, store: Store) -> Self:
        """Return that of a store, which is empty if it holds no fleet of twins."""
        saved = store.read("roster")
        return cls() if saved is None else cls(**unpack("roster", saved))

    def save(self, store: Store) -> None:
        """Write it, if it has changed."""
        store.write_if_changed("roster", pack("roster", self))


def unit_folder(state: Path, serial: str) -> Path:
    """Return the folder of a unit's twin. The digest parts serials that a file system would not."""
    legible = re.sub(r"[^A-Za-z0-9_-]", "_", serial)[:40]
    return state / UNITS_FOLDER / f"{legible}-{digest_text(serial)[:8]}"


def known_folder(state: Path, name: str) -> Path:
    """Return the folder of a unit that a saved fleet has."""
    serial = serial_of(name)
    if (unit_folder(state, serial) / "state.sqlite").is_file():
        return unit_folder(state, serial)
    units = Roster.saved_in(Store(state, None, read_only=True)).units
    if not units:
        raise StateError(f"There is no fleet of twins in {state}. {NO_TWINS}")
    raise StateError(
        f"The fleet in {state} has no unit {name!r}.{suggestion(serial, units)} It has "
        f"{some_of(units)}."
    )
