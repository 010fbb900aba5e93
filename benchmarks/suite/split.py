"""The draw of the held-out cases, made from their names before any of them was written.

Influenza, the aquifer, HYMOD and the wake were already known, so they are not in it.
"""

import numpy as np

# How many to draw, and from which names.
STRATA = [
    (1, ["battery", "water_network"]),
    (1, ["shear_frame", "sounding"]),
    (
        4,
        [
            "breakthrough",
            "building",
            "diode",
            "gas_turbine",
            "heat_conduction",
            "kinetics",
            "lotka_volterra",
            "oscillator",
            "pharmacokinetics",
            "spectrum",
            "theis",
        ],
    ),
    (2, ["catalyst", "enzyme", "flow_stress", "plume", "retention"]),
    (1, ["detuning", "exchanged_rates", "mirrored_source"]),
    (1, ["squared_offset", "two_lags", "buried_mass"]),
]


def draw(seed=0):
    rng = np.random.default_rng(seed)
    return {str(name) for size, names in STRATA for name in rng.choice(names, size, replace=False)}
