"""Predictions of a random system: the mean of a run, its scatter, and the sensors' noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from botwin.problem.ranges import Array
from botwin.surrogate.scatter import Scatter
from botwin.surrogate.surrogate import Surrogate

_ROWS = 250  # that are predicted at once
_AVERAGED = 32  # parameter values over which the emulator's variance is averaged


@dataclass(frozen=True)
class Sensing:
    """What the sensors of ``m`` outputs add to a realisation.

    Attributes:
        usual: The standard deviations of their stated noise, for a row that brings none.
        excess: Those of any that the data has shown besides.
        counted: The mask of those that give Poisson counts.
    """

    usual: Array
    excess: Array
    counted: Array

    def variances(self, mean: Array, stated: Array) -> Array:
        """Return those of ``n x m`` readings, given their means and any stated deviations."""
        own = np.where(np.isnan(stated), self.usual, stated)
        return np.asarray(own**2 + self.excess**2 + self.counted * mean.clip(0))

    def read(self, values: Array, stated: Array, rng: np.random.Generator) -> Array:
        """Return readings of ``g x n x m`` outputs."""
        values = values.copy()
        values[..., self.counted] = rng.poisson(values[..., self.counted].clip(0))
        deviations = np.sqrt(self.variances(0 * values[0], stated))
        return values + deviations * rng.standard_normal(values.shape)


class Predictor:
    """Draws new realisations.

    Args:
        surrogate: The emulator of the mean of a run, from the runs that are near the parameters.
    """

    DRAWS = 2000  # of the parameters, behind an interval

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, self._scatter = surrogate, Scatter(surrogate)

    def bounds(
        self,
        X: Array,
        theta: Array,
        level: float,
        rng: np.random.Generator,
        sensing: Sensing | None,
        stated: Array,
    ) -> Array:
        """Return the ``3 x n x m`` mean, lower and upper bounds.

        Args:
            X: ``n x q`` inputs.
            theta: ``g x p`` draws of the parameters.
            level: The bounds' coverage.
            rng: Their randomness.
            sensing: The sensors, or None for bounds on the mean itself.
            stated: The ``n x m`` standard deviations that came with the rows, or NaN.
        """
        shares = (np.arange(len(theta))[:, None] + 0.5) / len(theta)
        normal, shares = ndtri(rng.permutation(shares))[..., None], rng.permutation(shares)
        parts = []
        for part in np.array_split(np.arange(len(X)), -(-len(X) // _ROWS)):
            slices = self.surrogate.slices(X[part])
            mean = slices.mean(theta)
            values = mean + np.sqrt(slices.variance(theta[:_AVERAGED]).mean(0)) * normal
            if sensing is not None:
                values += self._scatter.draws(X[part], theta, values, shares)
                values = sensing.read(self._scatter.realised(values), stated[part], rng)
            lower, upper = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
            parts.append([mean.mean(0).clip(self._scatter.floor), lower, upper])
        return np.concatenate(parts, axis=1)
