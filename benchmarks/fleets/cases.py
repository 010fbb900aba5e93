"""Fleets whose truth is known: units from a normal population, each with a few noisy readings.

The population lives in the unit cube of the parameters' ranges, which is in the log for a log
range. Every seed has a population of its own, so a benchmark averages over populations too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

import botwin as bt

Array = NDArray[np.float64]

MEANS = (0.2, 0.8)  # of a range, for the population's mean and the shared parameters
SPREADS = (0.03, 0.10)  # of a range, for the population's standard deviations
CORRELATION = 0.7  # the largest in size
LEAST_EIGENVALUE = 0.1  # of a correlation matrix
SPARSE_SHARE = 0.2  # of the units, which have few readings
SPARSE_READINGS = (2, 3)
USUAL_READINGS = (5, 15)


@dataclass(frozen=True)
class Population:
    """The distribution of the units in the cube, before it is cut off at the ranges.

    Attributes:
        mean: The mean of each of the ``d`` own parameters.
        sd: Their ``d`` standard deviations.
        correlation: Their ``d x d`` correlations.
        shared: The value of each shared parameter.
    """

    mean: Array
    sd: Array
    correlation: Array
    shared: Array

    def draw(self, rng: Generator) -> Array:
        """Return the ``d`` own parameters of one unit, redrawn until they are in the cube."""
        root = self.sd[:, None] * np.linalg.cholesky(self.correlation)
        while True:
            point = self.mean + root @ rng.standard_normal(len(self.mean))
            if np.all((point > 0) & (point < 1)):
                return point


@dataclass(frozen=True)
class Case:
    """A simulator, and how a fleet of its units is measured.

    Attributes:
        name: A label for tables.
        simulator: Takes the inputs, or the grid's coordinates, and the parameters by name, as
            arrays that broadcast. Returns an array for each output.
        parameters: The range of each parameter, own or shared.
        noise: The standard deviation of each output's noise, in the log for a log output.
        shared: The parameters that have one value for the whole fleet.
        inputs: The range of each input. Each reading is at a uniform point of their cube.
        grid: In place of ``inputs``, each coordinate's value at every point. Each unit is read at
            a random subset of the points.
        log_outputs: The outputs whose noise is relative.
    """

    name: str
    simulator: Callable[..., dict[str, Array]]
    parameters: Mapping[str, bt.Range]
    noise: Mapping[str, float]
    shared: tuple[str, ...] = ()
    inputs: Mapping[str, bt.Range] = field(default_factory=dict)
    grid: Mapping[str, Array] = field(default_factory=dict)
    log_outputs: tuple[str, ...] = ()

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of what is measured."""
        return tuple(self.noise)

    @property
    def own(self) -> tuple[str, ...]:
        """The parameters that differ from unit to unit."""
        return tuple(name for name in self.parameters if name not in self.shared)

    @property
    def conditions(self) -> tuple[str, ...]:
        """The columns that say where a reading was taken: the inputs, or the grid's coordinates."""
        return tuple(self.inputs or self.grid)

    def problem(self) -> bt.Problem:
        """Return the problem of one unit."""
        problem = partial(
            bt.Problem,
            parameters=self.parameters,
            outputs=self.outputs,
            log_outputs=self.log_outputs,
        )
        if self.grid:
            curve = partial(self.simulator, **self.grid)
            return problem(curve, grid=self.grid)
        return problem(self.simulator, inputs=self.inputs)

    def population(self, seed: int) -> Population:
        """Return the population from which `fleet` draws with this seed."""
        rng = np.random.default_rng([seed, 0, *self.name.encode()])
        size = len(self.own)
        return Population(
            mean=rng.uniform(*MEANS, size),
            sd=rng.uniform(*SPREADS, size),
            correlation=random_correlation(size, rng),
            shared=rng.uniform(*MEANS, len(self.shared)),
        )

    def fleet(self, units: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw a fleet and its readings. With one seed, a small fleet is the start of a large one.

        Returns:
            The data, with a row for each reading and columns for ``serial``, the conditions and
            the outputs; and the truth, ``units x parameters`` in the user's units, by serial.
        """
        population = self.population(seed)
        rng = np.random.default_rng([seed, 1, *self.name.encode()])
        tables = []
        truths = {}
        for index in range(units):
            serial = f"U{index:04d}"
            cube = dict(zip(self.own, population.draw(rng), strict=True))
            cube.update(zip(self.shared, population.shared, strict=True))
            values = {name: from_cube(each, cube[name]) for name, each in self.parameters.items()}
            conditions = self.draw_conditions(rng)
            readings = self.measure(conditions, values, rng)
            tables.append(pd.DataFrame({"serial": serial, **conditions, **readings}))
            truths[serial] = values
        data = pd.concat(tables, ignore_index=True)
        truth = pd.DataFrame.from_dict(truths, orient="index")
        return data, truth.rename_axis("serial")

    def draw_conditions(self, rng: Generator) -> dict[str, Array]:
        """Choose how many readings a unit has, and return each condition's value at them."""
        sparse = rng.random() < SPARSE_SHARE
        least, most = SPARSE_READINGS if sparse else USUAL_READINGS
        count = rng.integers(least, most, endpoint=True)
        if not self.grid:
            return {name: from_cube(each, rng.random(count)) for name, each in self.inputs.items()}
        points = len(self.grid[self.conditions[0]])
        chosen = np.sort(rng.choice(points, count, replace=False))
        return {name: values[chosen] for name, values in self.grid.items()}

    def measure(
        self, conditions: Mapping[str, Array], values: Mapping[str, ArrayLike], rng: Generator
    ) -> dict[str, Array]:
        """Return each output's noisy readings at some conditions, for one unit's parameters."""
        exact = self.simulator(**conditions, **values)
        readings = {}
        for name, sd in self.noise.items():
            errors = sd * rng.standard_normal(len(exact[name]))
            if name in self.log_outputs:
                readings[name] = exact[name] * np.exp(errors)
            else:
                readings[name] = exact[name] + errors
        return readings


def from_cube(bounds: bt.Range, fraction: ArrayLike) -> Array:
    """Map fractions of a range, of any shape, to the user's units."""
    if bounds.log:
        return bounds.low * np.exp(np.log(bounds.high / bounds.low) * fraction)
    return bounds.low + (bounds.high - bounds.low) * fraction


def random_correlation(size: int, rng: Generator) -> Array:
    """Return a ``size x size`` correlation matrix with uniform entries, and far from singular."""
    while True:
        entries = rng.uniform(-CORRELATION, CORRELATION, (size, size))
        upper = np.triu(entries, 1)
        matrix = np.eye(size) + upper + upper.T
        if np.linalg.eigvalsh(matrix)[0] > LEAST_EIGENVALUE:
            return matrix


def pump(
    flow: Array, speed: Array, shutoff: Array, resistance: Array, efficiency: Array, drag: Array
) -> dict[str, Array]:
    """A centrifugal pump's head in m and shaft power in kW, at a flow in m³/h and a speed in rpm.

    The head is a parabola that follows the affinity laws. The power is that given to the water,
    over the efficiency, and the disc friction, which is ``drag`` at the rated speed.
    """
    ratio = speed / 2900
    head = shutoff * ratio**2 - resistance * flow**2
    hydraulic = 9.81 * flow / 3600 * head
    power = hydraulic / efficiency + drag * ratio**3
    return {"head": head, "power": power}


def oral_dose(
    hours: Array, absorption: Array, elimination: Array, volume: Array
) -> dict[str, Array]:
    """The concentration in mg/L after 100 mg by mouth, in one compartment: Bateman's function."""
    scale = 100 / volume * absorption / (absorption - elimination)
    shape = np.exp(-elimination * hours) - np.exp(-absorption * hours)
    return {"concentration": scale * shape}


def tyre(
    slip: Array,
    load: Array,
    friction: Array,
    stiffness: Array,
    curvature: Array,
    shape: Array,
    sensitivity: Array,
) -> dict[str, Array]:
    """A tyre's side force in kN, at a slip angle in degrees and a load in kN: the magic formula.

    The friction falls with the load, and the cornering stiffness, in kN a degree, levels off.
    """
    peak = friction * load * (load / 4) ** -sensitivity
    slope = stiffness * np.sin(2 * np.arctan(load / 7))
    angle = slope * slip / (shape * peak)
    bent = angle - curvature * (angle - np.arctan(angle))
    return {"force": peak * np.sin(shape * np.arctan(bent))}


PUMP = Case(
    name="pump",
    simulator=pump,
    parameters={
        "shutoff": bt.Range(40, 70),
        "resistance": bt.Range(5e-4, 2e-3, log=True),
        "efficiency": bt.Range(0.65, 0.9),
        "drag": bt.Range(0.5, 3),
    },
    shared=("drag",),
    inputs={"flow": bt.Range(20, 100), "speed": bt.Range(2200, 2900)},
    noise={"head": 0.6, "power": 0.7},
)

DOSE = Case(
    name="dose",
    simulator=oral_dose,
    parameters={
        "absorption": bt.Range(0.8, 4, log=True),
        "elimination": bt.Range(0.04, 0.3, log=True),
        "volume": bt.Range(10, 100, log=True),
    },
    grid={
        "hours": np.array(
            [0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 24, 30, 36]
        )
    },
    noise={"concentration": 0.12},
    log_outputs=("concentration",),
)

TYRE = Case(
    name="tyre",
    simulator=tyre,
    parameters={
        "friction": bt.Range(0.6, 1.4),
        "stiffness": bt.Range(0.6, 3, log=True),
        "curvature": bt.Range(-1.5, 0.5),
        "shape": bt.Range(1.2, 1.8),
        "sensitivity": bt.Range(0, 0.3),
    },
    shared=("shape", "sensitivity"),
    inputs={"slip": bt.Range(0.5, 12), "load": bt.Range(2, 7)},
    noise={"force": 0.1},
)

TUNING = (PUMP, DOSE, TYRE)
