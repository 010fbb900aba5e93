"""What keeps track of where the best fits are, as a part of a calibration's target.

`EmulatedOptima` optimises an emulator of the whole range. `Descents` walks downhill on the
simulator itself, which takes far fewer runs if each gives every reading.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from botwin.calibration.design.choosing import Focus, most_informative
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Errand
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate


@dataclass(frozen=True)
class Allowance:
    """The runs that a search for other modes may take.

    Attributes:
        fewest: It makes so many, whatever the emulator says.
        fair: After so many it has had a fair chance.
        most: It makes no more.
    """

    fewest: int
    fair: int
    most: int


class Optima(ABC):
    """The optima that have a share of the posterior.

    Args:
        surrogate: The runs, and their emulator.
        observed: The measurements.
        options: How runs are chosen.

    Attributes:
        sample: The readings that the design works with: all of them, or else their averages.
        domain: Where the simulator runs, as far as is known.
        searches: How many runs count as a search for other modes.
        allowance: How many may.
        X_ref: Any inputs at which the predictions must be accurate too.
    """

    allowance: Allowance
    X_ref: Array | None = None

    def __init__(
        self, surrogate: Surrogate, observed: ObservationModel, options: DesignOptions
    ) -> None:
        self.surrogate, self.options, self._space = surrogate, options, surrogate.problem.parameters
        self.observed = self.sample = observed
        self.domain, self.searches = Domain(surrogate), 0

    @abstractmethod
    def ready(self) -> bool:
        """Say whether there are enough runs, with enough variety, to fit to."""

    @abstractmethod
    def first_runs(self, count: int, running: Array, rng: np.random.Generator) -> Array:
        """Return points of the cube to run until then."""

    @abstractmethod
    def learn(self, first: int, modes: Sequence[Mode]) -> None:
        """Learn from the runs that begin at this index, which were chosen for these modes."""

    @abstractmethod
    def reweigh(self, observed: ObservationModel) -> None:
        """Fit the same runs again, as the measurements have a new noise model."""

    @abstractmethod
    def peaks(self) -> list[tuple[Array, Likelihood]]:
        """Return each optimum's ``p`` parameters and the likelihood about it, the best first."""

    @abstractmethod
    def fit(self, *, whole: bool) -> Estimate:
        """Return the best fit to the `sample`, or to the ``whole`` of the readings."""

    @abstractmethod
    def surest(self, index: int, mode: Mode) -> Array:
        """Return the best parameters of one of the `peaks` that are surely valid."""

    @abstractmethod
    def final(self, modes: Sequence[Mode]) -> Estimate:
        """Return the fit to report, with the other optima."""

    @abstractmethod
    def overview(self) -> tuple[Likelihood, Array]:
        """Return a likelihood of the whole range with the noise held, and its ``k x p`` optima."""

    def most_informative(self, focus: Focus, theta: Array, count: int, running: Array) -> Array:
        """Return the runs among ``g x p`` parameters that would teach the `overview` most."""
        return most_informative(self.surrogate, focus, theta, count, running)

    def revise(self, *, accurate: Callable[[], bool]) -> bool:
        """Make any costly choice again if that is due. Say whether the optima have changed."""
        return False

    def errand(self, left: int, reserve: Callable[[], int]) -> Errand | None:
        """Return any steps that it wants, of the runs that are ``left`` beyond a ``reserve``."""
        return None

    def explore(self, theta: Array) -> None:
        """Take note of ``g x p`` parameters that the search for other modes is about to run."""
        self.searches += len(theta)

    def suspect(self) -> bool:
        """Hear that the residuals are correlated. Say whether that calls for a new search."""
        return False

    def lost(self) -> bool:
        """Say whether the best fit may be a false one, so that the search must try new starts."""
        return False

    def unfinished(self, *, nearly: bool = False) -> bool:
        """Say whether the best fit is a long way from its optimum, or not even ``nearly`` there."""
        return False

    def legible(self, *, accurate: Callable[[], bool]) -> bool:
        """Say whether the residuals are the measurements' own, and worth reading for the noise."""
        return True

    def known(self, theta: Array) -> Array:
        """Return the mask of the ``g x p`` values that it knows better than `overview` does."""
        return np.zeros(len(theta), dtype=bool)
