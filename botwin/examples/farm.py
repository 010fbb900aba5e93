"""A wind farm of any layout under Jensen's wake model, vectorised over the weather."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.signal import lfilter

from botwin.errors import DataError
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Range, RangeLike


@dataclass(frozen=True, eq=False)
class PowerCurve:
    """A turbine's power in kW and its thrust coefficient, at rising wind speeds in m/s."""

    speeds: Array
    powers: Array
    thrusts: Array

    @classmethod
    def fit(cls, speed: Any, power: Any, *, thrust: float = 0.8) -> Self:
        """Fit a rising curve to the medians of half-metre bins, which stops and gaps hardly move.

        Thrust is seldom measured. It is taken to be ``thrust`` up to the speed of best efficiency,
        and then to fall with the efficiency.
        """
        table = pd.DataFrame({"speed": np.asarray(speed), "power": np.asarray(power)}).dropna()
        bins = table[table["speed"] > 0].groupby((2 * table["speed"]).round())
        medians = bins.median()[bins.size() >= 3]
        if len(medians) < 3 or not medians["power"].max() > 0:
            raise DataError("A power curve needs readings of some power at three speeds or more.")
        speeds = medians["speed"].to_numpy()
        powers = isotonic_regression(medians["power"].to_numpy().clip(0)).x
        efficiency = powers / speeds**3
        falling = np.arange(len(speeds)) > efficiency.argmax()
        return cls(speeds, powers, thrust * np.where(falling, efficiency / efficiency.max(), 1.0))

    @classmethod
    def generic(cls) -> Self:
        """Return the curve of a made-up 2 MW turbine that is rated near 12 m/s."""
        speeds = np.arange(0.5, 30, 0.5).repeat(3)
        return cls.fit(speeds, 2000 * np.tanh((speeds / 11.3) ** 6) ** 0.5)

    def __call__(self, speed: Array) -> Array:
        """Return the power."""
        return np.interp(speed, self.speeds, self.powers)


@dataclass(frozen=True, eq=False)
class Farm:
    """Turbines of one type and height. Wakes add as the root of the sum of their squares.

    Attributes:
        positions: Each turbine's metres east and north, by the name of its output.
        diameter: Of the rotors, in metres.
        curve: The turbines' power and thrust.
        factors: For each turbine, a factor on its free wind speed, for the lie of the land.
    """

    positions: Mapping[str, tuple[float, float]]
    diameter: float
    curve: PowerCurve = field(default_factory=PowerCurve.generic)
    factors: Sequence[float] | float = 1.0

    def power(self, speed: Any, direction: Any, decay: Any) -> Array:
        """Return ``n x turbines`` powers.

        Args:
            speed: The free wind speed.
            direction: Where the wind comes from, in degrees clockwise from north.
            decay: The growth of a wake's radius with distance.
        """
        speed, angle, decay = (
            each[:, None]
            for each in np.broadcast_arrays(*np.atleast_1d(speed, np.radians(direction), decay))
        )
        east, north = np.array(list(self.positions.values()), dtype=float).T / self.diameter
        along = -east * np.sin(angle) - north * np.cos(angle)
        order = along.argsort(1)  # a turbine's thrust depends on the wakes that it stands in
        along, across, wind = (
            np.take_along_axis(each, order, 1)
            for each in (
                along,
                east * np.cos(angle) - north * np.sin(angle),
                speed * np.broadcast_to(self.factors, east.shape),
            )
        )
        squares = np.zeros_like(wind)
        for i in range(len(east)):
            wind[:, i] *= (1 - np.sqrt(squares[:, i])).clip(0)
            thrust = np.interp(wind[:, i, None], self.curve.speeds, self.curve.thrusts)
            gaps = along[:, i + 1 :] - along[:, i, None], across[:, i + 1 :] - across[:, i, None]
            squares[:, i + 1 :] += deficit(*gaps, decay, thrust) ** 2
        return self.curve(np.take_along_axis(wind, order.argsort(1), 1))

    def __call__(self, speed: Array, direction: Array, decay: Array, **_: Array) -> Array:
        """Be a vectorised simulator. Other covariates are taken, and have no effect."""
        return self.power(speed, direction, decay)

    def problem(self, decay: RangeLike = (0.001, 0.1), **covariates: RangeLike) -> Problem:
        """Return the farm with its wake decay unknown, and any more covariates to forecast."""
        return Problem(
            self,
            inputs={"speed": (0, 30), "direction": Range(0, 360, periodic=True), **covariates},
            parameters={"decay": decay},
            outputs=list(self.positions),
            vectorized=True,
        )

    def measure(self, decays: Sequence[float], *, noise: float = 0.03, seed: int) -> pd.DataFrame:
        """Make up ten-minute readings, one for each wake decay, in a wandering westerly wind.

        The vane is read to about a degree, and the speed and each power to ``noise`` of itself.
        """
        rng, n = np.random.default_rng(seed), len(decays)
        drift = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.standard_normal((2, n)))
        speed, direction = 8 * np.exp(0.2 * drift[0]), 270 + 25 * drift[1]
        power = self.power(speed, direction, np.asarray(decays))
        columns = {
            "speed": speed * (1 + noise / 3 * rng.standard_normal(n)),
            "direction": (direction + noise / 0.03 * rng.standard_normal(n)) % 360,
        }
        powers = power * (1 + noise * rng.standard_normal(power.shape))
        times = pd.date_range("2025-01-01", periods=n, freq="10min", name="time")
        return pd.DataFrame(columns | dict(zip(self.positions, powers.T, strict=True)), times)


def grid(rows: int = 6, columns: int = 6, *, spacing: float = 5.0) -> Farm:
    """Return turbines with 82 m rotors on a grid, ``spacing`` diameters apart."""
    places = spacing * 82.0 * np.indices((columns, rows)).reshape(2, -1).T
    return Farm({f"turbine_{i + 1}": (x, y) for i, (x, y) in enumerate(places.tolist())}, 82.0)


def deficit(along: Any, across: Any, decay: Any, thrust: Any) -> Array:
    """Return the share of the wind that one wake takes from a rotor, so many diameters away."""
    radius = 0.5 + decay * np.maximum(along, 0)
    inside = (along > 1e-9) * _overlap(*np.broadcast_arrays(radius, np.abs(across)))
    return (1 - np.sqrt(1 - thrust)) * (0.5 / radius) ** 2 * inside


def _overlap(wake: Array, gap: Array) -> Array:
    """Return the share of a rotor of unit diameter inside a wider disc ``gap`` from its centre."""
    share, partly = np.array(gap <= wake - 0.5, dtype=float), abs(gap - wake) < 0.5
    wake, gap = wake[partly], gap[partly]
    for own, other in ((0.5, wake), (wake, 0.5)):
        half = np.arccos(((gap**2 + own**2 - other**2) / (2 * gap * own)).clip(-1, 1))
        share[partly] += own**2 * (half - np.sin(2 * half) / 2) / (np.pi / 4)
    return share
