"""Hierarchical MCMC on the true simulator. It shares no code with botwin's inference.

The model is in the unit cube of the ranges. Each unit's own parameters are drawn from a normal
population that is cut off at the cube, and whose density is divided by the mass left inside. The
mean, the shared parameters and the correlation matrix are uniform, the standard deviations are
half-normal, and each output's noise level is log-uniform. All these are the hyperparameters.

A Gibbs sampler is slow here: the units pin the shared parameters that they are confounded with, and
a spread that their readings say little about. So the hyperparameters carry the units with them, in
a partially non-centred parametrisation. The simulator is linearised about each unit, which makes
the unit normal given the hyperparameters, and a joint move keeps each unit's quantiles under that
normal. Were the simulator linear, this would be a move on the marginal posterior of the
hyperparameters. Every move is accepted or rejected on the true simulator, so a poor linearisation
costs only speed. The linearisation and the proposals are fixed after the warm-up.
"""

import itertools
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.optimize import least_squares
from scipy.special import log_expit, ndtr, ndtri
from scipy.stats import rankdata

from benchmarks.fleets.cases import Array, Case, from_cube

SPREAD_SCALE = 0.3  # of the half-normal prior on a standard deviation
SPREAD_KNEE = 0.015  # a standard deviation moves in its log below this, and linearly above
LEAST_SPREAD = 1e-6  # keeps the covariance invertible
LEAST_MASS = 1e-15  # of a normal's tail, in place of 0
JITTER = 1e-12  # of a precision's diagonal, for a proposed population that is nearly singular
CHAINS = 8
WARMUP = (20, 20, 30, 40, 60, 80, 120, 160, 200)  # the sweeps between adaptations
SWEEPS = 1800
JOINT_MOVES = 2  # of each kind, in a sweep
ACCEPTANCE = 0.25  # that the random walk aims at
FREEDOM = 8  # of the Student's t from which independent proposals are drawn
NODES = 12  # to a dimension, in the quadrature of the mass inside the cube
DIFFERENCE = 1e-5  # the step in the cube for the simulator's slopes

Chains = TypeVar("Chains", "State", "Conditional")


@dataclass(frozen=True)
class Reference:
    """Draws from the posterior of a fleet, one chain after another.

    Attributes:
        serials: The units, in the order in which the data first has them.
        names: All the parameters, shared ones too, in the case's order.
        own: The parameters that differ from unit to unit.
        draws: ``draws x units x names``, in the user's units.
        mean: The mean of the population before it is cut off, ``draws x own``, in the cube.
        sd: Its standard deviations, ``draws x own``, in the cube.
        correlation: Its correlations, ``draws x own x own``.
        noise: The noise levels, ``draws x outputs``, in the log for a log output.
        rhat: The worst rank-normalised split R-hat of any hyperparameter or unit's parameter.
    """

    serials: tuple[str, ...]
    names: tuple[str, ...]
    own: tuple[str, ...]
    draws: Array
    mean: Array
    sd: Array
    correlation: Array
    noise: Array
    rhat: float


@dataclass(frozen=True)
class Hyper:
    """The hyperparameters of each chain, with ``d`` own parameters.

    Attributes:
        mean: ``chains x d``.
        sd: ``chains x d``.
        root: The Cholesky factor of the correlations, ``chains x d x d``.
        shared: ``chains x shared``.
        log_prior: The density of the coordinates that these were read from, for each chain.
    """

    mean: Array
    sd: Array
    root: Array
    shared: Array
    log_prior: Array


@dataclass(frozen=True)
class State:
    """Where each chain is, and what has been computed there.

    Attributes:
        position: The hyperparameters but the noise, ``chains x coordinates``: see `Model.unpack`.
        noise: ``chains x outputs``.
        units: The own parameters, ``chains x units x d``.
        squares: The sums of squared residuals, ``chains x units x outputs``.
        mean: The population's mean, ``chains x d``.
        whitener: The inverse Cholesky factor of its covariance, ``chains x d x d``.
        shared: ``chains x shared``.
        log_constant: The terms of the log posterior that depend on the position alone.
    """

    position: Array
    noise: Array
    units: Array
    squares: Array
    mean: Array
    whitener: Array
    shared: Array
    log_constant: Array

    def log_units(self) -> Array:
        """Return each unit's terms of the log posterior, ``chains x units``."""
        scores = (self.units - self.mean[:, None]) @ self.whitener.swapaxes(1, 2)
        misfit = np.einsum("cum,cm->cu", self.squares, self.noise**-2)
        density = -(np.einsum("cud,cud->cu", scores, scores) + misfit) / 2
        return np.where(inside(self.units), density, -np.inf)

    def log_posterior(self) -> Array:
        """Return the log posterior of each chain given its noise, up to a constant."""
        return self.log_constant + self.log_units().sum(1)


@dataclass(frozen=True)
class Conditional:
    """A normal approximation to each unit's posterior, given the hyperparameters.

    It is cut off at the cube one parameter at a time, from the last to the first. A unit's
    quantiles are those of each parameter given the later ones: the Rosenblatt transform.

    Attributes:
        centre: ``chains x units x d``.
        root: An upper triangular root of the covariance, ``chains x units x d x d``.
    """

    centre: Array
    root: Array

    def quantiles(self, units: Array) -> tuple[Array, Array]:
        """Map ``chains x units x d`` parameters to quantiles, with each unit's log density."""
        quantiles = np.empty_like(units)
        log_density = np.zeros(units.shape[:2])
        centre = self.centre
        for i in reversed(range(units.shape[2])):
            sd = self.root[..., i, i]
            below, width = cut(centre[..., i], sd)
            score = (units[..., i] - centre[..., i]) / sd
            quantiles[..., i] = (ndtr(score) - below) / width
            log_density -= score**2 / 2 + np.log(sd * width)
            centre = centre + self.root[..., i] * score[..., None]
        return quantiles, log_density

    def units(self, quantiles: Array) -> tuple[Array, Array]:
        """Map ``chains x units x d`` quantiles to parameters, with each unit's log density."""
        log_density = np.zeros(quantiles.shape[:2])
        units = self.centre
        for i in reversed(range(quantiles.shape[2])):
            sd = self.root[..., i, i]
            below, width = cut(units[..., i], sd)
            score = normal_score(below + width * quantiles[..., i])
            log_density -= score**2 / 2 + np.log(sd * width)
            units = units + self.root[..., i] * score[..., None]
        return units, log_density


class Model:
    """The posterior of one fleet, evaluated for several chains at once."""

    def __init__(self, case: Case, data: pd.DataFrame) -> None:
        codes, serials = pd.factorize(data["serial"])
        order = np.argsort(codes, kind="stable")
        rows = data.iloc[order]
        self.case = case
        self.serials = tuple(serials)
        self.owners = codes[order]
        self.starts = np.searchsorted(self.owners, np.arange(len(serials)))
        self.conditions = {name: rows[name].to_numpy(float) for name in case.conditions}
        self.readings = self.warp({name: rows[name].to_numpy(float) for name in case.outputs})
        self.size = len(case.own)
        self.pairs = self.size * (self.size - 1) // 2

    def warp(self, outputs: dict[str, Array]) -> Array:
        """Stack the outputs on a last axis, on the scales where their noise is normal."""
        logs = {name: np.log(outputs[name]) for name in self.case.log_outputs}
        warped = outputs | logs
        return np.stack([warped[name] for name in self.case.outputs], axis=-1)

    def values(self, units: Array, shared: Array) -> dict[str, Array]:
        """Map ``n x units x d`` and ``n x shared`` points to ``n x units`` or ``n x 1`` values."""
        cube = {name: units[:, :, i] for i, name in enumerate(self.case.own)}
        cube |= {name: shared[:, i, None] for i, name in enumerate(self.case.shared)}
        return {name: from_cube(each, cube[name]) for name, each in self.case.parameters.items()}

    def residuals(self, units: Array, shared: Array) -> Array:
        """Return the readings less the simulator, ``chains x rows x outputs``."""
        values = self.values(units.clip(0, 1), shared.clip(0, 1))
        for name in self.case.own:
            values[name] = values[name].take(self.owners, axis=1)
        outputs = self.case.simulator(**self.conditions, **values)
        return self.readings - self.warp(outputs)

    def squares(self, units: Array, shared: Array) -> Array:
        """Return the sums of squared residuals, ``chains x units x outputs``."""
        return np.add.reduceat(self.residuals(units, shared) ** 2, self.starts, axis=1)

    def unpack(self, position: Array) -> Hyper:
        """Read ``chains x coordinates`` positions.

        The coordinates are the means, the inverse softplus of the standard deviations, the inverse
        tanh of the canonical partial correlations, and the shared parameters. A correlation matrix
        is uniform if those partial correlations have independent beta distributions.
        """
        size = self.size
        ends = np.cumsum([size, size, self.pairs])
        mean, spreads, angles, shared = np.split(position, ends, axis=1)
        sd = SPREAD_KNEE * np.logaddexp(0, spreads / SPREAD_KNEE) + LEAST_SPREAD
        log_prior = (log_expit(spreads / SPREAD_KNEE) - (sd / SPREAD_SCALE) ** 2 / 2).sum(1)
        root = np.tile(np.eye(size), (len(position), 1, 1))
        pairs = itertools.combinations(range(size), 2)
        for angle, (column, row) in zip(angles.T, pairs, strict=True):
            root[:, row, column] = root[:, row, row] * np.tanh(angle)
            root[:, row, row] /= np.cosh(angle)
            log_prior -= (size - column) * np.log(np.cosh(angle))
        log_prior[~(inside(mean) & inside(shared))] = -np.inf
        return Hyper(mean.clip(0, 1), sd, root, shared, log_prior)

    def state(self, position: Array, noise: Array, units: Array, squares: Array) -> State:
        """Complete a state with what follows from its position. The shapes are as in `State`."""
        hyper = self.unpack(position)
        root = hyper.sd[:, :, None] * hyper.root
        log_determinant = np.log(root.diagonal(axis1=1, axis2=2)).sum(1)
        log_normaliser = log_determinant + np.log(mass_inside(hyper.mean, root))
        return State(
            position=position,
            noise=noise,
            units=units,
            squares=squares,
            mean=hyper.mean,
            whitener=invert_lower(root),
            shared=hyper.shared,
            log_constant=hyper.log_prior - len(self.serials) * log_normaliser,
        )

    def start(self, rng: Generator) -> State:
        """Scatter the chains about the least-squares fit of one set of parameters to all units."""
        shape = (CHAINS, len(self.serials), self.size)
        scale = self.readings.std(0)

        def pooled(point: Array) -> Array:
            units = np.broadcast_to(point[: self.size], (1, *shape[1:]))
            return (self.residuals(units, point[None, self.size :]) / scale).ravel()

        middle = np.full(len(self.case.parameters), 0.5)
        fit = least_squares(pooled, middle, bounds=(0.15, 0.85)).x
        points = fit + rng.uniform(-0.1, 0.1, (CHAINS, len(fit)))
        mean, shared = np.split(points, [self.size], axis=1)
        spreads = rng.uniform(0.03, 0.2, mean.shape)
        angles = rng.uniform(-0.5, 0.5, (CHAINS, self.pairs))
        position = np.hstack([mean, spreads, angles, shared])
        units = mean[:, None] + rng.uniform(-0.05, 0.05, shape)
        squares = self.squares(units, shared)
        noise = np.sqrt(squares.sum(1) / len(self.owners))
        return self.state(position, noise, units, squares)


class Linearisation:
    """Each unit's likelihood, with the simulator replaced by its tangent at one point.

    Args:
        model: The posterior.
        units: The own parameters at that point, ``units x d``.
        shared: The shared parameters there.
    """

    def __init__(self, model: Model, units: Array, shared: Array) -> None:
        size = model.size
        steps = DIFFERENCE * np.eye(size + len(shared))
        here = model.residuals(units[None], shared[None])[0]
        ahead = model.residuals(units + steps[:, None, :size], shared + steps[:, size:])
        slopes = (here - ahead) / DIFFERENCE  # parameters x rows x outputs
        own, common = np.split(slopes, [size])
        targets = here + np.einsum("irm,ri->rm", own, units[model.owners])
        targets += np.einsum("srm,s->rm", common, shared)

        # The terms of each unit's normal equations, for each output at a noise level of 1.
        curvature = np.einsum("irm,jrm->mrij", own, own)
        coupling = np.einsum("irm,srm->mris", own, common)
        information = np.einsum("irm,rm->mri", own, targets)
        self.curvature = np.add.reduceat(curvature, model.starts, axis=1)
        self.coupling = np.add.reduceat(coupling, model.starts, axis=1)
        self.information = np.add.reduceat(information, model.starts, axis=1)

    def conditional(self, state: State) -> Conditional:
        """Combine it with each chain's population, shared parameters and noise."""
        weights = state.noise**-2
        prior = state.whitener.swapaxes(1, 2) @ state.whitener
        precision = prior[:, None] + np.tensordot(weights, self.curvature, 1)
        products = weights[:, :, None] * state.shared[:, None]
        information = np.tensordot(weights, self.information, 1)
        information -= np.tensordot(products, self.coupling, ([1, 2], [0, 3]))
        information += times(prior, state.mean)[:, None]
        precision *= 1 + JITTER * np.eye(precision.shape[-1])
        lower = np.linalg.cholesky(precision)
        inverse = invert_lower(lower)
        root = inverse.swapaxes(2, 3)
        centre = times(root, times(inverse, information))
        return Conditional(centre, root)


class Sampler:
    """Metropolis within Gibbs, for several chains that share their proposals."""

    def __init__(self, model: Model, rng: Generator) -> None:
        self.model = model
        self.rng = rng
        self.state = model.start(rng)
        self.linearise([self.state])
        self.centre = self.state.position.mean(0)
        self.root = 0.3 * np.diag(self.state.position.std(0))
        self.stride = 1 / np.sqrt(len(self.centre))

    def linearise(self, states: list[State]) -> None:
        """Take the simulator's tangent at the mean of some states."""
        units = np.mean([state.units for state in states], axis=(0, 1))
        shared = np.concatenate([state.shared for state in states]).mean(0)
        self.tangent = Linearisation(self.model, units, shared)
        self.conditional = self.tangent.conditional(self.state)

    def warm_up(self, sweeps: int) -> None:
        """Tune the stride over some sweeps, and then fit the proposals to the later ones."""
        states = []
        for _ in range(sweeps):
            accepted = self.sweep()
            self.stride *= np.exp(0.3 * (accepted - ACCEPTANCE))
            states.append(self.state)
        later = states[sweeps // 4 :]
        self.linearise(later)
        positions = np.concatenate([state.position for state in later])
        self.centre = positions.mean(0)
        self.root = np.linalg.cholesky(np.cov(positions.T))

    def sweep(self) -> float:
        """Update everything, and return the share of the random walk's steps that were taken."""
        self.draw_noise()
        self.walk_units()
        accepted = []
        for _ in range(JOINT_MOVES):
            self.redraw_units()
            accepted.append(self.walk())
            self.leap()
        return float(np.mean(accepted))

    def draw_noise(self) -> None:
        """Draw the noise levels from their conditional, a scaled inverse chi-squared."""
        totals = self.state.squares.sum(1)
        variance = totals / self.rng.chisquare(len(self.model.owners), totals.shape)
        self.state = replace(self.state, noise=np.sqrt(variance))
        self.conditional = self.tangent.conditional(self.state)

    def redraw_units(self) -> None:
        """Propose an independent draw of each unit from its conditional."""
        _, log_back = self.conditional.quantiles(self.state.units)
        units, log_forward = self.conditional.units(self.rng.random(self.state.units.shape))
        self.move_units(units, log_back - log_forward)

    def walk_units(self) -> None:
        """Propose a random step for each unit, which frees one from its conditional's tail."""
        shocks = self.rng.standard_normal(self.state.units.shape)
        self.move_units(self.state.units + times(self.conditional.root, shocks), 0.0)

    def move_units(self, units: Array, log_hastings: Array | float) -> None:
        """Accept or reject each of ``chains x units x d`` proposals by itself."""
        state = self.state
        squares = self.model.squares(units, state.shared)
        proposal = replace(state, units=units, squares=squares)
        log_ratio = proposal.log_units() - state.log_units() + log_hastings
        accepted = self.accept(log_ratio)[:, :, None]
        self.state = replace(
            state,
            units=np.where(accepted, units, state.units),
            squares=np.where(accepted, squares, state.squares),
        )

    def walk(self) -> Array:
        """Make a joint move by a random walk, and say which chains took it."""
        steps = self.rng.standard_normal(self.state.position.shape) @ self.root.T
        return self.move_jointly(self.state.position + self.stride * steps, 0.0)

    def leap(self) -> None:
        """Make a joint move to an independent draw from a Student's t."""
        here = self.state.position
        shocks = self.rng.standard_normal(here.shape)
        shocks *= np.sqrt(FREEDOM / self.rng.chisquare(FREEDOM, (len(here), 1)))
        scores = np.linalg.solve(self.root, (here - self.centre).T).T
        power = (FREEDOM + here.shape[1]) / 2
        log_forward = -power * np.log1p((shocks**2).sum(1) / FREEDOM)
        log_back = -power * np.log1p((scores**2).sum(1) / FREEDOM)
        self.move_jointly(self.centre + shocks @ self.root.T, log_back - log_forward)

    def move_jointly(self, position: Array, log_hastings: Array | float) -> Array:
        """Propose a position, with every unit at its old quantiles. Say which chains moved."""
        state = self.state
        proposal = self.model.state(position, state.noise, state.units, state.squares)
        conditional = self.tangent.conditional(proposal)
        quantiles, log_before = self.conditional.quantiles(state.units)
        units, log_after = conditional.units(quantiles)
        squares = self.model.squares(units, proposal.shared)
        proposal = replace(proposal, units=units, squares=squares)
        log_ratio = proposal.log_posterior() - state.log_posterior() + log_hastings
        log_ratio += (log_before - log_after).sum(1)  # the Jacobian
        accepted = self.accept(log_ratio)
        self.state = choose(accepted, proposal, state)
        self.conditional = choose(accepted, conditional, self.conditional)
        return accepted

    def accept(self, log_ratio: Array) -> Array:
        """Make Metropolis's test of each log ratio."""
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)


def reference(case: Case, data: pd.DataFrame, seed: int, sweeps: int = SWEEPS) -> Reference:
    """Sample the posterior of a fleet.

    Args:
        case: The simulator and its ranges. Its true noise levels are not used.
        data: The readings, as `Case.fleet` returns them, in any order.
        seed: For the chains.
        sweeps: The length of each chain after its warm-up. Every second state is kept.
    """
    model = Model(case, data)
    sampler = Sampler(model, np.random.default_rng(seed))
    for length in WARMUP:
        sampler.warm_up(length)
    states = []
    for sweep in range(sweeps):
        sampler.sweep()
        if sweep % 2:
            states.append(sampler.state)

    position = np.stack([state.position for state in states], axis=1)
    noise = np.stack([state.noise for state in states], axis=1)
    units = np.stack([state.units for state in states], axis=1)
    rhat = max(split_rhat(each).max() for each in (position, noise, units))
    hyper = model.unpack(np.concatenate(position))
    values = model.values(np.concatenate(units), hyper.shared)
    return Reference(
        serials=model.serials,
        names=tuple(values),
        own=case.own,
        draws=np.stack(np.broadcast_arrays(*values.values()), axis=-1),
        mean=hyper.mean,
        sd=hyper.sd,
        correlation=hyper.root @ hyper.root.swapaxes(1, 2),
        noise=np.concatenate(noise),
        rhat=float(rhat),
    )


def split_rhat(draws: Array) -> Array:
    """Return the rank-normalised split R-hat of each quantity in ``chains x draws x ...``."""
    length = draws.shape[1] // 2
    halves = 2 * len(draws)
    pooled = draws[:, : 2 * length].reshape(halves * length, -1)
    scores = ndtri((rankdata(pooled, axis=0) - 0.5) / len(pooled))
    scores = scores.reshape(halves, length, -1)
    within = scores.var(1, ddof=1).mean(0)
    between = scores.mean(1).var(0, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def mass_inside(mean: Array, root: Array) -> Array:
    """Return the mass of each chain's normal inside the cube, by Genz's separation of variables.

    Args:
        mean: ``chains x d``.
        root: The Cholesky factor of the covariance, ``chains x d x d``.
    """
    nodes, weights = quadrature()
    chains, size = mean.shape
    mass = np.ones((chains, 1))
    centres = mean[:, :, None]  # given the dimensions so far, at each of their nodes
    for i in range(size):
        below, width = cut(centres[:, i], root[:, i, i, None])
        mass = mass * width
        if i == size - 1:
            break
        scores = normal_score(below[:, :, None] + width[:, :, None] * nodes)
        centres = centres[..., None] + root[:, :, i, None, None] * scores[:, None]
        centres = centres.reshape(chains, size, -1)
        mass = (mass[:, :, None] * weights).reshape(chains, -1)
    return mass.sum(1)


def cut(mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return the mass of some normals below 0, and that between 0 and 1."""
    below = ndtr(-mean / sd)
    width = ndtr((1 - mean) / sd) - below
    return below, np.maximum(width, LEAST_MASS)


def normal_score(mass: Array) -> Array:
    """Return the finite point below which a standard normal has some mass."""
    return ndtri(mass.clip(LEAST_MASS, 1 - LEAST_MASS))


@cache
def quadrature() -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on (0, 1), drawn to the ends where the tails are."""
    points, weights = np.polynomial.legendre.leggauss(NODES)
    nodes = 0.5 + (3 * points - points**3) / 4
    return nodes, weights * 3 * (1 - points**2) / 4


def choose(accepted: Array, new: Chains, old: Chains) -> Chains:
    """Return the new arrays for the chains that accepted, and the old ones for the rest."""
    chosen = {}
    for each in fields(old):
        values = getattr(old, each.name).copy()
        values[accepted] = getattr(new, each.name)[accepted]
        chosen[each.name] = values
    return replace(old, **chosen)


def inside(points: Array) -> Array:
    """Say which of some ``... x d`` points are in the cube."""
    return ((points > 0) & (points < 1)).all(-1)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply ``... x d x d`` matrices by ``... x d`` vectors."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def invert_lower(lower: Array) -> Array:
    """Invert ``... x d x d`` lower triangles, faster than LAPACK does when they are small."""
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[-1]):
        inverse[..., i, i] = 1 / lower[..., i, i]
        for j in range(i):
            total = sum(lower[..., i, k] * inverse[..., k, j] for k in range(j, i))
            inverse[..., i, j] = -total * inverse[..., i, i]
    return inverse
