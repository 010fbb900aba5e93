"""Every call that a release offered must still bind, with the same meaning."""

import json
from pathlib import Path

import pytest

from tests.release.surface import arguments, surface

RECORDS = sorted((Path(__file__).parent.parent / "fixtures").glob("api-*.json"))
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """Yield each way in which a call that suited the old arguments does not suit the new."""
    now = {each[0]: (place, *each[1:]) for place, each in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, *new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} has become {new_kind}"
        if kind in BY_PLACE and new_place != place:
            yield f"{name} has moved"
        if default and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, *default) in now.items():
        if not default and not kind.startswith("VAR_"):
            yield f"{name} is new, and required"


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_every_recorded_call_binds(record):
    """If this fails, put the name or the argument back. A record never changes."""
    old, new = json.loads(record.read_text()), surface()
    assert [path for part in old for path in old[part] if path not in new[part]] == []
    assert [
        f"{path}: {fault}"
        for path, listed in old["calls"].items()
        for fault in breaks(listed, new["calls"][path])
    ] == []
    assert [path for path, bases in old["bases"].items() if {*bases} - {*new["bases"][path]}] == []


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1, *, e=2: 0, ["c is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b has become KEYWORD_ONLY"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new, and required"]),
    ],
)
def test_the_comparison_sees_each_kind_of_break(changed, faults):
    assert [*breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(changed))] == faults
