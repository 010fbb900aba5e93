"""The forward model of a twin whose emulator came from its fleet, and has been tested there."""

from collections.abc import Sequence

import numpy as np

from botwin.calibration.design.verification import Trial, Verification
from botwin.calibration.inference.approximation import prediction_error
from botwin.calibration.inference.estimate import estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.filtering.batch import Batch
from botwin.filtering.model import Start
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.storage.records import Record
from botwin.surrogate.domain import Domain
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.forward import settings
from botwin.twin.forward.emulated import Emulated


class Inherited(Emulated):
    """Makes no run for what the fleet's runs have already shown.

    Args:
        context: The settings.
        start: The fleet's population and noise.
        trials: The emulator's record there, as pairs of a squared error and what it had stated.
    """

    def __init__(
        self, context: CalibratingContext, start: Start, trials: Sequence[Sequence[float]]
    ) -> None:
        super().__init__(context)
        self._start = start
        self._verification = Verification(0, [Trial(error, stated) for error, stated in trials])

    def record(self) -> Record:
        """As for `Emulated`. The budget counts back from the last run, as others may add theirs."""
        record = super().record()
        if self._first_run is not None:
            record["first_run"] = self._first_run - len(self._surrogate.runs)
        return record

    def resume(self, record: Record) -> None:
        """Take up a `record`."""
        super().resume(record)
        if self._first_run is not None:
            self._first_run += len(self._surrogate.runs)

    def calibrate(
        self, batches: Sequence[Batch], start: Array | None, *, stated: bool
    ) -> tuple[list[Array], Array]:
        """Fit the first readings on the emulator alone, if it is accurate where they fit."""
        if (
            start is None
            and self._surrogate.can_predict
            and (found := self._fitted(batches, stated))
        ):
            return found
        return super().calibrate(batches, start, stated=stated)

    @serial_blas()
    def _fitted(self, batches: Sequence[Batch], stated: bool) -> tuple[list[Array], Array] | None:
        X, Y, size = (np.vstack([getattr(e, k) for e in batches]) for k in ("X", "Y", "size"))
        noise = size if stated else np.where(np.isnan(self._start.noise), size, self._start.noise)
        observed = ObservationModel(X, Y, noise, known=True)
        slices = self._surrogate.slices(X)
        allowed = Domain(self._surrogate).allows
        fit = estimate(
            slices, observed, self._space, starts=[self._start.mean], searches=0, allowed=allowed
        )
        inflation = self._verification.inflation(settings.LEAST_INFLATION)
        accurate = prediction_error(slices, observed, fit) * inflation**0.5 <= settings.AIM[1]
        misfit = np.median(abs(fit.residuals / fit.scale)[observed.seen])
        return ([fit.theta], slices.spread) if accurate and misfit <= settings.FITS else None

    def _is_untested(self, now: Array) -> bool:
        """Say whether the twin has moved away from every run, whichever unit that was for."""
        moves = self._space.difference(self._surrogate.parameters, now[0]) / self._space.widths
        return super()._is_untested(now) and bool(abs(moves).max(1).min() > settings.FARTHER)
