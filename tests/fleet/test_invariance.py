"""Each move of a fleet's chains leaves the joint distribution as it is (Geweke, 2004).

Many chains start at exact draws of the prior, made by SciPy, each with readings of its own. A valid
move keeps them so distributed, however poor its proposals are.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botwin.data.observations import Observations
from botwin.fleet.inference import settings
from botwin.fleet.inference.chains import Chains, Draws, State, Tuning
from botwin.fleet.inference.laplace import Tangents
from botwin.fleet.inference.newcomer import NewcomerSampler
from botwin.fleet.inference.noise import FleetNoise, Sharing
from botwin.fleet.inference.population import Population
from botwin.fleet.inference.readings import Readings
from botwin.noise.model import Noise
from botwin.problem.ranges import Range, Space

CHAINS, REPEATS, X, OWN = 8000, 8, np.array([0.1, 0.5, 0.9]), np.array([0, 2])
PRIOR = stats.beta(2, 3)
SPACE = Space({"a": Range(0, 1, prior=PRIOR), "shared": (0, 1), "b": (0, 1)})


class Exact:
    """Stands for the emulator, with ``g x N x 1`` readings: those of each chain."""

    space, Y = SPACE, np.empty(0)

    def __init__(self, units):
        n = len(X)
        rows = Observations(
            X[:, None],
            np.zeros((n, 1)),
            np.zeros((n, 1), int),
            None,
            pd.RangeIndex(n),
            np.arange(n),
        )
        self.readings = Readings([rows] * units)

    def mean(self, theta):
        a, shared, b = np.moveaxis(theta.clip(0, 1)[..., None], -2, 0)
        return (a + shared * X + np.sin(2 * b * X)).reshape(len(theta), -1, 1)

    def residuals(self, theta):
        return self.Y - self.mean(theta)

    def allows(self, theta):
        return np.ones(theta.shape[:2], bool)

    def read(self, draws, rng):
        [noise] = draws.noises
        factors = noise.factors[:, self.readings.owners]
        heavy = rng.standard_t(1 / settings.OWN_TAIL, factors.shape)
        z = np.where(factors == 0, rng.standard_normal(factors.shape), heavy)
        self.Y = self.mean(draws.theta) + (z * np.exp(noise.unknowns + factors))[..., None]


def prior_draws(readings, rng):
    g, units, k, freedom = CHAINS, len(readings), len(OWN), settings.SPREAD_FREEDOM
    mean = np.column_stack([PRIOR.rvs(g, random_state=rng), rng.random((g, 2))])
    scales = np.sqrt(2 * freedom * rng.gamma(0.5, 1 / SPACE.prior_precision[OWN], (g, k)))
    covariance = stats.invwishart(freedom + k - 1, np.eye(k)).rvs(g, rng)
    covariance *= scales[:, None] * scales[..., None]
    shares = rng.beta(*settings.EXCEPTIONS, (2, g))
    odd, noisy = rng.random((2, g, units)) < shares[..., None]

    theta = np.repeat(mean[:, None], units, axis=1)
    theta[..., OWN] += rng.standard_normal((g, units, k)) @ np.linalg.cholesky(covariance).mT
    theta[..., OWN] = np.where(odd[..., None], rng.random((g, units, k)), theta[..., OWN])
    n = len(readings.owners)
    sharing = Sharing(readings, Noise(np.ones(n, bool), np.zeros(n, int), np.ones(n), {"level": 0}))
    factors = noisy * rng.standard_t(settings.OWN_LEVEL_FREEDOM, (g, units))
    noise = FleetNoise(sharing, rng.uniform(*sharing.bounds, (g, 1)), factors, shares[1])
    return Draws(theta, Population(SPACE, OWN, mean, covariance, shares[0]), (noise,))


def features(state):
    theta, population, [noise] = state.draws.theta, state.draws.population, state.draws.noises
    spreads = np.sqrt(np.einsum("gii->gi", population.covariance))
    correlation = population.covariance[:, 0, 1] / spreads.prod(1)
    plain = np.column_stack([population.mean - 0.5, np.log(3 * spreads), correlation])
    plain = np.column_stack([plain, noise.unknowns, theta[:, 0] - 0.5, noise.factors[:, 0]])
    scores = population.deviations(theta) / spreads[:, None]
    sizes = abs(state.residuals[..., 0] / noise.scales()).mean(1)
    others = [population.exceptions, noise.exceptions, (noise.factors != 0).mean(1), sizes]
    others += [abs(scores).mean((1, 2)), (abs(theta - 0.5) > 0.5).mean((1, 2))]
    return np.tanh(np.column_stack([plain, abs(plain), *others]))


def belongs(chains):
    draws = chains.state.draws
    return chains.rng.random(draws.theta.shape[:2]) < draws.population.belonging(draws.theta)


def exchange(chains, fleet):
    NewcomerSampler.sweep(SimpleNamespace(chains=chains, _fleet=fleet, CHAINS=CHAINS))


MOVES = {
    "units": lambda chains, _: chains.move_units(),
    "levels": lambda chains, _: chains.move_levels(),
    "noises": lambda chains, _: chains.move_noises(),
    "population": lambda chains, _: chains.draw_population(belongs(chains)),
    "mean": lambda chains, _: chains._move_mean(belongs(chains)),
    "root": lambda chains, _: chains._move_root(belongs(chains)),
    "newcomer": exchange,
}


def drift(move, seed=0):
    """Return how far each feature's mean has moved, in standard errors."""
    rng, units = np.random.default_rng(seed), 1 if move == "newcomer" else 3
    forward = Exact(units)
    fleet = prior_draws(forward.readings, rng)
    forward.read(fleet, rng)
    slopes = rng.standard_normal((2, units, 3, 3))
    parts = rng.random((2, units, 3)), rng.standard_normal((2, units, 3)), slopes @ slopes.mT
    tuning = Tuning(tuple(map(Tangents, *parts)), [np.eye(1)], 0.8, 0.8)
    chains = Chains(forward, fleet, tuning, rng)
    before = features(chains.state)
    for _ in range(REPEATS):
        MOVES[move](chains, fleet)
    changes = features(State.of(forward, chains.state.draws)) - before
    assert changes.any(1).mean() > 0.25
    return changes.mean(0) / (changes.std(0) + 1e-9) * np.sqrt(CHAINS)


@pytest.mark.parametrize("move", MOVES)
def test_a_move_keeps_the_joint_distribution(move, monkeypatch):
    monkeypatch.setattr(settings, "EXCEPTIONS", (2.0, 5.0))  # so that there are many
    assert abs(drift(move)).max() < 4
