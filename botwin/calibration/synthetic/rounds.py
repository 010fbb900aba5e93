"""The design for a synthetic likelihood: rounds of runs at draws of a tempered posterior.

One run of a random simulator teaches little, so the likelihood is fitted again only after a round
of them, as in sequential neural likelihood (Papamakarios, Sterratt and Murray, 2019). A round's
points are draws of the posterior as it would be with far less data. That puts them where the
emulator is needed, and spreads them enough to show its slopes. Where an earlier point would teach
nearly as much as the draw, it is replicated instead, which costs the emulator nothing.

Each round is predicted before it is learned from. The rule for stopping is that of every design:
the emulator's error is small beside the posterior's own width, and the last runs have borne it out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.space_filling import starts
from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.evidence import Evidence
from botwin.calibration.synthetic.misfit import explained
from botwin.calibration.synthetic.realisations import Realisations
from botwin.calibration.synthetic.region import Region
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.calibration.synthetic.wave import Wave, fewest_runs
from botwin.errors import SettingError
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import latin_hypercube, made_valid
from botwin.simulation.loop import require_successes
from botwin.simulation.runs import Point
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate

_WILD = 4.0  # standard deviations, beyond which a fresh run counts for no more in the check


@dataclass(frozen=True)
class Round:
    """Where the design stands after a fit.

    Attributes:
        runs: How many runs there had been.
        wave: The fit.
        tempered: ``g x p`` draws of the tempered posterior.
        fresh: How many of the runs the fit before was tested on.
        variance_ratio: The variance of its errors there, over what it had stated.
    """

    runs: int
    wave: Wave
    tempered: Array
    fresh: int
    variance_ratio: float

    @property
    def region(self) -> Region:
        """That of the next wave."""
        return Region.around(self.wave.likelihood.region.space, self.tempered)

    @property
    def settled(self) -> bool:
        """Whether that is much as its own was."""
        return self.wave.likelihood.region.change_to(self.region) < settings.UNSETTLED

    @property
    def passed(self) -> bool:
        """Whether there has been a check on fresh runs, which did not fail."""
        return self.fresh >= settings.ROUND // 2 and self.variance_ratio < settings.OVERCONFIDENT


class RoundPlanner:
    """Chooses the runs of a calibration whose system is random as its simulator is.

    Args:
        surrogate: Holds the runs.
        data: The measurements.
        options: The budget, the seed and the size of the first round.
        aim: The emulator's error at which to stop.

    Attributes:
        limit: The number of runs at which the budget ends.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        data: Realisations,
        options: DesignOptions,
        aim: float = settings.AIM,
    ) -> None:
        self.surrogate, self.options, self._aim = surrogate, options, aim
        self.evidence = Evidence(surrogate, data, options.seed)
        self.limit = len(surrogate.runs) + options.budget
        self._space = surrogate.problem.parameters
        self._round: Round | None = None
        self._queue = np.empty((0, surrogate.problem.space.dim))
        self._filled_at: int | None = None  # the count of runs that leaves no gap, or else 0

    def untried(self, reach: float) -> Array:
        """Return the points of a first round that no run is near.

        Args:
            reach: How near, over the usual distance between those points.
        """
        count, q = fewest_runs(self.surrogate.problem.space.dim), self.evidence.inputs
        points = self._first(count, np.random.default_rng([self.options.seed, 1, 0]))
        whole = Region.whole(self._space)
        probes = whole.offsets(points[:, q:])
        usual = np.median(KDTree(probes).query(probes, k=2)[0][:, 1])
        distances = KDTree(whole.offsets(self.surrogate.parameters)).query(probes)[0]
        return np.asarray(points[distances > reach * usual])

    @serial_blas()
    def satisfied(self) -> bool:
        """Say whether to stop before the budget is spent."""
        self._catch_up()
        last = self._round
        if last is None or not self.options.stop_early:
            return False
        return last.settled and last.passed and last.wave.likelihood.error() <= self._aim

    @serial_blas()
    def propose(self, count: int, pending: Sequence[Point]) -> list[dict[str, float]]:
        """Choose ``count`` points, given those that are still running."""
        self._catch_up()
        asked = len(self.surrogate.runs) + len(pending)
        if len(self._queue) < count:
            rng = np.random.default_rng([self.options.seed, 1, asked])
            wanted = max(self._due - asked, count) - len(self._queue)
            more = self._first(wanted, rng) if self._round is None else self._later(wanted, rng)
            self._queue = np.vstack([self._queue, more])
        points, self._queue = self._queue[:count], self._queue[count:]
        return [self.surrogate.problem.space.point(row) for row in points]

    @serial_blas()
    def latest(self) -> Round:
        """Return the fit to all the runs so far. It does not change what is run next."""
        self._catch_up()
        if self._round is not None and self._round.runs == len(self.surrogate.runs):
            return self._round
        self.evidence.update()
        least = _least_sites(self.surrogate.problem.space.dim)
        require_successes(self.surrogate.runs, least)
        if (sites := len(np.unique(self.evidence.points, axis=0))) < least:
            raise SettingError(f"An estimate needs runs at {least} points, and has only {sites}.")
        return self._advanced(self._round, len(self.surrogate.runs))

    @property
    def _due(self) -> int:
        """The number of runs at which the present round ends."""
        if self._round is None:
            first = self.options.space_filling or fewest_runs(self.surrogate.problem.space.dim)
            first = min(first, self.limit - min(settings.ROUND, self.options.budget // 3))
            return max(first, self._filled_at or 0)
        runs = self._round.runs
        due = max(runs + settings.ROUND, round(settings.GROWTH * runs))
        return self.limit if runs < self.limit < due + settings.ROUND // 2 else due

    def _catch_up(self) -> None:
        """Fit again if a round has ended. The last of many runs at once are a round too."""
        count = len(self.surrogate.runs)
        if self._filled_at is None:  # Earlier runs may all be from one corner, or narrower ranges.
            if count:
                self._queue = self.untried(1.0)[: max(self.limit - count, 0)]
            self._filled_at = count + len(self._queue) if len(self._queue) else 0
        if count < self._due:
            return
        self.evidence.update()
        sites = len(np.unique(self.evidence.points, axis=0))
        if sites < _least_sites(self.surrogate.problem.space.dim):
            return
        # Runs that have just filled gaps cannot be kept back for a check, since a fit needs them.
        filled = self._round is None and self._filled_at
        many = count - self._due > max(settings.ROUND, self.options.batch_size)
        for _ in range(settings.PASSES if many and not filled else 0):
            self._round = self._advanced(self._round, count - settings.ROUND)
            if self._round.settled:
                break
        self._round, self._queue = self._advanced(self._round, count), self._queue[:0]

    def _advanced(self, last: Round | None, runs: int) -> Round:
        """Test the last fit on the runs that have come since, up to so many, and fit to them."""
        evidence, seed = self.evidence.up_to(runs), [self.options.seed, 10, runs]
        region, draws, scores = Region.whole(self._space), evidence.theta, np.empty((0, 0))
        if last is not None:
            region, draws = last.region, last.wave.likelihood.draws
            scores = last.wave.tested_on(evidence, np.flatnonzero(evidence.numbers >= last.runs))
        domain = Domain(self.surrogate)

        def fit(excess: Array) -> Wave:
            wave = Wave.fitted(evidence, region, draws, excess)
            return wave.sampled(domain, np.random.default_rng(seed))

        wave = explained(evidence, fit)

        heat = settings.HEAT * len(evidence.data)
        density = SyntheticDensity(wave.likelihood, domain, heat)
        tempered = density.draws(np.random.default_rng([*seed, 1]))
        ratio = float(np.mean(scores.clip(-_WILD, _WILD) ** 2)) if scores.size else 1.0
        fresh = len(scores) if wave.likelihood.emulator is not None else runs
        if last is not None and fresh < settings.ROUND // 2:  # too few to overrule the last check
            fresh, ratio = last.fresh, last.variance_ratio
        return Round(runs, wave, tempered, fresh, ratio)

    def _first(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Latin hypercube of the prior, at measured inputs."""
        theta = self._space.from_prior(latin_hypercube(count, self._space.dim, rng))
        if not self.surrogate.runs:
            for start in starts(self._space, self.options):
                theta[0] = start
        return np.hstack([self._inputs(count, rng), made_valid(self._space, theta, rng)])

    def _later(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws, or earlier points that can stand for them.

        The mean must be known the better, the more realisations there are. So then up to half of
        the draws are of the posterior itself.
        """
        assert self._round is not None
        wave, share = self._round.wave, (1 - 1 / len(self.evidence.data)) / 2
        tempered, posterior = (
            np.resize(rng.permutation(each), (count, self._space.dim))
            for each in (self._round.tempered, wave.likelihood.draws)
        )
        theta = np.where(rng.random((count, 1)) < share, posterior, tempered)
        points = np.hstack([self._inputs(count, rng), theta])
        if wave.likelihood.emulator is None:
            return points
        sites = np.unique(self.evidence.points[wave.inside], axis=0)
        sites = sites[self._round.region.contains(sites[:, self.evidence.inputs :])]
        return _with_replicates(wave, points, sites)

    def _inputs(self, count: int, rng: np.random.Generator) -> Array:
        X = self.evidence.data.X
        return X[np.resize(rng.permutation(len(X)), count)]


def _least_sites(dimensions: int) -> int:
    """Return the fewest distinct points that any fit can be made to."""
    return 2 * dimensions + 4


def _with_replicates(wave: Wave, points: Array, sites: Array) -> Array:
    """Replace each point by the site that would teach most about it, if that is enough.

    What a run at one point teaches of the mean at another is in proportion to the square of their
    correlation under the emulator. Once that is full, every run is a replicate.
    """
    if not len(sites):
        return points
    mean, new, old = wave.likelihood.model.mean, *map(wave.likelihood.sites, (points, sites))
    variances = mean.marginal_variance(new).T.unsqueeze(-1) * mean.marginal_variance(
        old
    ).T.unsqueeze(1)
    shares, best = (mean.covariance(new, old).square() / (variances + 1e-300)).amin(0).max(1)
    room = max(settings.MOST_SITES - len(sites), 0)
    novel = (shares < settings.ALIKE) & (shares.argsort().argsort() < room)
    return np.where(novel.cpu().numpy()[:, None], points, sites[best.cpu().numpy()])
