"""The synthetic likelihood: the density of the data's summaries, as an emulator of the runs has it.

Wood (2010) takes a run's summaries as normal, with a mean and a covariance that he estimates from
many runs at each value of the parameters. Here one `HeteroscedasticEmulator` gives both at every
value, and its two errors are integrated out.

- The error of the mean is shared by realisations at like inputs. Its covariance, averaged over the
  posterior, is added to theirs, as for a deterministic simulator (see `approximation`).
- The error of each log variance is taken as that of a scaled inverse χ². The residuals are then
  Student t, with as many degrees of freedom as the emulator has runs' worth of knowledge of it.

A normal density also reads the parameters from the size of the residuals. That is far off for a
summary that often has one value, such as a yes or no, or a count of zero. Its variance is then held
fixed, which is Wedderburn's (1974) quasi-likelihood, and needs only its mean to be right.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from botwin.calibration.synthetic.regimes import Hurdle
from botwin.calibration.synthetic.region import Region
from botwin.models.gp.heteroscedastic import HeteroscedasticEmulator, RunModel
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly, farthest_first

_AVERAGED = 16  # parameter values over which the emulator's errors are averaged
_COMPARED = 64  # and over which the residuals are
_CLUSTERS = 48  # of the realisations' inputs, within each of which those errors are taken as one
_CELLS = 2_000_000  # residuals that are worked out at once
_LEAST_FREEDOM = 3.0
_STEP = 0.01  # of the region's size, for a derivative
_WINSOR = 3.0  # standard deviations, beyond which a residual tells no more of its variance


@dataclass(frozen=True)
class _Errors:
    """What is held fixed over the posterior, for ``r`` realisations of ``s`` summaries.

    Attributes:
        whitener: The ``r x s x s`` maps that undo the correlation of each one's summaries.
        directions: The ``s x r x c`` orthonormal directions in which the mean errs.
        variances: The ``s x c`` variances of that error, over a run's own.
        freedom: The ``s`` degrees of freedom of the variances.
    """

    whitener: Tensor
    directions: Tensor
    variances: Tensor
    freedom: Tensor


@dataclass(frozen=True)
class SyntheticLikelihood:
    """The likelihood of ``p`` parameters, given ``r`` realisations.

    Attributes:
        emulator: That of a run's ``s`` summaries, over its inputs and its whitened parameters.
            There is none if no statistic of the runs varies.
        region: What whitens those.
        support: Where the likelihood is taken to be more than zero.
        X: The ``r x q`` inputs of the realisations.
        summaries: Their ``r x s`` summaries, with NaN for one that is missing.
        held: The mask of the summaries whose variance is held at its mean over the posterior.
        hurdle: The likelihood of their regimes, if the runs have two.
        draws: ``g x p`` parameters that stand for the posterior.
        inflation: The factor on a run's variance that fresh runs have called for.
    """

    emulator: HeteroscedasticEmulator | None
    region: Region
    support: Region
    X: Array
    summaries: Array
    held: Array
    hurdle: Hurdle | None
    draws: Array
    inflation: float = 1.0

    def __call__(self, theta: Array) -> Array:
        """Return the log likelihood at ``g x p`` parameters, up to a constant."""
        logs = np.where(self.support.contains(theta), 0.0, -np.inf)
        if self.hurdle is not None:
            logs += self.hurdle.log_likelihood(self.region.offsets(theta))
        if self.emulator is not None and len(theta):
            parts = np.array_split(theta, -(-len(theta) * self.summaries.size // _CELLS))
            logs += np.concatenate([self._of_summaries(each) for each in parts if len(each)])
        return logs

    @cached_property
    def model(self) -> RunModel:
        """The emulator, factorised."""
        assert self.emulator is not None
        return self.emulator.factorised()

    def sites(self, points: Array) -> Tensor:
        """Map ``n x (q + p)`` points of the problem's cube to the emulator's."""
        assert self.emulator is not None
        q = self.X.shape[1]
        columns = np.hstack([points[:, :q], self.region.offsets(points[:, q:])])
        return self.emulator.to_cube(self.emulator.sites.new_tensor(columns))

    def scores(self, points: Array, summaries: Array) -> Array:
        """Return the ``n x s`` whitened errors in predicting the summaries of runs at some points.

        They are standard normal if the emulator is right, and the runs are new to it.
        """
        Z = self.sites(points)
        deviation = (
            self.model.log_variance.mean(Z).exp() + self.model.mean.marginal_variance(Z)
        ).sqrt()
        errors = (self._standardised(summaries) - self.model.mean.mean(Z)) / deviation
        whitener = _whitener(self.model.correlation(Z), errors.isfinite())
        return (whitener @ errors.nan_to_num().unsqueeze(-1)).squeeze(-1).cpu().numpy()

    @property
    def freedom(self) -> float:
        """How many runs' worth the emulator knows of a variance, in the posterior."""
        return float(self._errors.freedom.mean())

    def least_mean_square(self) -> float:
        """Return that of the realisations' whitened residuals, at the draw that makes it least."""
        residuals = self._residuals(self._few)[0]
        squares = (residuals.square().sum(-1) - self._explained(residuals)).sum(1)
        return float(squares.min() / self._seen.sum())

    def error(self) -> float:
        """Return the emulator's error in the end of a 90% interval, in standard deviations.

        That of the mean counts as far as a change of the parameters could imitate it.
        """
        if self.emulator is None:
            return 0.0
        residuals = self._residuals(self._few)[0]
        changes = residuals - residuals.mean(0)
        lost = self._explained(changes).sum()
        of_mean = lost / (changes.square().sum() - lost).clamp_min(1e-300)
        of_variance = 1.645**2 / (2 * self.freedom)
        return float((of_mean + of_variance).sqrt())

    def linearised(self, theta: Array) -> tuple[Array, Array, Array]:
        """Write its score at ``p`` parameters as that of least squares, as in Fisher scoring.

        There are residuals for the means, for the variances, and for any regimes.

        Returns:
            ``k`` residuals of unit variance, the ``k x p`` slopes of their means, and a ``k x c``
            factor of the covariance that the emulator's error gives them.
        """
        p = len(theta)
        steps = _STEP * self.region.root
        stepped = theta + np.vstack([np.zeros(p), steps, -steps])
        parts: list[tuple[Array, Array, Array]] = []
        if self.emulator is not None:
            parts += self._of_moments(stepped)
        if self.hurdle is not None:
            parts.append(self.hurdle.standardised(self.region.offsets(stepped)))
        if not parts:
            return np.zeros(0), np.zeros((0, p)), np.zeros((0, 0))
        residuals, means, factors = zip(*parts, strict=True)
        _, ahead, behind = np.split(np.hstack(means), [1, p + 1])
        jacobian = np.linalg.solve(steps, (ahead - behind) / 2).T
        return np.concatenate(residuals), jacobian, block_diag(*factors)

    def _of_moments(self, theta: Array) -> list[tuple[Array, Array, Array]]:
        """Return the parts of `linearised` for the means and the variances.

        Each is its residuals at the first of ``g x p`` parameters, their means at all of those on
        that one's scale, and its factor.
        """
        errors, (mean, log_variances) = self._errors, self._moments(theta)
        gaps = (self._standardised(self.summaries) - mean) * (-log_variances[0] / 2).exp()
        white = self._whitened(gaps).cpu().numpy()
        factors = (errors.directions * errors.variances.sqrt().unsqueeze(1)).cpu().numpy()
        of_means = white[0].ravel(), -white.reshape(len(theta), -1), block_diag(*factors)

        seen = self._seen.T.cpu().numpy()
        squares = (white[0].clip(-_WINSOR, _WINSOR) ** 2 - seen) / np.sqrt(2)
        logs = log_variances.mT.flatten(1).cpu().numpy() / np.sqrt(2)
        factors = seen[..., None] / errors.freedom.sqrt().cpu().numpy()[:, None, None]
        return [of_means, (squares.ravel(), logs, block_diag(*factors))]

    def _of_summaries(self, theta: Array) -> Array:
        residuals, log_variances = self._residuals(theta)
        squares = (residuals.square().sum(-1) - self._explained(residuals)).clamp_min(0)
        freedom, counts = self._errors.freedom, self._seen.sum(0)
        logs = -(freedom + counts) / 2 * torch.log1p(squares / freedom)
        return (logs.sum(1) - log_variances.sum((1, 2)) / 2).cpu().numpy()

    def _explained(self, residuals: Tensor) -> Tensor:
        """Return the ``g x s`` sums of squares that the error of the mean accounts for."""
        errors = self._errors
        along = torch.einsum("gsr,src->gsc", residuals, errors.directions)
        return (along.square() * errors.variances / (1 + errors.variances)).sum(-1)

    def _residuals(self, theta: Array) -> tuple[Tensor, Tensor]:
        """Return the ``g x s x r`` whitened residuals, and the ``g x r x s`` log variances."""
        mean, log_variances = self._moments(theta)
        gaps = (self._standardised(self.summaries) - mean) * (-log_variances / 2).exp()
        return self._whitened(gaps), log_variances

    def _moments(self, theta: Array) -> tuple[Tensor, Tensor]:
        """Return the summaries' means and log variances, which broadcast to ``g x r x s``."""
        pairs = self._pairs(theta)
        log_variances = self.model.log_variance.mean_over(*pairs)
        if self.held.any():
            held = log_variances.new_tensor(self.held).bool()
            log_variances = torch.where(held, self._usual_log_variances, log_variances)
        return self.model.mean.mean_over(*pairs), log_variances * self._seen

    def _pairs(self, theta: Array) -> tuple[Tensor, Tensor]:
        """Return the emulator's columns for the realisations' inputs, and for ``g x p`` values."""
        q = self.X.shape[1]
        inputs = self._at(self.draws[0])[: None if q else 1, :q]
        return inputs, self.sites(np.hstack([np.zeros((len(theta), q)), theta]))[:, q:]

    @cached_property
    def _usual_log_variances(self) -> Tensor:
        return self.model.log_variance.mean_over(*self._pairs(self._few)).exp().mean(0).log()

    def _whitened(self, standardised: Tensor) -> Tensor:
        """Map ``g x r x s`` standardised residuals to ``g x s x r`` independent ones."""
        return torch.einsum("rij,grj->gir", self._errors.whitener, standardised.nan_to_num())

    @property
    def _few(self) -> Array:
        return self.draws[evenly(len(self.draws), _COMPARED)]

    @cached_property
    def _seen(self) -> Tensor:
        return self._standardised(self.summaries).isfinite()

    @cached_property
    def _errors(self) -> _Errors:
        model, s = self.model, self.summaries.shape[1]
        centres, cluster = farthest_first(self.X, _CLUSTERS)
        theta = self.draws[evenly(len(self.draws), _AVERAGED)]
        Z = torch.stack([self._at(each, centres) for each in theta])

        # The inverse of an estimated covariance is too large (Hartlap, Simon and Schneider, 2007).
        runs = float(model.counts.sum())
        inflation = self.inflation * runs / max(runs - s + 1, 1)
        correlation = inflation * model.correlation(Z).mean(0)[cluster.tolist()]

        deviation = (model.log_variance.mean(Z) / 2).exp().mT.unsqueeze(-1)
        covariance = (model.mean.covariance(Z, Z) / deviation / deviation.mT).mean(0)
        values, vectors = torch.linalg.eigh(covariance)
        factor = (vectors * values.clamp_min(0).sqrt().unsqueeze(1))[:, cluster.tolist()]
        directions, sizes, _ = torch.linalg.svd(factor * self._seen.T.unsqueeze(-1), False)

        freedom = 2 / model.log_variance.marginal_variance(Z).mean((0, 1))
        freedom = freedom.clamp(_LEAST_FREEDOM, max(runs, _LEAST_FREEDOM))
        return _Errors(_whitener(correlation, self._seen), directions, sizes.square(), freedom)

    def _at(self, theta: Array, rows: Array | slice = slice(None)) -> Tensor:
        """Return the emulator's points for some of the realisations, at ``p`` parameters."""
        X = self.X[rows]
        return self.sites(np.hstack([X, np.tile(theta, (len(X), 1))]))

    def _standardised(self, summaries: Array) -> Tensor:
        emulator = self.emulator
        assert emulator is not None
        return (emulator.offset.new_tensor(summaries) - emulator.offset) / emulator.scale


def _whitener(correlation: Tensor, seen: Tensor) -> Tensor:
    """Return the symmetric inverse roots of ``n x s x s`` matrices, within ``n x s`` masks."""
    both = seen.unsqueeze(-1) & seen.unsqueeze(-2)
    values, vectors = torch.linalg.eigh(correlation * both + torch.diag_embed(~seen))
    return (vectors / values.sqrt().unsqueeze(-2)) @ vectors.mT * both
