"""Problems with two equal modes: a symmetry that keeps volume in the cube swaps them."""

import numpy as np

from benchmarks.suite.case import Case, log

MICROSECONDS = np.linspace(0, 2, 40)


def detuning(resonance):
    """Return the excited share of an atom that is driven at 3 MHz off or on its resonance."""
    squared = 1 + (resonance - 3) ** 2
    return np.sin(np.pi * np.sqrt(squared) * MICROSECONDS / 2) ** 2 / squared


SENSORS = np.linspace(0, 10, 30)


def mirrored_source(along, across, strength):
    """Return a point source's intensity at a line of sensors, which lies at ``across`` = 1."""
    return strength / (0.25 + (SENSORS - along) ** 2 + (across - 1) ** 2)


def squared_offset(x, theta):
    """Return a decay whose rate is the square of the distance from 0.6."""
    return np.exp(-((theta - 0.6) ** 2) * x)


def buried_mass(x, position, height, mass):
    """Return the pull of a point mass along a level tunnel at a height of -2."""
    ahead = position - x
    return mass * ahead / (0.5 + ahead**2 + (height + 2) ** 2) ** 1.5


CASES = [
    Case(
        "detuning",
        detuning,
        {"resonance": (0, 8)},
        grid={"t": MICROSECONDS},
        truth=[4.4],
        noise=0.02,
        mirror=lambda resonance: {"resonance": 6 - resonance},
    ),
    Case(
        "mirrored_source",
        mirrored_source,
        {"along": (0, 10), "across": (-4, 4), "strength": log(1, 100)},
        grid={"x": SENSORS},
        truth=[7.1, 2.9, 28],
        noise=0.15,
        mirror=lambda across, **_: {"across": 2 - across},
    ),
    Case(
        "squared_offset",
        squared_offset,
        {"theta": (-1, 3)},
        inputs={"x": (0, 3)},
        truth=[1.6],
        noise=0.03,
        rows=20,
        mirror=lambda theta: {"theta": 1.2 - theta},
    ),
    Case(
        "buried_mass",
        buried_mass,
        {"position": (0, 20), "height": (-8, 8), "mass": log(10, 1000)},
        inputs={"x": (0, 20)},
        truth=[6.5, -5.2, 260],
        noise=0.3,
        rows=35,
        mirror=lambda height, **_: {"height": -4 - height},
    ),
]
