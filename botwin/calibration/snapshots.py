"""The objects that make up a calibration's state, to and from plain nested values.

An object is saved as a tag and its attributes. Only the classes that a `Snapshots` is given can be
rebuilt, and no code of theirs is run. Their attributes are therefore part of the saved format: one
that is added, renamed or dropped needs a migration, which the saved fixture's test insists on.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botwin.calibration.bias import Bias
from botwin.calibration.estimation import Estimate, Field
from botwin.models.components import Components
from botwin.models.discrepancy import Discrepancy, DiscrepancyKernel
from botwin.models.noise import Covariance

_CLASSES: dict[str, type] = {
    "bias": Bias,
    "components": Components,
    "covariance": Covariance,
    "discrepancy": Discrepancy,
    "discrepancy kernel": DiscrepancyKernel,
    "estimate": Estimate,
    "field": Field,
}
_PLAIN = {type(None), bool, int, float, str}


class Snapshots:
    """Saves and rebuilds objects. Arrays are copied, so a snapshot never changes.

    A class may list attributes in ``TRANSIENT``, which are left out for its owner to put back.

    Args:
        device: Where tensors are rebuilt.
        classes: More classes, by their tags.
    """

    def __init__(self, device: torch.device, classes: Mapping[str, type] | None = None) -> None:
        self._device, self._classes = device, _CLASSES | dict(classes or {})
        self._tags = {kind: tag for tag, kind in self._classes.items()}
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
        if isinstance(value, torch.Tensor):
            return {"$": "tensor", "items": value.detach().cpu().numpy().copy()}
        if kind is torch.device:
            return {"$": "device", "items": None}
        skipped = self._skipped[kind]
        items = {name: self.save(each) for name, each in vars(value).items() if name not in skipped}
        return {"$": self._tags[kind], "items": items}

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
            return torch.from_numpy(items).to(self._device, copy=True)
        if tag == "device":
            return self._device
        attributes = {name: self.load(each) for name, each in items.items()}
        if tag == "dict":
            return attributes
        value: Any = object.__new__(self._classes[tag])
        vars(value).update(attributes)
        return value
