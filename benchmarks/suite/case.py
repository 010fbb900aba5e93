"""A problem with one data set, and the true simulator's verdict on any estimate."""

import json
import zlib
from functools import cached_property
from pathlib import Path

import numpy as np

import botwin as bt
from benchmarks.suite.split import draw

REFERENCES = Path(__file__).parents[1] / "data" / "suite.json"
_HELD_OUT = draw()


def log(low, high):
    return bt.Range(low, high, log=True)


def _ranges(given):
    return {k: each if isinstance(each, bt.Range) else bt.Range(*each) for k, each in given.items()}


def _from_unit(each, u):
    if each.log:
        values = each.low ** (1 - u) * each.high**u
    else:
        values = each.low * (1 - u) + each.high * u
    return np.minimum(np.maximum(values, each.low), each.high)


class Case:
    """A calibration problem with its data and its reference solution.

    Nothing is run, read or imported until it is first needed. The prior is uniform in the cube.

    Args:
        name: The key in the suite. It also seeds the synthetic data.
        simulator: Called by keyword.
        parameters: The ranges of the unknowns, in the order of the cube's columns.
        grid: The points of a curve.
        inputs: The ranges of a point problem's inputs.
        outputs: The names of what is measured.
        measure: For real data, a function that returns its columns.
        truth: For synthetic data, the parameters that made it, in order.
        noise: For synthetic data, the noise's SD, or one for each output.
        rows: For synthetic data without a grid, how many rows there are.
        broadcasts: Whether a point simulator also takes whole columns of inputs.
        mirror: For a case with two modes, a function from parameters by name to the changed ones
            of the other point that gives the same outputs.
    """

    def __init__(
        self,
        name,
        simulator,
        parameters,
        *,
        grid=None,
        inputs=None,
        outputs=("y",),
        measure=None,
        truth=None,
        noise=None,
        rows=None,
        broadcasts=True,
        mirror=None,
    ):
        self.name, self.held_out = name, name in _HELD_OUT
        self.kind = "point" if inputs else "curve"
        self.ranges, self.p = _ranges(parameters), len(parameters)
        self.outputs, self.mirror = tuple(outputs), mirror
        self.truth = (
            None if truth is None else dict(zip(parameters, map(float, truth), strict=True))
        )
        self._simulator, self._grid, self._inputs = simulator, grid, _ranges(inputs or {})
        self._measure, self._noise, self._rows = measure, noise, rows
        self._broadcasts = broadcasts
        self._log = np.array([each.log for each in self.ranges.values()])
        self._ends = np.array([[each.low, each.high] for each in self.ranges.values()], float).T
        self._low, high = map(self._warp, self._ends)
        self._width = high - self._low

    def __repr__(self):
        return f"Case({self.name!r}, kind={self.kind!r}, p={self.p}, held_out={self.held_out})"

    @cached_property
    def problem(self):
        return bt.Problem(
            self._simulator,
            parameters=self.ranges,
            inputs=self._inputs or None,
            grid=self._grid,
            outputs=self.outputs,
        )

    @cached_property
    def data(self):
        """The columns to calibrate against."""
        if self._measure:
            return {name: np.array(v, dtype=float) for name, v in self._measure().items()}
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        columns = {name: np.array(v, dtype=float) for name, v in (self._grid or {}).items()}
        for name, each in self._inputs.items():  # a Latin hypercube
            cells = rng.permutation(self._rows) + rng.random(self._rows)
            columns[name] = _from_unit(each, cells / self._rows)
        exact = self._run(self.truth, columns)
        errors = rng.standard_normal((len(self.outputs), self._rows or exact.shape[1]))
        readings = exact + np.reshape(self._noise, (-1, 1)) * errors
        return columns | dict(zip(self.outputs, readings, strict=True))

    @cached_property
    def readings(self):
        """The measured outputs, as an ``outputs x rows`` array."""
        return np.array([self.data[name] for name in self.outputs])

    @cached_property
    def reference(self):
        """The optimum and the posterior, as a dict. Every location and width is in the cube.

        ``optimum``, ``mean``, ``sd``, ``q05``, ``q95`` and ``ess`` have an entry for each
        parameter, and ``noise`` one for each output. ``chi2`` is the optimum's. With two modes,
        ``modes`` and ``mode_sd`` have a row for each, and the rest describes both together.
        """
        saved = json.loads(REFERENCES.read_text())[self.name]
        return {key: np.array(v) if isinstance(v, list) else v for key, v in saved.items()}

    @property
    def modes(self):
        """Both optima of a case with two modes, in the user's units. Empty for the others."""
        return [self.from_cube(u) for u in self.reference["modes"]] if self.mirror else []

    def to_cube(self, values):
        values = np.array([values[name] for name in self.ranges], dtype=float).T
        return (self._warp(values) - self._low) / self._width

    def from_cube(self, u):
        """Map a point to floats by name, or ``n x p`` points to columns, clipped to the ranges."""
        values = self._low + np.asarray(u, dtype=float) * self._width
        np.exp(values, out=values, where=self._log)
        values = values.clip(*self._ends)
        return dict(
            zip(self.ranges, values.tolist() if values.ndim == 1 else values.T, strict=True)
        )

    def errors(self, u):
        """Return simulated minus measured, ``outputs x rows``, with NaN if the run fails."""
        columns, values = self.data, self.from_cube(u)
        try:
            return self._run(values, columns) - self.readings
        except (ArithmeticError, RuntimeError):
            return np.full(self.readings.shape, np.nan)

    def residuals(self, u):
        """Return the errors over the reference noise, one output after another."""
        return (self.errors(u) / self.reference["noise"][:, None]).ravel()

    def excess(self, u):
        """Return chi-squared above the optimum's, or infinity if the run fails."""
        chi2 = float(np.sum(self.residuals(u) ** 2))
        return chi2 - self.reference["chi2"] if np.isfinite(chi2) else np.inf

    def _warp(self, values):
        return np.log(values, out=values.copy(), where=self._log)

    def _run(self, values, columns):
        inputs = {name: columns[name] for name in self._inputs}
        if self._broadcasts:
            result = self._simulator(**inputs, **values)
        else:
            rows = [dict(zip(inputs, r, strict=True)) for r in zip(*inputs.values(), strict=True)]
            result = [self._simulator(**row, **values) for row in rows]
        if isinstance(result, dict):
            result = [result[name] for name in self.outputs]
        return np.reshape(result, (len(self.outputs), -1))
