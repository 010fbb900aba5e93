"""A tracker, to and from plain values."""

from typing import Any

from botwin.filtering.batch import Batch, Fit, Linearisation, Memory
from botwin.filtering.mixture import Mixture
from botwin.filtering.model import StateSpace, Variances
from botwin.filtering.tracker import Checkpoint, Tracker
from botwin.interfaces import ForwardModel
from botwin.problem.ranges import Space
from botwin.storage.records import Record, pack, unpack

_PARTS = {  # of a batch, with their layouts
    "linearisation": ("linearisation", Linearisation),
    "memory": ("memory", Memory),
    "fit": ("batch fit", Fit),
}


def batch_record(batch: Batch) -> Record:
    """Return a batch as plain values."""
    parts = {}
    for name, (layout, _) in _PARTS.items():
        part = getattr(batch, name)
        parts[name] = part and pack(layout, part)
    return pack("batch", batch, **parts)


def batch_from(record: Record) -> Batch:
    """Undo `batch_record`."""
    values = unpack("batch", record)
    for name, (layout, kind) in _PARTS.items():
        values[name] = values[name] and kind(**unpack(layout, values[name]))
    for name in ("declared", "guesses"):
        values[name] = tuple(values[name])
    return Batch(**values)


def tracker_record(tracker: Tracker) -> Record:
    """Return all that a tracker has learned."""
    model = tracker.model
    checkpoints = [
        pack("saved belief", step=each.step, belief=each.belief and pack("mixture", each.belief))
        for each in tracker.checkpoints
    ]
    return pack(
        "tracker",
        tracker,
        model=pack("state space", model, variances=pack("variances", model.variances)),
        window=[batch_record(each) for each in tracker.window],
        belief=pack("mixture", tracker.belief),
        checkpoints=checkpoints,
    )


def tracker_from(
    record: Record, space: Space, forward: ForwardModel[Batch], **settings: Any
) -> Tracker:
    """Undo `tracker_record`. The ``settings`` are the model's that are not saved."""
    values = unpack("tracker", record)
    model = unpack("state space", values["model"])
    model["variances"] = Variances(**unpack("variances", model["variances"]))
    checkpoints = [unpack("saved belief", each) for each in values["checkpoints"]]
    values |= {
        "model": StateSpace(space=space, **model, **settings),
        "window": [batch_from(each) for each in values["window"]],
        "belief": _mixture(values["belief"]),
        "checkpoints": [Checkpoint(each["step"], _mixture(each["belief"])) for each in checkpoints],
    }
    return Tracker(forward=forward, **values)


def _mixture(record: Record | None) -> Mixture | None:
    return None if record is None else Mixture(**unpack("mixture", record))
