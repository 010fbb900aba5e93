"""What a set of runs says about where a function meets its target."""

from functools import cached_property

import numpy as np

from botwin.models import Emulator
from botwin.problem.ranges import Array
from botwin.roots.bracket import Bracket, tightest
from botwin.sampling.points import normal_sobol, sobol
from botwin.surrogate.surrogate import Surrogate

_SURE = 2.5  # standard deviations from the target at which a noisy run's sign is sure
_GRID = np.linspace(0, 1, 65)


class Survey:
    """The bracket, the model to search it with, and the best guess at the root.

    Args:
        surrogate: Runs of one output, at least one of them successful.
        target: The value that is sought.
        local: Inside a bracket, model only the nearest runs. A stationary GP of all of them cannot
            be both as smooth as a plateau and as sharp as the cliff between two.

    Attributes:
        X: The ``n x d`` successful points, in the unit cube.
        gaps: Their values less the target: with noise, as the emulator smooths them.
        bracket: The tightest one, if there is any.
    """

    def __init__(self, surrogate: Surrogate, target: float, *, local: bool) -> None:
        self._surrogate, self._target, self._space = surrogate, target, surrogate.problem.space
        runs, self._noisy = surrogate.successes, surrogate.problem.stochastic
        self.X = surrogate.cube([run.point for run in runs])
        self.gaps = np.array([run.outputs for run in runs])[:, 0] - target
        self._local, margin = False, np.zeros(len(runs))
        if self._noisy and len(runs) > 1:
            self.gaps, margin = self.predict(self.X)
        self.bracket = tightest(self._space, self.X, self.gaps, _SURE * margin)
        self._local = local and self.bracket is not None and not self._noisy

    @property
    def best(self) -> int:
        """The run that came nearest."""
        return int(abs(self.gaps).argmin())

    @property
    def best_f(self) -> float:
        """Its value."""
        return float(self._target + self.gaps[self.best])

    @cached_property
    def model(self) -> Emulator:
        """An emulator of the function, whose points are those of `to_model`."""
        if not self._local:
            return self._surrogate.emulator
        Z, tensor = self.to_model(self.X), self._surrogate.tensor
        near = np.argsort((Z**2).sum(1), kind="stable")[: 2 * self._space.dim + 3]
        reach = abs(Z[near]).max() * np.ones(self._space.dim)
        values = self._target + self.gaps[near]
        return Emulator(tensor(Z[near]), values, bounds=[-reach, reach], kernel="matern52").fit()

    def to_model(self, X: Array) -> Array:
        """Map points of the cube to the model's: a local one measures from the bracket's centre."""
        return self._space.difference(X, self._centre) if self._local else self._space.confine(X)

    def from_model(self, Z: Array) -> Array:
        """Undo `to_model`."""
        return self._space.confine(Z + self._centre) if self._local else Z

    def predict(self, X: Array) -> tuple[Array, Array]:
        """Return the mean less the target, and the standard deviation, at ``k x d`` points."""
        model = self.model if self._local else self._surrogate.emulator
        mean, variance = model.factorisation.predict(self._surrogate.tensor(self.to_model(X)))
        return mean[:, 0].cpu().numpy() - self._target, variance[:, 0].sqrt().cpu().numpy()

    @cached_property
    def crossing(self) -> Bracket | None:
        """The bracket, or else one whose signs are likely but not sure."""
        return self.bracket or tightest(self._space, self.X, self.gaps)

    @cached_property
    def share(self) -> float:
        """How far along the `crossing` the model's mean meets the target."""
        assert self.crossing is not None
        low, high = 0.0, 1.0
        for _ in range(2):
            shares = low + (high - low) * _GRID
            gaps = self.predict(self.crossing.along(shares))[0]
            i = int(np.argmax(gaps > 0)) if (gaps > 0).any() else len(gaps) - 1
            i = max(i, 1)
            low, high = shares[i - 1 : i + 1]
        fall = gaps[i - 1] - gaps[i]
        return float(low + (high - low) * np.clip(gaps[i - 1] / fall if fall else 0.5, 0, 1))

    @cached_property
    def root(self) -> Array:
        """The best guess at the root. Without a change of sign, the nearest approach."""
        if not self.gaps[self.best] or np.ptp(self.gaps) == 0:
            return self.X[self.best]
        if self.crossing is not None:
            return self._space.confine(self.crossing.along(np.array([self.share]))[0])
        point, draws = self.X[self.best], normal_sobol(64, self._space.dim)
        for reach in (0.1, 0.01, 0.001):
            points = self._space.confine(np.vstack([point, point + reach * draws]))
            gaps, sd = self.predict(points)
            point = points[(abs(gaps) + sd).argmin()]  # believing no dip that the runs do not show
        return point

    @property
    def stalled(self) -> bool:
        """Whether the last run neither shrank the bracket much nor came much nearer."""
        before = tightest(self._space, self.X[:-1], self.gaps[:-1])
        if not self._local or self.bracket is None or before is None:
            return False
        nearer = abs(self.gaps[-1]) < 0.3 * abs(self.gaps[:-1]).min()
        return not nearer and self.bracket.length > 0.6 * before.length

    @property
    def jumps(self) -> bool:
        """Whether the bracket has shrunk manyfold with no fall in the values at its ends."""
        if self.bracket is None or self._noisy:
            return False
        for count in range(len(self.gaps) - 1, 1, -1):
            earlier = tightest(self._space, self.X[:count], self.gaps[:count])
            if earlier is not None and earlier.length >= 16 * self.bracket.length:
                return self.bracket.rise > 0.9 * earlier.rise
        return False

    def converged(self, tolerance: float) -> bool:
        """Say whether more runs could move the answer by no more than ``tolerance``."""
        if self._noisy:
            return False
        if not self.gaps[self.best] or (self.bracket and self.bracket.length <= tolerance):
            return True
        distances = abs(self._space.difference(self.X, self.X[self.best])).max(1)
        distances[distances == 0] = np.inf
        other = int(distances.argmin())
        close = distances[other] < 3 * np.sqrt(tolerance)
        if self.bracket is None:
            return bool(close and self._ruled_out(tolerance))
        # A secant through two close runs gives the distance that is left.
        slope = abs(self.gaps[other] - self.gaps[self.best]) / distances[other]
        return bool(close and abs(self.gaps[self.best]) < tolerance * slope)

    def _ruled_out(self, tolerance: float) -> bool:
        """Say whether no point of the range could come appreciably nearer than the best run."""
        gaps, sd = self.predict(np.vstack([self.root, sobol(256, self._space.dim)]))
        slack = tolerance * np.ptp(self.gaps)
        return bool((abs(gaps) - 2 * sd).min() > abs(self.gaps[self.best]) - slack)

    @property
    def _centre(self) -> Array:
        assert self.bracket is not None
        return self.bracket.start + self.bracket.step / 2
