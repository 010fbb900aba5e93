"""Problems in which one run returns the reading at one input."""

import numpy as np

from benchmarks.suite.case import Case, log
from botwin.examples import wake


def first_fortnight():
    """Return the first batch of the measurements from La Haute Borne: 15 days."""
    _, table = next(wake.stream())
    return {name: table[name] for name in ("direction", "power_ratio")}


def enzyme(substrate, inhibitor, top, affinity, inhibition):
    """Return the Michaelis-Menten rate with a competitive inhibitor."""
    return top * substrate / (substrate + affinity * (1 + inhibitor / inhibition))


def catalyst(kelvin, bar_a, bar_b, rate, energy, adsorb_a, adsorb_b):
    """Return the log of a Langmuir-Hinshelwood rate. The activation energy is in kJ/mol."""
    a, b = adsorb_a * bar_a, adsorb_b * bar_b
    return np.log(rate * a * b / (1 + a + b) ** 2) - energy / 8.314e-3 * (1 / kelvin - 1 / 550)


def flow_stress(strain, strain_rate, kelvin, initial, hardening, exponent, viscous, softening):
    """Return a steel's flow stress in MPa, by Johnson and Cook's law."""
    heat = 1 - ((kelvin - 293) / 1500) ** softening
    return (initial + hardening * strain**exponent) * (1 + viscous * np.log(strain_rate)) * heat


CASES = [
    Case(
        "wake",
        wake.power_ratio,
        {"decay": (0.02, 0.2), "offset": (-10, 45)},
        inputs={"direction": (280, 350)},
        outputs=["power_ratio"],
        measure=first_fortnight,
        broadcasts=False,
    ),
    Case(
        "enzyme",
        enzyme,
        {"top": log(1, 300), "affinity": log(0.05, 100), "inhibition": log(0.05, 100)},
        inputs={"substrate": log(0.2, 100), "inhibitor": (0, 20)},
        truth=[75, 0.7, 6],
        noise=1.5,
        rows=36,
    ),
    Case(
        "catalyst",
        catalyst,
        {
            "rate": log(0.01, 100),
            "energy": (20, 200),
            "adsorb_a": log(0.01, 30),
            "adsorb_b": log(0.01, 30),
        },
        inputs={"kelvin": (500, 600), "bar_a": log(0.1, 10), "bar_b": log(0.1, 10)},
        truth=[12, 65, 3.5, 0.15],
        noise=0.06,
        rows=40,
    ),
    Case(
        "flow_stress",
        flow_stress,
        {
            "initial": (100, 1200),
            "hardening": (100, 1500),
            "exponent": (0.05, 0.8),
            "viscous": log(0.001, 0.1),
            "softening": (0.4, 2),
        },
        inputs={"strain": (0.002, 0.5), "strain_rate": log(0.01, 3000), "kelvin": (300, 1100)},
        truth=[330, 1050, 0.6, 0.028, 0.8],
        noise=8,
        rows=60,
    ),
]
