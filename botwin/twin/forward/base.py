"""What a twin needs of a forward model, beyond the filter's use of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.calibration.design.choice import planner_for
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.target import PosteriorTarget
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.errors import BotwinWarning
from botwin.filtering.batch import Batch
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.settings import ASSUMED_NOISE
from botwin.filtering.tracker import Tracker
from botwin.interfaces import Prediction
from botwin.problem.ranges import Array
from botwin.storage.records import Record
from botwin.twin.calibrating import CalibratingContext


class TwinModel(ABC):
    """A `ForwardModel` of batches, which spends a twin's runs.

    Attributes:
        warnings: Those of this step's runs.
        shift: The covariance that its error gives the estimate.
    """

    def __init__(self, context: CalibratingContext) -> None:
        self._context, self._space = context, context.surrogate.problem.parameters
        self.warnings: list[BotwinWarning] = []
        self.shift: Array | float = 0.0

    @abstractmethod
    def predict(self, rows: Batch, theta: Array) -> Prediction:
        """Return a batch's outputs at ``g x p`` parameters."""

    @abstractmethod
    def learn(self, rows: Sequence[Batch], theta: Array) -> bool:
        """Run the simulator for some batches at ``g x p`` parameters, the likeliest last."""

    @abstractmethod
    def calibrate(
        self, batches: Sequence[Batch], start: Array | None, *, stated: bool
    ) -> tuple[list[Array], Array]:
        """Search the whole range for the parameters that fit some batches.

        Args:
            batches: The batches.
            start: Where to begin, unless this is the first calibration.
            stated: Whether their noise is known to be as stated.

        Returns:
            The optima, the best first, and the ``m`` sizes of the outputs' changes over the ranges.
        """

    @abstractmethod
    def follow(self, tracker: Tracker, posterior: MixturePosterior, since: int | None) -> bool:
        """Make the runs that a posterior needs, and say whether there were any.

        ``since`` is the onset of a change that is being looked into.
        """

    @abstractmethod
    def renew(self) -> None:
        """Start a new budget, unless this step already has."""

    def brought_up_to_date(self, batches: Sequence[Batch]) -> list[Batch]:
        """Return some batches with whatever this step's runs have shown of them."""
        return list(batches)

    @abstractmethod
    def record(self) -> Record:
        """Return what is saved of it."""

    @abstractmethod
    def resume(self, record: Record) -> None:
        """Take up a `record`."""


def calibration_planner(
    context: CalibratingContext,
    batches: Sequence[Batch],
    X: Array,
    start: Array | None,
    *,
    stated: bool,
) -> Planner[PosteriorTarget]:
    """Return the planner that `calibrate` would use for some batches, whose inputs are ``X``."""
    surrogate, options = context.surrogate, context.options
    Y, sizes, side = (np.vstack([getattr(e, k) for e in batches]) for k in ("Y", "size", "side"))
    observed = ObservationModel(X, Y, sizes, side=side if side.any() else 0.0)
    measured = ~np.isnan(Y).all(0)
    blind = observed.unable_to_show_noise(surrogate.problem.parameters.dim) & measured
    if stated:
        observed = replace(observed, known=True)
    elif blind.any():
        largest = np.nan_to_num(np.fmax.reduce(abs(Y / sizes)))
        observed = replace(observed, least_noise=ASSUMED_NOISE * largest * blind)
    options = replace(
        options,
        start=options.start if start is None else start,
        discrepancy=False,
        choosing_noise=context.robust and bool(measured.all()),
        lasting=True,
    )
    return planner_for(surrogate, observed.with_counts(measured & context.counted), options)
