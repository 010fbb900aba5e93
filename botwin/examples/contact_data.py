"""A day's records of the contact centre, and the submodels that are fitted to them."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import digamma, expit, gammainc, ndtri, polygamma

from botwin.attribution import Bootstrap, ByState
from botwin.examples.contact_centre import EPOCHS, Epoch, State, Times, truth
from botwin.problem.ranges import Array


@dataclass(frozen=True, eq=False)
class Day:
    """What the true centre recorded in nine hours.

    Attributes:
        states: The state at the start of each of the 18 epochs.
        observed: Each epoch's output.
        counts: For each group, its arrivals in each hour.
        times: For each group, every contact's patience and handling time.
        decisions: For each routing rule, rows of its features and then its choice.
    """

    states: list[State]
    observed: list[float]
    counts: Array
    times: list[Array]
    decisions: list[Array]

    @classmethod
    def observe(cls, *, seed: int) -> Self:
        """Run the true centre for a day, from empty."""
        rng, states, observed, epochs = np.random.default_rng(seed), [State()], [], []
        for t in range(EPOCHS):
            a1, a2, t1, t2, *rules = truth(t).values()
            epochs.append(epoch := Epoch((rules[0], rules[1]), rng))
            observed.append(epoch.run(states[-1], (a1, a2), (t1, t2)))
            states.append(epoch.state())
        counts = np.array([[len(each.arrivals[g]) for each in epochs] for g in (0, 1)])
        return cls(
            states[:-1],
            observed,
            counts.reshape(2, -1, 2).sum(-1),
            [np.vstack([each.arrivals[g] for each in epochs]) for g in (0, 1)],
            [np.array([row for each in epochs for row in each.decisions[r]]) for r in (0, 1)],
        )

    def submodels(self, *, bayesian: bool = False, seed: int = 0) -> dict[str, Any]:
        """Return the six submodels: by the bootstrap with logistic routing, or by their posteriors.

        The Bayesian routing rules are networks of 128 hidden units, which are fitted here.
        """
        parts: dict[str, Any] = {}
        for g in (0, 1):
            hours = [Rate(int(count), bayesian) for count in self.counts[g]]
            parts[f"arrivals_{g + 1}"] = ByState([hours[t // 2] for t in range(EPOCHS)])
        for g, times in enumerate(self.times, 1):
            parts[f"times_{g}"] = WeightedTimes(times) if bayesian else Bootstrap(fit_times, times)
        for name, rows in zip(("contact_routing", "expert_routing"), self.decisions, strict=True):
            if bayesian:
                from botwin.models import BayesianClassifier

                parts[name] = BayesianClassifier(rows[:, :-1], rows[:, -1], classes=[0, 1]).fit(
                    seed=seed
                )
            else:
                parts[name] = Bootstrap(fit_logistic, rows[:, :-1], rows[:, -1])
        return parts


@dataclass(frozen=True, eq=False)
class Rate:
    """An hour's arrival rate, given its count: by the parametric bootstrap, or Jeffreys's prior."""

    count: int
    bayesian: bool

    def instance(self, rng: np.random.Generator) -> float:
        """Return a plausible rate."""
        return float(rng.gamma(self.count + 0.5) if self.bayesian else rng.poisson(self.count))


@dataclass(frozen=True, eq=False)
class WeightedTimes:
    """The Bayesian bootstrap of `fit_times`, since the copula has no conjugate prior."""

    times: Array

    def instance(self, rng: np.random.Generator) -> Times:
        """Fit the times under Dirichlet weights."""
        return fit_times(self.times, rng.dirichlet(np.ones(len(self.times))))


def fit_times(times: Array, weights: Array | None = None) -> Times:
    """Fit the Gamma margins by maximum likelihood, and then the copula to their normal scores."""
    means = np.average(times, axis=0, weights=weights)
    gap = np.log(means) - np.average(np.log(times), axis=0, weights=weights)
    shapes = 0.5 / gap
    for _ in range(4):
        shapes -= (np.log(shapes) - digamma(shapes) - gap) / (1 / shapes - polygamma(1, shapes))
    scores = np.cov(ndtri(gammainc(shapes, times * shapes / means)).T, aweights=weights)
    return Times(tuple(shapes), tuple(means), scores[0, 1] / math.sqrt(scores[0, 0] * scores[1, 1]))


@dataclass(frozen=True, eq=False)
class Logistic:
    """A routing rule that says 1 with a logistic probability."""

    slopes: Array
    intercept: float

    def __call__(self, features: Array, rng: np.random.Generator) -> int:
        """Decide."""
        return int(rng.random() < expit(features @ self.slopes + self.intercept))


def fit_logistic(features: Array, choices: Array) -> Logistic:
    """Fit a rule by scikit-learn's logistic regression. It fails on data with one class."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(solver="liblinear", C=100.0, random_state=0).fit(features, choices)
    return Logistic(model.coef_[0], float(model.intercept_[0]))
