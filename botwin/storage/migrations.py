"""The steps from each saved format to the next. They work on plain values, and import no model."""

import json
from collections.abc import Callable

from botwin.storage import format1, format2
from botwin.storage.amending import in_cube
from botwin.storage.records import Database


def _from_1(store: Database) -> None:
    for name, convert in {"calibration": format1.calibration, "twin": format1.twin}.items():
        if (document := store.read(name)) is not None:
            store.write(name, convert(document))


def _from_2(store: Database) -> None:
    if (calibration := store.read("calibration")) is not None:
        store.write("calibration", format2.calibration(calibration))
    if (twin := store.read("twin")) is None:
        return
    rows = store.query("SELECT step, summary FROM steps ORDER BY step")
    summaries = {step: format2.summary(json.loads(text)) for step, text in rows}
    if smoothed := format2.last_smoothed(twin):
        last = summaries[max(summaries)]
        last["past"] = [*last.get("past", ()), *smoothed]
    for step, summary in summaries.items():
        store.query("UPDATE steps SET summary = ? WHERE step = ?", [json.dumps(summary), step])
    problem = store.read("problem")
    estimates = (each["estimate"] for each in summaries.values() if each["estimate"])
    first = next((in_cube(problem["parameters"], each) for each in estimates), None)
    store.write("twin", format2.twin(twin, first, curve=bool(problem["grid"])))


# By the format that each reads.
MIGRATIONS: dict[int, Callable[[Database], None]] = {1: _from_1, 2: _from_2}
FORMAT = max(MIGRATIONS) + 1
