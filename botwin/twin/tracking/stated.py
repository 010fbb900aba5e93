"""What the user says of a twin's readings, turned into what its detector and its fits take."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from botwin.calibration.inference.noise_checks import contradicted
from botwin.errors import BotwinWarning
from botwin.monitoring.history import ResidualHistory
from botwin.noise import settings
from botwin.problem.ranges import Array

T_SCALE = 0.83  # of the detector's Student t, when it is fitted to standard Gaussian noise
_SURE = 3.3  # standard errors of the learned level: chance gives that once in 1,000


class StatedNoise:
    """Standard deviations that come with the readings. They hold until the residuals deny them.

    Attributes:
        understated: Whether they have, so that only their proportions are used.
    """

    def __init__(self) -> None:
        self._reference: Array | None = None  # the typical ones, to which the detector is scaled
        self.understated = False

    def meet(self, sd: Array | None) -> None:
        """Take the first ``n x m`` that come as typical."""
        if sd is not None:
            known = np.median(sd, axis=0) if self._reference is None else self._reference
            self._reference = np.where(np.isnan(known), np.median(sd, axis=0), known)

    def relative(self, sd: Array | None) -> Array:
        """Return their sizes over the typical ones, and 1 where there is none."""
        if sd is None or self._reference is None:
            return np.ones(1)
        return np.nan_to_num(sd / self._reference, nan=1.0)

    def hold(self, sd: Array, seen: Array) -> bool:
        """Say whether they are the noise of all these readings."""
        return not self.understated and not np.isnan(sd[seen]).any()

    def check(self, history: ResidualHistory, names: Sequence[str]) -> Iterator[BotwinWarning]:
        """Compare them with the scatter that the detector has learned."""
        if self._reference is None:
            return
        learned = np.sqrt(np.mean(history.size(history.inputs[history.current]) ** 2, axis=0))
        ratios = learned / T_SCALE / self._reference
        errors = np.sqrt(history.summary("level_variance") * history.persistence)
        beyond = (ratios > settings.UNDERSTATED) | (ratios < 1 / settings.OVERSTATED)
        denied = beyond & (abs(np.log(ratios)) > _SURE * errors) & (ratios > settings.NOISELESS)
        self.understated = bool((denied & (ratios > 1)).any())
        for j in np.flatnonzero(denied).tolist():
            yield contradicted(names[j], float(ratios[j]), adopted=True)


def imputed(residuals: Array, side: Array | None, scale: Array, seed: Sequence[int]) -> Array:
    """Replace the residuals of limits by draws from beyond them, which leaves the noise as it is.

    ``scale`` is that of the detector's Student t.
    """
    if side is None or not side.any():
        return residuals
    shares, sd = np.random.default_rng(seed).uniform(1e-9, 1, side.shape), scale / T_SCALE
    draws = -side * sd * ndtri_exp(np.log(shares) + log_ndtr(-side * residuals / sd))
    return np.where(side == 0, residuals, draws)
