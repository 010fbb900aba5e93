"""Objects to and from the plain nested values that the store encodes.

An object is saved as a tag and its attributes. Only the classes that a `Snapshots` is given can be
rebuilt, and no code of theirs is run. Each comes with the attributes that the present format has
for it, and both an object that is saved and a snapshot that is loaded are held to them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from botwin.errors import BotwinError, StateError, listing

Classes: TypeAlias = Mapping[str, tuple[type, str]]  # by tag: the class, and its attributes' names

_PLAIN = {type(None), bool, int, float, str}


class Snapshots:
    """Saves and rebuilds objects. Arrays are copied, so a snapshot never changes.

    A class may list attributes in ``TRANSIENT``, which are left out for its owner to put back.

    Args:
        classes: Those that may be saved.
        tensor: Copies an array to a tensor, on the device that is in use.
    """

    def __init__(self, classes: Classes, tensor: Callable[[Any], Any]) -> None:
        self._tensor = tensor
        self._layouts = {tag: (kind, set(names.split())) for tag, (kind, names) in classes.items()}
        self._tags = {kind: tag for tag, (kind, _) in classes.items()}
        self._skipped = {
            kind: {
                *getattr(kind, "TRANSIENT", ()),
                *(k for k, v in vars(kind).items() if isinstance(v, cached_property)),
            }
            for kind in self._tags
        }

    def save(self, value: Any) -> Any:
        """Return ``value`` as lists, dicts, numbers, text and arrays."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, np.generic):
            return value.item()
        if kind is list:
            return [self.save(each) for each in value]
        if kind is tuple:
            return {"$": "tuple", "items": [self.save(each) for each in value]}
        if kind is dict:
            return {"$": "dict", "items": {key: self.save(each) for key, each in value.items()}}
        if hasattr(value, "detach"):
            return {"$": "tensor", "items": value.detach().cpu().numpy().copy()}
        tag, skipped = self._tags[kind], self._skipped[kind]
        items = {name: self.save(each) for name, each in vars(value).items() if name not in skipped}
        if items.keys() != (expected := self._layouts[tag][1]):
            raise TypeError(
                f"{kind.__name__} differs from its saved form in "
                f"{listing(sorted(expected ^ items.keys()))}. That needs a migration."
            )
        return {"$": tag, "items": items}

    def load(self, tree: Any) -> Any:
        """Undo `save`."""
        if isinstance(tree, list):
            return [self.load(each) for each in tree]
        if not isinstance(tree, dict):
            return tree.copy() if isinstance(tree, np.ndarray) else tree
        tag, items = tree["$"], tree["items"]
        if tag == "tuple":
            return tuple(self.load(items))
        if tag == "tensor":
            return self._tensor(items)
        attributes = {name: self.load(each) for name, each in items.items()}
        if tag == "dict":
            return attributes
        kind, expected = self._layouts.get(tag, (object, None))
        check_layout(tag, attributes, expected)
        value: Any = object.__new__(kind)
        vars(value).update(attributes)
        return value


def check_layout(tag: str, found: Iterable[str], expected: set[str] | None) -> None:
    """Refuse a saved object whose attributes are not those expected. None is an unknown kind."""
    if expected is None:
        raise _misfit(f"it holds an object of the unknown kind {tag!r}")
    if differing := expected.symmetric_difference(found):
        raise _misfit(f"its {tag} differs in {listing(sorted(differing))}")


@contextmanager
def restoring() -> Iterator[None]:
    """Blame the saved state if the block cannot rebuild something from it."""
    try:
        yield
    except BotwinError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise _misfit(f"reading it gave {type(error).__name__}: {error}") from error


def _misfit(cause: str) -> StateError:
    return StateError(
        f"The saved state does not fit its format: {cause}. It is damaged, or was written by an "
        "unreleased botwin. Restore a copy, or use another folder."
    )
