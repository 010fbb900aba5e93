"""Whether new parameter values explain a change."""

from dataclasses import dataclass, replace

import numpy as np

from botwin.calibration.inference.observations.model import ObservationModel
from botwin.errors import UnexplainedChangeWarning
from botwin.monitoring.history import ResidualHistory
from botwin.monitoring.noise import DOF
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate

_DECISIVE = 3.0  # nats by which one account of a change has to beat another


@dataclass(frozen=True)
class Verdict:
    """What a change amounts to.

    Attributes:
        moved: Whether the readings support new parameters.
        symptom: What no parameters reproduce, in words. Empty if they explain the change.
        offset: Whether the old parameters and an offset on the readings account for all of it.
    """

    moved: bool
    symptom: str = ""
    offset: bool = False

    def warning(self) -> UnexplainedChangeWarning:
        """Tell the user of the symptom."""
        return UnexplainedChangeWarning(
            f"No parameter value explains the change: {self.symptom}. Check the sensors, the "
            "parameters' ranges, and what the simulator leaves out. No more runs are spent on it."
        )


@dataclass(frozen=True)
class Change:
    """How things stood before an alarm.

    Attributes:
        theta: The parameters.
        history: The residuals, with their noise models.
    """

    theta: Array
    history: ResidualHistory

    def judge(
        self, surrogate: Surrogate, observed: ObservationModel, theta: Array, relative: Array
    ) -> Verdict:
        """Weigh ``theta``, the best fit to the measurements since, as the reason for the change.

        It fails if it leaves over half of the extra misfit, beyond what chance would, or if the old
        parameters with an offset on the readings fit decisively better. The parameters may have
        moved even so: that is asked with an offset allowed to both the old and the new. The noise
        of each reading is ``relative`` times that which the detector has learned.
        """
        slices, names = surrogate.slices(observed.X), surrogate.problem.outputs
        means = slices.mean(np.array([self.theta, theta]))
        centre, scale = self.history.at(np.hstack([observed.X, means[0]]))
        known = ~np.isnan(scale).any(0) & observed.seen.any(0)
        size = np.where(known, np.hypot(centre, scale) * relative, slices.spread)
        observed = replace(observed, shape=size, prior_sample_size=1.0, dof=DOF)
        old, new = observed.residuals(means)
        accounts = np.array(
            [old, new, *((r - _median(observed, r)) * observed.seen for r in (old, new))]
        )
        before, after, with_offset, _ = observed.level(accounts, slices.spread)[:, 0] ** 2
        _, new_cost, *offset_costs = observed.cost(accounts, slices.spread) / observed.inflation

        chance = 1 + 4 * np.sqrt(2 * observed.inflation / observed.seen.sum(0).clip(1))
        misfit = known & (after > chance) & (after - 1 > 0.5 * (before - 1))
        offset = _median(observed, old)
        shift = (
            known * abs(offset - _median(observed, np.nan_to_num(centre))) / np.median(size, axis=0)
        )
        moved = bool(offset_costs[0] - offset_costs[1] > _DECISIVE)
        if new_cost - offset_costs[0] > _DECISIVE and shift.max() > 0.25:
            j = int(shift.argmax())
            symptom = f"the readings of {names[j]!r} are off by about {offset[j]:+.3g}"
            return Verdict(moved, symptom, offset=bool((with_offset <= chance).all()))
        if misfit.any():
            j = int(np.argmax(misfit * after))
            times = np.sqrt(after[j])
            return Verdict(
                moved, f"the best fit misses {names[j]!r} by {times:.1f} times as much as before"
            )
        return Verdict(moved=True)


def _median(observed: ObservationModel, values: Array) -> Array:
    """Return each output's median over the readings that are present."""
    columns = zip(values.T, observed.seen.T, strict=True)
    return np.array([np.median(column[seen]) if seen.any() else 0.0 for column, seen in columns])
