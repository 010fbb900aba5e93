"""What takes an FMU from one row to the next, whichever kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from botwin.simulation.fmu.archive import Archive
from botwin.simulation.fmu.instance import Instance

Inputs: TypeAlias = Callable[[float], Mapping[str, float]]


@dataclass(frozen=True)
class Plan:
    """What a stepper must know of a run before it begins.

    Attributes:
        times: Those of the rows.
        outputs: The variables to read at each.
        step: The longest step to take, if the user gave one.
        carried: Whether a later run may go on from this one's state.
        short_steps: Whether a very short step may be taken.
    """

    times: Sequence[float]
    outputs: Sequence[str]
    step: float | None
    carried: bool
    short_steps: bool


class Stepper(ABC):
    """Initialises an instance, and advances it.

    Args:
        instance: The FMU, as it is when it has been instantiated.
        plan: The run.
    """

    def __init__(self, instance: Instance, plan: Plan) -> None:
        self._instance, self._fmu, self._archive = instance, instance.fmu, instance.archive
        self._plan = plan

    @staticmethod
    @abstractmethod
    def can_carry(archive: Archive, parameters: list[str]) -> bool:
        """Say whether a run can go on from another's state, with other values of these."""

    @abstractmethod
    def begin(self, parameters: Mapping[str, float], inputs: Mapping[str, float]) -> None:
        """Initialise it at the first row."""

    @abstractmethod
    def advance(self, start: float, stop: float, moving: Inputs | None) -> None:
        """Go to the next row, with the inputs held unless they are ``moving``."""

    @abstractmethod
    def respond(self, inputs: Mapping[str, float]) -> list[float]:
        """Set the inputs at a row, and return the outputs under them."""

    @abstractmethod
    def save(self) -> dict[str, Any]:
        """Return its state."""

    @abstractmethod
    def load(
        self, state: Mapping[str, Any], parameters: Mapping[str, float], inputs: Mapping[str, float]
    ) -> None:
        """Take up a state at a row, in place of `respond`, and keep these parameters."""

    @property
    def saves_all(self) -> bool:
        """Whether `save` holds all that the FMU remembers, as far as this run has shown."""
        return True

    def cautions(self) -> list[str]:
        """Say why the outputs of the run may not be those of their rows."""
        return []
