"""A simulator's state as bytes, and back. It is never pickled."""

from typing import Any

import numpy as np

from botwin.storage import encoding

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}


def frozen(state: Any) -> bytes:
    """Encode a state, or raise a ValueError that names the part which cannot be saved."""
    try:
        return encoding.dumps(_tagged(state, "state"))
    except RecursionError:
        raise ValueError("the state holds itself") from None


def thawed(content: bytes) -> Any:
    """Return a fresh copy of what was `frozen`."""
    return _untagged(encoding.loads(content))


def has_nan(state: Any) -> bool:
    """Say whether any number in a state is NaN or infinite."""
    if isinstance(state, dict):
        return has_nan([*state.values()])
    if isinstance(state, list | tuple):
        return any(map(has_nan, state))
    numbers = isinstance(state, float | np.ndarray | np.generic)
    return numbers and np.asarray(state).dtype.kind in "fc" and not np.isfinite(state).all()


def _tagged(value: Any, path: str) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcmMU":
        return np.asarray(value) if isinstance(value, np.ndarray) else ["scalar", np.asarray(value)]
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, complex):
        return ["scalar", np.asarray(value)]
    if type(value) in _SEQUENCES.values():
        return [type(value).__name__, [_tagged(e, f"{path}[{i}]") for i, e in enumerate(value)]]
    if type(value) is dict:
        return [
            "dict",
            [[_tagged(k, path), _tagged(e, f"{path}[{k!r}]")] for k, e in value.items()],
        ]
    raise ValueError(f"{path} is of the type {type(value).__name__}")


def _untagged(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    tag, content = value
    if tag == "dict":
        return {_untagged(key): _untagged(each) for key, each in content}
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(_untagged, content))
    return content[()]
