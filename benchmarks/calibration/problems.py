"""Calibration problems of several kinds, none of them an example of the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import botwin as bt


@dataclass(frozen=True)
class Case:
    """A problem whose simulator takes arrays, with the size and noise of its data."""

    problem: bt.Problem
    rows: int
    noise: float

    def simulate(self, table, theta):
        problem = self.problem
        inputs = {name: np.asarray(table[name]) for name in problem.inputs}
        return problem.simulator(**inputs, **problem.parameters.point(theta)) + np.zeros(len(table))

    def measure(self, theta, rng, rows=None):
        rows, inputs = rows or self.rows, self.problem.inputs
        table = pd.DataFrame(inputs.from_cube(rng.random((rows, inputs.dim))), index=range(rows))
        return table.assign(y=self.simulate(table, theta) + self.noise * rng.standard_normal(rows))

    def cube(self, estimate):
        return self.problem.parameters.to_cube(estimate, 1)[0]

    def standard_errors_off(self, estimate, data, theta):
        """Return the worst parameter's distance from least squares on the true simulator."""
        fit = least_squares(
            lambda u: (self.simulate(data, u) - data["y"]) / self.noise, theta, bounds=(0, 1)
        )
        errors = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
        return np.max(abs(self.problem.parameters.difference(self.cube(estimate), fit.x)) / errors)


def _case(simulator, inputs, parameters, rows, noise):
    return Case(bt.Problem(simulator, inputs=inputs, parameters=parameters), rows, noise)


CASES = {
    "cooling": _case(
        lambda t, k, ambient: ambient + (90 - ambient) * np.exp(-k * t),
        {"t": (0, 60)},
        {"k": (0.01, 0.2), "ambient": (5, 35)},
        rows=30,
        noise=1.0,
    ),
    "frequency": _case(
        lambda t, omega: np.exp(-0.5 * t) * np.cos(omega * t),
        {"t": (0, 2)},
        {"omega": (1, 9)},
        rows=25,
        noise=0.05,
    ),
    "peak": _case(
        lambda x, centre, width: np.exp(-0.5 * ((x - centre) / width) ** 2),
        {"x": (0, 10)},
        {"centre": (2, 8), "width": (0.7, 2)},
        rows=40,
        noise=0.05,
    ),
    "logistic": _case(
        lambda t, top, rate, middle: top / (1 + np.exp(-rate * (t - middle))),
        {"t": (0, 10)},
        {"top": (5, 15), "rate": (0.5, 2), "middle": (3, 7)},
        rows=40,
        noise=0.3,
    ),
    "pump": _case(
        lambda flow, speed, head, loss: head * speed**2 - loss * flow**2 + np.sin(3 * flow * speed),
        {"flow": (0, 2), "speed": (0.5, 1.5)},
        {"head": (5, 15), "loss": (0.2, 3)},
        rows=50,
        noise=0.2,
    ),
    "permeability": _case(
        lambda x, k: np.log1p(k * 1e17 * (1 + x)),
        {"x": (0, 1)},
        {"k": bt.Range(1e-19, 1e-14, log=True)},
        rows=20,
        noise=0.01,
    ),
}

# Wide ranges, and noise near 0.1% of the signal.
PRECISE = {
    "saturation": _case(
        lambda x, top, rate: top * (1 - np.exp(-rate * x)),
        {"x": (0, 10)},
        {"top": (50, 1000), "rate": (0.05, 1.5)},
        rows=15,
        noise=0.4,
    ),
    "power law": _case(
        lambda x, a, b: a * x**b, {"x": (1, 2)}, {"a": (0.1, 3), "b": (1, 6)}, rows=10, noise=0.01
    ),
    "rational": _case(
        lambda x, a, b, c: np.exp(-a * x) / (b + c * x),
        {"x": (0.5, 6)},
        {"a": (0.05, 0.5), "b": (0.2, 2), "c": (0.2, 2)},
        rows=40,
        noise=2e-4,
    ),
    "growth": _case(
        lambda t, top, shift, rate: top / (1 + np.exp(shift - rate * t)),
        {"t": (0, 80)},
        {"top": (30, 150), "shift": (1, 5), "rate": (0.03, 0.15)},
        rows=20,
        noise=0.05,
    ),
    "decay and trend": _case(
        lambda t, size, rate, base, slope: size * np.exp(-rate * t) + base + slope * t,
        {"t": (0, 5)},
        {"size": (1, 20), "rate": (0.3, 3), "base": (-10, 10), "slope": (-2, 2)},
        rows=30,
        noise=0.01,
    ),
    "bell": _case(
        lambda x, height, centre, width, base: (
            base + height * np.exp(-0.5 * ((x - centre) / width) ** 2)
        ),
        {"x": (0, 10)},
        {"height": (1, 10), "centre": (3, 7), "width": (1, 3), "base": (0, 5)},
        rows=35,
        noise=0.005,
    ),
}
