"""The emulator's record on runs within a target, each predicted before it was learned from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from botwin.calibration.design import settings
from botwin.problem.ranges import Array
from botwin.surrogate.surrogate import Surrogate


@dataclass(frozen=True)
class Trial:
    """One such run.

    Attributes:
        error: The square of the emulator's error.
        stated: What the emulator expected that square to be.
        at_estimate: Whether it was at the estimate.
    """

    error: float
    stated: float
    at_estimate: bool = False

    @classmethod
    def of(cls, surrogate: Surrogate, index: int, noise: Array, at_estimate: bool = False) -> Self:
        """Compare a run with its prediction, over the ``m`` variances of the outputs' noise."""
        error, stated = (float(np.sum(each / noise)) for each in surrogate.errors_of(index))
        return cls(error, stated, at_estimate)


class Verification:
    """Keeps the trials, and knows which of them are the very latest runs.

    Args:
        fewest: The trials that there must have been in all. With 0, no check is asked for.
        trials: Earlier ones.

    Attributes:
        trials: All of them, in order.
    """

    def __init__(self, fewest: int, trials: Sequence[Trial] = ()) -> None:
        self._fewest = fewest
        self.trials = list(trials)
        self._streak = 0

    def add(self, trial: Trial | None) -> None:
        """Note a successful run. None is one that lay outside the target."""
        if trial is None:
            self._streak = 0
        else:
            self._streak += 1
            self.trials.append(trial)

    def forget(self) -> None:
        """Drop the trials, as the target has moved away from them."""
        self.trials, self._streak = [], 0

    @property
    def latest(self) -> list[Trial]:
        """The trials since the last run that was none, as far as they are believed."""
        return self.trials[len(self.trials) - min(self._streak, settings.RECORD) :]

    @property
    def at_estimate(self) -> bool:
        """Whether one of them was at the estimate."""
        return any(each.at_estimate for each in self.latest)

    @property
    def lacking(self) -> int:
        """How many more runs it takes to complete the check."""
        if not self._fewest:
            return 0
        draws = settings.CHECKS - 1 - sum(not each.at_estimate for each in self.latest)
        return max(max(draws, 0) + (not self.at_estimate), self._fewest - len(self.trials))

    def is_due(self, left: int, count: int) -> bool:
        """Say whether the next ``count`` runs must go to the check, as only so many are left."""
        return self._fewest > 0 and left <= max(count, settings.CHECKS, self.lacking)

    @property
    def variance_ratio(self) -> float | None:
        """The latest errors' variance over what was stated, or None if there has been no trial."""
        if not (recent := self.trials[-settings.RECORD :]):
            return None
        return sum(each.error for each in recent) / (sum(each.stated for each in recent) + 1e-300)

    def inflation(self, least: float) -> float:
        """Return the factor on the stated variance that the trials call for: ``least`` or more."""
        ratio = self.variance_ratio
        return 1.0 if ratio is None else float(np.clip(ratio, least, settings.MOST_INFLATION))


class Examinee(Protocol):
    """What new runs are tested against, and then taught to."""

    verification: Verification

    def wild(self, first: int) -> set[int]:
        """Return the indices of the runs that are too far out to be emulated."""

    def trial(self, index: int) -> Trial | None:
        """Compare a new run with its prediction, if it lies within the target."""

    def learn(self, first: int) -> None:
        """Learn from the runs that begin at this index."""


def examine(surrogate: Surrogate, examinee: Examinee, first: int) -> None:
    """Score the emulator on the runs from ``first`` on, before it learns from them."""
    wild = examinee.wild(first)
    for index in range(first, len(surrogate.runs)):
        if surrogate.runs[index].outputs and index not in wild:
            examinee.verification.add(examinee.trial(index))
    surrogate.set_aside(wild)
    examinee.learn(first)
