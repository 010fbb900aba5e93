"""Ranges of named variables, and the map between their units and the unit cube."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from botwin.errors import SettingError, listing, suggestion
from botwin.problem import priors
from botwin.problem.constraint import Constraint, valid_points, walked
from botwin.problem.joint import JointPrior, annealed, convex_quadratic

Array: TypeAlias = NDArray[Any]

RANGE_PRECISION = 12.0  # of a uniform on the unit interval: all that is known without data
_WORST = 1e12  # nats, in place of infinity
_SPAN_FROM_ZERO = math.log(1e3)  # a range that starts at zero is shifted, so that it has a log
_PRIOR_POINTS = 2**14
_PRIOR_TAIL = 1e-4  # the mass on either side of a prior's bulk


@dataclass(frozen=True)
class Range:
    """The values that an input or a parameter may take.

    A range is checked by the `Problem` that receives it, where an error can give its name.

    Attributes:
        low: The least value. Equal bounds hold the variable fixed.
        high: The greatest value.
        log: Treat every decade alike. Both bounds must be positive.
        periodic: The two bounds are the same point, as 0° and 360° are.
        prior: For a parameter, a SciPy or torch distribution, or a function that gives the log
            density of an array, in the user's units. It is cut off at the bounds. By default it is
            uniform, or uniform in the log.

    Examples:
        >>> Range(0, 360, periodic=True)
        Range(low=0, high=360, log=False, periodic=True, prior=None)
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    periodic: bool = False
    prior: Any = None

    @property
    def fixed(self) -> bool:
        """Whether the range holds a single value."""
        return self.low == self.high


RangeLike: TypeAlias = Range | tuple[float, float] | float


class Space(Mapping[str, Range]):
    """Named ranges, whose free members are the dimensions of a unit cube.

    Attributes:
        free: The names that are not fixed, in the order of the cube's dimensions.
        periodic: For each dimension, whether it wraps around.
        constraint: The rule that valid points obey, if there is one.
        joint: The prior of several members together, if there is one. Set it before any use.
    """

    def __init__(self, ranges: Mapping[str, RangeLike]) -> None:
        self._ranges = {name: _checked(name, value) for name, value in ranges.items()}
        self.free = tuple(name for name, each in self._ranges.items() if not each.fixed)
        self.periodic = np.array([self[name].periodic for name in self.free], dtype=bool)
        self.constraint: Constraint | None = None
        self.joint: JointPrior | None = None

    def __getitem__(self, name: str) -> Range:
        return self._ranges[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ranges)

    def __len__(self) -> int:
        return len(self._ranges)

    def __repr__(self) -> str:
        return repr(self._ranges)

    @property
    def dim(self) -> int:
        """The number of dimensions of the cube."""
        return len(self.free)

    def to_cube(self, columns: Mapping[str, Any], rows: int) -> Array:
        """Map columns in the user's units to a ``rows x dim`` array."""
        cube = np.empty((rows, self.dim))
        for i, name in enumerate(self.free):
            each = self[name]
            warp = np.log if each.log else np.asarray
            low, high = warp(each.low), warp(each.high)
            cube[:, i] = (warp(np.asarray(columns[name], dtype=float)) - low) / (high - low)
        return self.confine(cube)

    def from_cube(self, cube: Array) -> dict[str, Array]:
        """Map an ``n x dim`` array to columns in the user's units, the fixed ones included."""
        cube = self.confine(cube)
        columns = {}
        for name, each in self.items():
            u = np.zeros(len(cube)) if each.fixed else cube[:, self.free.index(name)]
            if each.log:
                values = each.low ** (1 - u) * each.high**u
            else:
                values = each.low * (1 - u) + each.high * u
            columns[name] = values.clip(each.low, each.high)  # rounding can overshoot a bound
        return columns

    def point(self, row: Array) -> dict[str, float]:
        """Map one row of the cube to values by name."""
        return {name: float(column[0]) for name, column in self.from_cube(row[None]).items()}

    def unknowns(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return some values by name, without those that are held fixed."""
        return {name: value for name, value in values.items() if name in self.free}

    def intervals(self, ends: Array) -> dict[str, tuple[float, float]]:
        """Map the ``2 x dim`` ends of intervals to units. Periodic ones are not wrapped."""
        columns = self.from_cube(ends)
        for i in np.flatnonzero(self.periodic):
            each = self[self.free[i]]
            columns[self.free[i]] = each.low + ends[:, i] * (each.high - each.low)
        return {name: (float(low), float(high)) for name, (low, high) in columns.items()}

    @cached_property
    def believed(self) -> Array:
        """The mask of the dimensions whose prior is not uniform in the cube."""
        return np.array([self[name].prior is not None for name in self.free]) | self._jointly

    @property
    def has_prior(self) -> bool:
        """Whether any is."""
        return bool(self.believed.any())

    def log_prior(self, cube: Array) -> Array:
        """Return the log prior density at ``n x dim`` points of the cube, up to a constant."""
        return self._own_logs(cube).sum(1) + self._joint_logs(cube)

    def penalty(self, cube: Array) -> Array:
        """Return what the prior adds to the cost of ``n x dim`` points. It is always finite."""
        if not self.has_prior:
            return np.zeros(len(cube))
        return (self._own_residuals(cube) ** 2).sum(1) / 2 + self._joint_penalty(cube)

    def penalty_quadratic(self, point: Array) -> tuple[Array, Array]:
        """Return the gradient of `penalty` at one point, and a ``dim x dim`` convex curvature.

        Each dimension's own prior is written as a squared residual, whose Gauss-Newton curvature
        suits heavy tails too. A joint prior is differenced.
        """
        if not self.has_prior:
            return np.zeros(self.dim), np.zeros((self.dim, self.dim))
        step = 1e-7 * self.widths
        here, ahead, behind = self._own_residuals(point + np.array([0 * step, step, -step]))
        slopes = (ahead - behind) / (2 * step)
        gradient, curvature = slopes * here, np.diag(slopes**2)
        if self.joint is None:
            return gradient, curvature
        step = 1e-3 * self.widths
        centre = np.where(self.periodic, point, point.clip(2 * step, 1 - 2 * step))
        slope, bend = convex_quadratic(self._joint_penalty, centre, step)
        return gradient + slope + bend @ (point - centre), curvature + bend

    @cached_property
    def prior_precision(self) -> Array:
        """Each dimension's prior precision in the cube."""
        if not self.has_prior:
            return np.full(self.dim, RANGE_PRECISION)
        cube, logs = self._prior_table
        weights = np.exp(logs - logs.max(0))
        gaps = self.difference(cube, cube[logs.argmax(0), range(self.dim)])
        gaps -= np.average(gaps, axis=0, weights=weights)
        return 1 / (np.average(gaps**2, axis=0, weights=weights) + 1e-26)

    @cached_property
    def prior_correlation(self) -> Array:
        """The ``dim x dim`` correlations of the prior in the cube."""
        correlation = np.eye(self.dim)
        if self._jointly.sum() > 1:
            joint = np.ix_(self._jointly, self._jointly)
            correlation[joint] = np.corrcoef(self._joint_sample[:, self._jointly].T)
        return correlation

    @cached_property
    def prior_root(self) -> Array:
        """A ``dim x dim`` square root of the prior's covariance in the cube."""
        correlation = self.prior_correlation + 1e-12 * np.eye(self.dim)
        return np.linalg.cholesky(correlation) / np.sqrt(self.prior_precision)[:, None]

    @cached_property
    def prior_median(self) -> Array:
        """Each dimension's prior median in the cube. It must not be changed."""
        return np.asarray(self.from_prior(np.full((1, self.dim), 0.5))[0])

    @cached_property
    def bulk(self) -> Array:
        """The ``2 x dim`` corners of the box that holds nearly all of the prior."""
        ends = self.from_prior(np.array([[_PRIOR_TAIL], [1 - _PRIOR_TAIL]]) * np.ones(self.dim))
        return np.where(self.periodic | (ends[1] - ends[0] > 0.9), [[0.0], [1.0]], ends)

    @cached_property
    def widths(self) -> Array:
        """The sides of `bulk`: the scale of each dimension before any data is seen."""
        return self.bulk[1] - self.bulk[0]

    @cached_property
    def log_spans(self) -> Array:
        """For each dimension that has a log, that of its upper bound over its lower. Or else 0."""
        spans = np.zeros(self.dim)
        for i, name in enumerate(self.free):
            each = self[name]
            if each.low >= 0 and not each.periodic:
                spans[i] = math.log(each.high / each.low) if each.low else _SPAN_FROM_ZERO
        return spans

    @cached_property
    def logarithmic(self) -> Array:
        """The mask of the dimensions that are on a log scale."""
        return np.array([self[name].log for name in self.free], dtype=bool)

    def from_prior(self, shares: Array) -> Array:
        """Map ``n x dim`` uniform points to points of the cube that follow each marginal prior."""
        points = np.array(shares)
        for i in np.flatnonzero(self.believed):
            cube, logs = (each[:, i] for each in self._prior_table)
            mass = np.exp(logs - logs.max()).cumsum()
            points[:, i] = np.interp(shares[:, i], mass / mass[-1], cube)
        return points

    def contains(self, cube: Array) -> Array:
        """Return the mask of the ``n x dim`` points that are within the bounds."""
        return ((abs(cube - 0.5) <= 0.5) | self.periodic).all(1)

    def allows(self, cube: Array) -> Array:
        """Return the mask of the ``n x dim`` points that obey the constraint."""
        if self.constraint is None:
            return np.ones(len(cube), dtype=bool)
        return self.constraint(self.from_cube(cube))

    def valid_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x dim`` draws of the prior that obey the constraint."""
        pool = self._valid_shares
        shares = np.resize(rng.permutation(pool), (count, self.dim))
        for _ in range(4):
            shares = walked(self._allows_shares, shares, pool, rng)
        return self.from_prior(shares)

    def _allows_shares(self, shares: Array) -> Array:
        return self.allows(self.from_prior(shares))

    @cached_property
    def _valid_shares(self) -> Array:
        return valid_points(self._allows_shares, self.dim)

    @property
    def _jointly(self) -> Array:
        """The mask of the dimensions that the joint prior is about."""
        return np.isin(self.free, self.joint.names if self.joint else [])

    def _own_logs(self, cube: Array) -> Array:
        """Return each dimension's own log density in the cube: ``n x dim``."""
        logs = np.zeros_like(cube)
        if not self.has_prior:
            return logs
        columns = self.from_cube(cube)
        for i in np.flatnonzero(self.believed):
            each, values = self[self.free[i]], columns[self.free[i]]
            if each.prior is not None:
                logs[:, i] = priors.log_density(each.prior, values)
            if each.log:  # a prior is a density in the user's units
                logs[:, i] += np.log(values)
        return logs

    def _own_residuals(self, cube: Array) -> Array:
        peaks = self._own_table[1].max(0)
        return np.sqrt(2 * (peaks - self._own_logs(cube)).clip(0, _WORST))

    def _joint_logs(self, cube: Array) -> Array:
        return np.zeros(len(cube)) if self.joint is None else self.joint(self.from_cube(cube))

    def _joint_penalty(self, cube: Array) -> Array:
        return np.minimum(-self._joint_logs(cube), _WORST)

    @cached_property
    def _joint_sample(self) -> Array:
        assert self.joint is not None
        sample, log_mass = annealed(self.log_prior, self.dim)
        members = [self[name] for name in self.joint.names]
        sides = [math.log(e.high / e.low) if e.log else e.high - e.low for e in members]
        proper = self.joint.normalised and all(each.prior is None for each in self.values())
        least = math.log(priors.LEAST_MASS / math.prod(sides)) if proper else -np.inf
        if log_mass <= least:
            raise SettingError(
                f"The prior of {listing(self.joint.names)} has no mass in their ranges. Check that "
                "both are in the same units."
            )
        return sample

    @cached_property
    def _prior_table(self) -> tuple[Array, Array]:
        """Return values along each dimension, and the log weights of its marginal prior there."""
        cube, logs = self._own_table
        if self.joint is None:
            return cube, logs
        quantiles = np.quantile(self._joint_sample, np.linspace(0, 1, len(cube)), axis=0)
        return np.where(self._jointly, quantiles, cube), np.where(self._jointly, 0.0, logs)

    @cached_property
    def _own_table(self) -> tuple[Array, Array]:
        """Return a grid in each dimension, zoomed in on a narrow prior, and its log densities."""
        shares = np.linspace(0, 1, _PRIOR_POINTS + 2)[1:-1, None]
        low, high = np.zeros(self.dim), np.ones(self.dim)
        for _ in range(4):
            cube, step = low + shares * (high - low), (high - low) / _PRIOR_POINTS
            logs = self._own_logs(cube)
            held = np.ma.array(cube, mask=logs < logs.max(0) - 30)
            first, last = held.min(0).data - step, held.max(0).data + step
            if not (narrow := last - first < 0.02 * (high - low)).any():
                break
            low, high = np.where(narrow, np.clip([first, last], 0, 1), [low, high])
        return cube, logs

    def confine(self, cube: Array) -> Array:
        """Bring ``... x dim`` points into the cube: wrap periodic dimensions and clip the rest."""
        return np.where(self.periodic, cube % 1.0, cube.clip(0.0, 1.0))

    def difference(self, a: Array, b: Array) -> Array:
        """Return ``a - b`` in the cube, the short way round in periodic dimensions."""
        gap = a - b
        return gap - np.round(gap) * self.periodic if self.periodic.any() else gap


def check_free_names(setting: str, space: Space, given: Any) -> list[str]:
    """Return the parameters that a setting names, one or several, in the problem's order."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if several else [given]
    for name in names:
        if name not in space.free:
            raise SettingError(
                f"{setting} must name some of {listing(space.free)}, not {name!r}."
                + suggestion(str(name), space.free)
            )
    return [name for name in space.free if name in names]


def _checked(name: str, value: Any) -> Range:
    if not isinstance(name, str) or not name:
        raise SettingError(f"The name of a variable must be text, not {name!r}.")
    try:
        if isinstance(value, Range):
            given = value
        elif isinstance(value, str | Mapping | set):
            raise TypeError
        else:
            given = Range(float(value), float(value)) if isinstance(value, Real) else Range(*value)
        low, high = float(given.low), float(given.high)
    except (TypeError, ValueError):
        raise SettingError(
            f"The range of {name!r} is {value!r}. "
            "Give (low, high), a Range, or one number to hold it fixed."
        ) from None
    if not math.isfinite(high - low):
        raise SettingError(f"The range of {name!r} needs finite bounds, not ({low:g}, {high:g}).")
    if low > high:
        raise SettingError(f"The range of {name!r} is reversed: {low:g} is above {high:g}.")
    if given.log and low <= 0:
        raise SettingError(f"The log range of {name!r} needs positive bounds, not {low:g}.")
    if given.log and given.periodic:
        raise SettingError(f"The range of {name!r} cannot be both log and periodic.")
    if given.prior is not None and low < high:
        possible = priors.support(name, given.prior, low, high)
        low, high = (low, high) if given.periodic else possible
    return replace(given, low=low, high=high)
