"""An FMU's numbers as its description gives them, with each element of an array on its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_NOT_NUMBERS = "String", "Binary", "Clock"
_SWITCHES = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Variable:
    """One number of an FMU. The attributes that are not listed are the standard's.

    Attributes:
        name: Its own, or an alias. That of an array's element is like ``A[1,2]``, counted from 1.
        reference: Its value reference, which an array's elements share.
        starts: The start values of its whole array, or its own alone. Empty if there are none.
        index: Its place among the ``size`` elements of its array, in row-major order.
        bounds: Its least and greatest values, which may be infinite.
    """

    name: str
    reference: int
    type: str
    causality: str
    variability: str
    initial: str | None
    starts: tuple[float, ...]
    unit: str | None
    bounds: tuple[float, float]
    description: str | None
    index: int = 0
    size: int = 1

    @property
    def real(self) -> bool:
        """Whether it is of a floating-point type."""
        return self.type in ("Real", "Float32", "Float64")

    @property
    def start(self) -> float | None:
        """Its own start value."""
        return self.starts[self.index] if self.starts else None

    @property
    def storage(self) -> tuple[str, int]:
        """What it shares with its aliases and with the rest of its array."""
        return self.type, self.reference


def variables_in(description: Any) -> Iterator[Variable]:
    """Yield the numbers in FMPy's reading of a description. An alias follows what it stands for."""
    for own in description.modelVariables:
        if own.type in _NOT_NUMBERS:
            continue
        shape = own.shape or ()
        whole = _variable(own, math.prod(shape))
        for alias in (own, *own.aliases):
            for index, subscripts in enumerate(np.ndindex(*shape)):
                suffix = ",".join(str(each + 1) for each in subscripts)
                name = f"{alias.name}[{suffix}]" if shape else alias.name
                yield replace(whole, name=name, index=index)


def _variable(own: Any, size: int) -> Variable:
    def declared(attribute: str) -> Any:
        return getattr(own, attribute) or getattr(own.declaredType, attribute, None)

    words = str(own.start or "").split()
    starts = tuple(float(_SWITCHES.get(word, word)) for word in words)
    return Variable(
        name=own.name,
        reference=own.valueReference,
        type=own.type,
        causality=own.causality,
        variability=own.variability,
        initial=own.initial,
        starts=starts * size if len(starts) == 1 else starts,
        unit=declared("unit"),
        bounds=(float(declared("min") or -math.inf), float(declared("max") or math.inf)),
        description=own.description,
        size=size,
    )
