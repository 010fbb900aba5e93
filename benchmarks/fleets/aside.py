"""Fleets that were set aside until the method was settled. Do not tune on them."""

import numpy as np

import botwin as bt
from benchmarks.fleets.cases import Array, Case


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


def cell(
    decade: Array, series: Array, transfer: Array, relaxation: Array, exponent: Array
) -> dict[str, Array]:
    """A battery cell's impedance in mΩ, at ``10**decade`` Hz: a resistor and a Cole-Cole arc."""
    power = (2 * np.pi * 10**decade * relaxation) ** exponent
    real = 1 + power * np.cos(np.pi / 2 * exponent)
    imaginary = power * np.sin(np.pi / 2 * exponent)
    scale = transfer / (real**2 + imaginary**2)
    return {"resistance": series + scale * real, "reactance": -scale * imaginary}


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

CELL = Case(
    name="cell",
    simulator=cell,
    parameters={
        "series": bt.Range(15, 22),
        "transfer": bt.Range(8, 60, log=True),
        "relaxation": bt.Range(1e-3, 5e-2, log=True),
        "exponent": bt.Range(0.55, 0.95),
    },
    shared=("exponent",),
    grid={"decade": np.linspace(-0.5, 3, 22)},
    noise={"resistance": 1.2, "reactance": 0.6},
)

ASIDE = (TYRE, CELL)
