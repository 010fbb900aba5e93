"""Fleets that were set aside until the method was settled. Do not tune on them."""

import numpy as np

import botwin as bt
from benchmarks.fleets.cases import Array, Case


def motor(
    slip: Array, voltage: Array, breakdown: Array, critical: Array, drag: Array, stator: Array
) -> dict[str, Array]:
    """An induction motor's shaft torque in N m, at a slip and a share of its rated voltage.

    It is Kloss's formula with the stator's resistance, less a drag that grows with the speed.
    """
    loss = stator * critical
    share = 2 * (1 + loss) / (slip / critical + critical / slip + 2 * loss)
    return {"torque": breakdown * voltage**2 * share - drag * (1 - slip) ** 2}


def cell(
    decade: Array, series: Array, transfer: Array, relaxation: Array, exponent: Array
) -> dict[str, Array]:
    """A battery cell's impedance in mΩ, at ``10**decade`` Hz: a resistor and a Cole-Cole arc."""
    power = (2 * np.pi * 10**decade * relaxation) ** exponent
    real = 1 + power * np.cos(np.pi / 2 * exponent)
    imaginary = power * np.sin(np.pi / 2 * exponent)
    scale = transfer / (real**2 + imaginary**2)
    return {"resistance": series + scale * real, "reactance": -scale * imaginary}


MOTOR = Case(
    name="motor",
    simulator=motor,
    parameters={
        "breakdown": bt.Range(80, 160),
        "critical": bt.Range(0.1, 0.4, log=True),
        "drag": bt.Range(0, 15),
        "stator": bt.Range(0.4, 1.6),
    },
    shared=("stator",),
    inputs={"slip": bt.Range(0.02, 1), "voltage": bt.Range(0.85, 1.1)},
    noise={"torque": 2.0},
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

ASIDE = (MOTOR, CELL)
