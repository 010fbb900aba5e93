"""One fit of the synthetic likelihood, to the runs within a region.

As in history matching, each wave has an emulator of its own, and a smaller region than the last.
Runs are chosen for it by their parameters alone, which leaves their distribution as it was.

Summaries that are linear in the statistics can take one value at parameters that are far apart. So
the posterior is sought only around the runs that are nearest the data in all the statistics, as in
the rejection step of ABC.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.evidence import Evidence
from botwin.calibration.synthetic.likelihood import SyntheticLikelihood
from botwin.calibration.synthetic.regimes import Hurdle, Split
from botwin.calibration.synthetic.region import Region
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.calibration.synthetic.summaries import PowerTransform, Summariser
from botwin.models.gp.heteroscedastic import HeteroscedasticEmulator
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, farthest_first
from botwin.surrogate.domain import Domain

_COMPARED = 32  # realisations, at most, to which a run's distance is measured


@dataclass(frozen=True)
class Wave:
    """A likelihood, with what it was made from.

    Attributes:
        likelihood: The likelihood.
        inside: The rows of the `Evidence` that are within its region.
        emulated: Those that are of the data's regime too.
        split: What tells the regimes apart, if there are two.
        summariser: What makes the summaries.
        statistics: The emulated runs' ``n x f`` statistics.
        summaries: Their ``n x s`` summaries.
        measured: The ``r x f`` statistics of the realisations of that regime.
        excess: The ``m`` standard deviations of the noise that was added to the runs.
    """

    likelihood: SyntheticLikelihood
    inside: Array
    emulated: Array
    split: Split | None
    summariser: Summariser
    statistics: Array
    summaries: Array
    measured: Array
    excess: Array

    @classmethod
    def fitted(cls, evidence: Evidence, region: Region, draws: Array, excess: Array) -> Self:
        """Fit to the runs in a region, which grows if it has too few.

        Args:
            evidence: The data and the runs.
            region: The region.
            draws: ``g x p`` parameters that stand for the posterior so far.
            excess: As for the attribute.
        """
        q, X, measured = evidence.inputs, evidence.data.X, evidence.measured
        fewest = fewest_runs(evidence.points.shape[1])
        region = region.holding(np.unique(evidence.points, axis=0)[:, q:], fewest)
        inside = _thinned(evidence.points, np.flatnonzero(region.contains(evidence.theta)))
        theta, statistics = evidence.theta[inside], evidence.statistics(inside, excess)
        points = np.hstack([evidence.points[inside, :q], region.offsets(theta)])

        split, hurdle, emulated, near = None, None, inside, theta
        if not q:
            transform = PowerTransform.fitted(statistics, points)
            near = _nearest(theta, transform(statistics), transform(measured), fewest)
            split = Split.found(transform, statistics, points, measured)
        if split is not None and len(np.unique(theta[split(statistics)], axis=0)) < fewest // 2:
            split = None
        if split is not None:
            own, of_data = split(statistics), split(measured)
            hurdle = Hurdle.fitted(points, own, of_data)
            emulated, points, statistics = inside[own], points[own], statistics[own]
            X, measured = X[of_data], measured[of_data]

        summariser, summaries = Summariser.fitted(statistics, points, inputs=q)
        observed, emulator = summariser(measured), None
        if q:
            observed[np.isnan(measured[:, summariser.transform.varying])] = np.nan
        if summaries.size:
            low, high = points.min(0), points.max(0)
            low[:q], high[:q] = 0.0, 1.0
            tensor, bounds = evidence.surrogate.tensor, np.array([low, high])
            emulator = HeteroscedasticEmulator(tensor(points), summaries, bounds=bounds).fit()

        support = Region.around(region.space, near)
        support = replace(support, radius=settings.REACH * support.radius)
        varying = statistics[:, summariser.transform.varying]
        groups = np.hsplit(varying, varying.shape[1]) if q and varying.size else [varying]
        held = np.resize([_has_atom(each) for each in groups], observed.shape[1])
        parts = X, observed, held, hurdle, draws
        likelihood = SyntheticLikelihood(emulator, region, support, *parts)
        made = split, summariser, statistics, summaries, measured, excess
        return cls(likelihood, inside, emulated, *made)

    def sampled(self, domain: Domain, rng: np.random.Generator) -> Self:
        """Return it with draws of its own posterior."""
        draws = SyntheticDensity(self.likelihood, domain).draws(rng)
        return replace(self, likelihood=replace(self.likelihood, draws=draws))

    def tested_on(self, evidence: Evidence, rows: Array) -> Array:
        """Return the ``n x s`` `scores` of those of some new runs that it should predict."""
        rows = rows[self.likelihood.region.contains(evidence.theta[rows])]
        if self.likelihood.emulator is None or not len(rows):
            return np.empty((0, 0))
        statistics = evidence.statistics(rows, self.excess)
        own = slice(None) if self.split is None else self.split(statistics)
        return self.likelihood.scores(evidence.points[rows][own], self.summariser(statistics[own]))


def fewest_runs(dimensions: int) -> int:
    """Return how many runs at distinct points a wave should have."""
    return max(settings.FIRST, settings.PER_DIMENSION * (dimensions + 1))


def _has_atom(statistics: Array) -> bool:
    """Say whether many of some runs have the very same ``n x f`` statistics."""
    if not statistics.size:
        return False
    counts = np.unique(np.nan_to_num(statistics), axis=0, return_counts=True)[1]
    return bool(counts.max() > settings.ATOM * len(statistics))


def _thinned(points: Array, rows: Array) -> Array:
    """Return some rows, or if they have too many sites, those of the most replicated and latest.

    A few that are far apart are kept in any case, so that no part of the region is left bare.
    """
    sites, site, counts = np.unique(points[rows], axis=0, return_inverse=True, return_counts=True)
    latest, apart = np.zeros((2, len(counts)))
    latest[site.ravel()] = rows
    apart[farthest_first(sites, fewest_runs(sites.shape[1]))[0]] = 1
    kept = np.lexsort([latest, counts, apart])[-settings.MOST_SITES :]
    return rows[np.isin(site.ravel(), kept)]


def _nearest(theta: Array, runs: Array, measured: Array, fewest: int) -> Array:
    """Return the parameters of the runs whose statistics are nearest any realisation's."""
    compared = measured[evenly(len(measured), _COMPARED)]
    distances = np.min([((runs - each) ** 2).sum(1) for each in compared], axis=0)
    count = max(round(settings.NEAREST * len(runs)), fewest // 2)
    return theta[distances <= np.sort(distances)[:count][-1]]
