"""Shapley effects of correlated parameters, from draws of them and of a quantity.

A parameter's effect is what knowing it adds to the variance that is explained, on average over all
the orders in which the parameters could become known. Unlike Sobol's indices, the effects add up
to the whole when parameters are correlated. Two that always move together share their effect.

What a set of parameters explains is found by regression on polynomials in their normal scores, so
no further draw is needed. In the order of a permutation, one Cholesky factor of the terms' Gram
matrix gives the gain from each.

References: Owen and Prieur, "On Shapley value for measuring importance of dependent inputs" (2017).
Grömping, "Estimators of relative importance in linear regression" (2007).
"""

import math
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri
from scipy.stats import rankdata

from botwin.problem.ranges import Array

_ORDERS = 120  # all of them for five parameters, and a sample for more
_DRAWS_PER_TERM = 20  # with fewer, a regression explains its own noise
_DEGREE = 3  # at the most


class Expansion:
    """A polynomial basis in the normal scores of ``g x p`` draws, of the degree that they bear."""

    def __init__(self, theta: Array) -> None:
        count, self._p = theta.shape
        scores = ndtri((rankdata(theta, axis=0) - 0.5) / count)
        degree = _DEGREE
        while degree > 1 and math.comb(self._p + degree, degree) * _DRAWS_PER_TERM > count:
            degree -= 1
        self._terms = [
            list(term)
            for order in range(1, degree + 1)
            for term in combinations_with_replacement(range(self._p), order)
        ]
        basis = np.column_stack([scores[:, term].prod(1) for term in self._terms])
        self._basis = (basis - basis.mean(0)) / (basis.std(0) + 1e-300)
        self._gram = self._basis.T @ self._basis / count + 1e-10 * np.eye(len(self._terms))

    def fitted(self, values: Array) -> Array:
        """Return the part of ``g`` values that the parameters explain."""
        return values.mean() + self._basis @ np.linalg.solve(self._gram, self._moments(values))

    def shapley_shares(self, values: Array, rng: np.random.Generator) -> Array:
        """Return each parameter's share of that part's variance."""
        moments, effects = self._moments(values), np.zeros(self._p)
        for order in self._orders(rng):
            turn = np.argsort(order)
            completed_by = np.array([turn[term].max() for term in self._terms])
            terms = completed_by.argsort(kind="stable")
            root = np.linalg.cholesky(self._gram[np.ix_(terms, terms)])
            gains = solve_triangular(root, moments[terms], lower=True) ** 2
            effects += np.bincount(order[completed_by[terms]], gains, self._p)
        return effects / effects.sum() if effects.any() else effects

    def _moments(self, values: Array) -> Array:
        return self._basis.T @ (values - values.mean()) / len(values)

    def _orders(self, rng: np.random.Generator) -> list[Array]:
        """Return all the orders, or else random ones, each with its reverse."""
        if math.factorial(self._p) <= _ORDERS:
            return [np.array(each) for each in permutations(range(self._p))]
        drawn = [rng.permutation(self._p) for _ in range(_ORDERS // 2)]
        return drawn + [each[::-1] for each in drawn]
