"""Models and kinds of noise, each with the posterior of one who knows which kind it is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import log_ndtr

import botwin as bt

GROSS_SHARE, GROSS_SIZE, CENSORED_SHARE = 0.03, 15.0, 0.3


@dataclass(frozen=True)
class Model:
    function: Callable
    span: tuple
    ranges: dict
    noise: float
    curve: bool
    held_out: bool = False

    def inputs(self, count, rng):
        """Return an even grid for a curve, and uneven places for single readings."""
        return (
            np.linspace(*self.span, count)
            if self.curve
            else np.sort(rng.uniform(*self.span, count))
        )

    def truth(self, rng):
        low, high = np.array([*self.ranges.values()]).T
        return low + (high - low) * rng.uniform(0.3, 0.7, len(low))

    def problem(self, x, stochastic=False):
        """Describe it. Each output of a stochastic one is as noisy as a reading."""
        if stochastic:
            exact = self.problem(x)

            def noisy(rng, **point):
                mean = exact.simulator(**point)
                return mean + self.noise * rng.standard_normal(np.shape(mean))

            place = {"grid": {"x": x}} if self.curve else {"inputs": exact.inputs}
            return bt.Problem(noisy, parameters=self.ranges, randomness="numerical", **place)
        if self.curve:
            return bt.Problem(
                lambda **theta: self.function(x, **theta), grid={"x": x}, parameters=self.ranges
            )
        return bt.Problem(self.function, inputs={"x": self.span}, parameters=self.ranges)


MODELS = {
    "decay": Model(
        lambda x, size, rate, base: size * np.exp(-rate * x) + base,
        (0, 6),
        {"size": (1, 15), "rate": (0.1, 1.5), "base": (0, 4)},
        0.15,
        curve=True,
    ),
    "pulse": Model(
        lambda x, height, when, width: 1 + height * np.exp(-0.5 * ((x - when) / width) ** 2),
        (0, 10),
        {"height": (1, 12), "when": (2, 8), "width": (0.5, 3)},
        0.15,
        curve=True,
    ),
    "saturation": Model(
        lambda x, top, half: top * x / (half + x),
        (0.2, 10),
        {"top": (2, 12), "half": (0.5, 5)},
        0.1,
        curve=False,
    ),
    "dose": Model(
        lambda x, low, high, middle, slope: low + (high - low) / (1 + np.exp(slope * (middle - x))),
        (-4, 4),
        {"low": (0, 20), "high": (60, 140), "middle": (-2, 2), "slope": (0.5, 3)},
        2.0,
        curve=True,
        held_out=True,
    ),
    "pump": Model(
        lambda x, head, droop: head * (1 - droop * x**2),
        (0, 1),
        {"head": (20, 60), "droop": (0.1, 0.9)},
        0.6,
        curve=False,
        held_out=True,
    ),
}


def growth(mean):
    """Return sizes that rise tenfold with the output, and have a root mean square of 1."""
    size = 1 + 9 * (mean - mean.min()) / np.ptp(mean)
    return size / np.sqrt(np.mean(size**2))


def errors(kind, x, mean, rng):
    """Return the errors of one data set, in units of the model's noise."""
    z, u = rng.standard_normal(len(x)), (x - x.min()) / np.ptp(x)
    if kind.startswith("AR"):
        rho = float(kind.split()[1])
        z[1:] *= np.sqrt(1 - rho**2)
        return lfilter([1], [1, -rho], z)
    if kind == "t(3)":
        return rng.standard_t(3, len(x))
    if kind == "gross":
        return z * np.where(rng.random(len(x)) < GROSS_SHARE, GROSS_SIZE, 1)
    if kind == "misfit":
        return z + 2 * np.sin(2 * np.pi * (rng.uniform(1.5, 3) * u + rng.random()))
    return z * growth(mean) if kind == "growing" else z


def log_likelihood(kind, r, sigma, rho, mean, censored):
    """Return that of ``g x n`` residuals under the right family."""
    z, n = r / sigma / (growth(mean) if kind == "growing" else 1), r.shape[1]
    terms = -0.5 * z**2
    if kind.startswith("AR"):
        terms[:, 1:] = -0.5 * (
            (z[:, 1:] - rho * z[:, :-1]) ** 2 / (1 - rho**2) + np.log1p(-(rho**2))
        )
    elif kind == "t(3)":
        terms = -2 * np.log1p(z**2 / 3)
    elif kind == "gross":
        wide = np.log(GROSS_SHARE / GROSS_SIZE) + terms / GROSS_SIZE**2
        terms = np.logaddexp(np.log1p(-GROSS_SHARE) + terms, wide)
    terms[:, censored] = log_ndtr(z[:, censored])
    return terms.sum(1) - (n - censored.sum()) * np.log(sigma[:, 0])


def right_intervals(model, kind, x, y, censored, truth, rng, chains=64, sweeps=500):
    """Return 90% intervals by differential-evolution MCMC on the true simulator.

    The noise's size is unknown, and so is its correlation. The rest of the family is given.
    """
    (low, high), p, mean = (
        np.array([*model.ranges.values()]).T,
        len(truth),
        model.function(x, *truth),
    )
    low, high = np.r_[low, np.log(model.noise) - 5, 0], np.r_[high, np.log(model.noise) + 5, 0.999]

    def density(points):
        inside, columns = (
            ((low < points) & (points < high)).all(1),
            points.clip(low, high).T[..., None],
        )
        r = y - model.function(x, *columns[:p])
        values = log_likelihood(kind, r, np.exp(columns[p]), columns[-1], mean, censored)
        return np.where(inside, values, -np.inf)

    now = np.r_[truth, np.log(model.noise), 0.6] + 0.01 * (high - low) * rng.standard_normal(
        (chains, p + 2)
    )
    values, kept = density(now), []
    for sweep in range(sweeps):
        steps = now[rng.permutation(chains)] - now[rng.permutation(chains)]
        new = now + steps * rng.uniform(0.1, 1.0, (chains, 1))
        accepted = np.log(rng.random(chains)) < (tried := density(new)) - values
        now, values = np.where(accepted[:, None], new, now), np.where(accepted, tried, values)
        kept += [now[:, :p]] * (sweep >= 0.4 * sweeps)
    return np.quantile(np.vstack(kept), [0.05, 0.95], axis=0)
