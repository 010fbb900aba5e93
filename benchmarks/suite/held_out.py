"""The held-out cases. Do not read on, or run them, while tuning an engine."""

import logging
import tempfile
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.special import erfc, log_ndtr, ndtr, wrightomega

from benchmarks.suite.case import Case, log

COLUMN_HOURS = np.linspace(0.5, 30, 60)


def breakthrough(velocity, dispersivity, recovery):
    """Return the share of a four-hour pulse of tracer that leaves a column 30 cm long."""
    t = np.maximum([COLUMN_HOURS, COLUMN_HOURS - 4], 1e-9)
    spread = np.sqrt(2 * dispersivity * velocity * t)
    reflected = np.exp(30 / dispersivity + log_ndtr(-(30 + velocity * t) / spread))
    start, stop = ndtr((velocity * t - 30) / spread) + reflected
    return recovery * (start - stop)


VOLTS = np.linspace(-0.2, 0.62, 42)


def diode(light, saturation, ideality, series, shunt):
    """Return a solar cell's current in amperes, by the single-diode model."""
    thermal, share = 0.0257 * ideality, shunt / (series + shunt)
    exponent = share * (series * (light + saturation) + VOLTS) / thermal
    forward = wrightomega(np.log(share * series * saturation / thermal) + exponent)
    return share * (light + saturation - VOLTS / shunt) - thermal / series * forward


def gas_turbine(airflow, ratio, compressor, turbine):
    """Return a simple cycle's readings at full load, where it burns 1 kg of gas a second."""
    delivery = 288 * (1 + (ratio ** (2 / 7) - 1) / compressor)
    firing = (1.005 * airflow * delivery + 47000) / (1.15 * (airflow + 1))
    exhaust = firing * (1 - turbine * (1 - (0.95 * ratio) ** -0.25))
    work = 1.15 * (airflow + 1) * (firing - exhaust) - 1.005 * airflow * (delivery - 288)
    return {
        "delivery_bar": 1.013 * ratio,
        "delivery_kelvin": delivery,
        "exhaust_kelvin": exhaust,
        "megawatts": work / 1000,
        "oxygen_percent": 20.95 * (airflow - 17) / (airflow + 1.8),
    }


SLAB_SECONDS = np.tile(np.linspace(20, 600, 30), 2)
SLAB_METRES = np.repeat([0.002, 0.012], 30)


def heat_conduction(conductivity, transfer, gas):
    """Return the temperature at two depths in a thick solid at 20 °C that meets a hot gas."""
    reach = np.sqrt(conductivity / 2.1e6 * SLAB_SECONDS)
    depth, biot = SLAB_METRES / (2 * reach), transfer * reach / conductivity
    lag = 2 * np.exp(biot * (2 * depth + biot) + log_ndtr(-np.sqrt(2) * (depth + biot)))
    return 20 + (gas - 20) * (erfc(depth) - lag)


SHELLS = [f"n{i}" for i in range(30)]
TANGENT_KM = 10 + np.arange(60) / 2
_RADII = 6381.0 + np.arange(31)
CHORDS = 2 * np.diff(np.sqrt(np.maximum(_RADII**2 - (6371 + TANGENT_KM[:, None]) ** 2, 0)))
CROSS_SECTIONS = np.array([4e-4, 2.5e-3])
_LEVELS = np.arange(30)
PROFILE = 0.25 + 3 * np.exp(-(((_LEVELS - 11) / 6) ** 2)) * (1 + 0.3 * np.sin(1.3 * _LEVELS))


def sounding(**density):
    """Return the sunlight that passes through 30 shells of an absorbing gas, in two channels."""
    column = CHORDS @ [density[shell] for shell in SHELLS]
    return np.exp(-np.outer(CROSS_SECTIONS, column)).ravel()


JUNCTIONS = ["10", "11", "12", "13", "21", "22", "23", "31", "32"]
HYDRANTS = [("13", 0), ("13", 1500), ("21", 1500), ("23", 1500), ("31", 700), ("32", 500)]  # gpm
PIPES = {
    "trunk": ["10", "11", "110"],
    "ring": ["12", "21", "22", "111", "112"],
    "branch": ["31", "113", "121", "122"],
}


@cache
def network():
    """Open WNTR's copy of Net1 in its EPANET toolkit, once, so that a run writes no input file."""
    import wntr

    # Negative pressures, in a corner of the ranges, would be logged at every run.
    logging.getLogger("wntr.epanet.toolkit").setLevel(logging.ERROR)
    model = wntr.network.WaterNetworkModel(str(files("wntr") / "library/networks/Net1.inp"))
    model.options.hydraulic.accuracy = 1e-5
    model.options.report.status = "NO"
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    paths = [str(Path(folder.name) / f"net.{kind}") for kind in ("inp", "rpt", "bin")]
    wntr.network.write_inpfile(model, paths[0], units="GPM")
    epanet, codes = wntr.epanet.toolkit.ENepanet(), wntr.epanet.util.EN
    epanet.ENopen(*paths)
    epanet.ENopenH()
    nodes = {name: epanet.ENgetnodeindex(name) for name in JUNCTIONS}
    demands = {name: epanet.ENgetnodevalue(i, codes.BASEDEMAND) for name, i in nodes.items()}
    return epanet, codes, nodes, demands, folder  # the folder lasts as long as it is held


def water_network(demand, **roughness):
    """Return the pressure in psi at every junction, during each of six hydrant tests."""
    epanet, codes, nodes, demands, _ = network()
    for group, pipes in PIPES.items():
        for pipe in pipes:
            epanet.ENsetlinkvalue(epanet.ENgetlinkindex(pipe), codes.ROUGHNESS, roughness[group])
    pressures = []
    for hydrant, flow in HYDRANTS:
        for name, i in nodes.items():
            drawn = demand * demands[name] + flow * (name == hydrant)
            epanet.ENsetnodevalue(i, codes.BASEDEMAND, drawn)
        epanet.ENinitH(10)  # fresh flows, so that a run does not depend on the last
        epanet.ENrunH()
        pressures += [epanet.ENgetnodevalue(i, codes.PRESSURE) for i in nodes.values()]
    return np.array(pressures)


def plume(downwind, crosswind, wind, release, height, lateral, veer):
    """Return the ground-level concentration under a Gaussian plume, in mg/m³."""
    wide, deep = lateral * downwind**0.9, 0.12 * downwind**0.85
    aside = crosswind - downwind * np.tan(np.radians(veer))
    thinning = np.exp(-0.5 * ((aside / wide) ** 2 + (height / deep) ** 2))
    return 1000 * release * thinning / (np.pi * wind * wide * deep)


def retention(suction, residual, saturated, entry, shape):
    """Return a soil's water content by van Genuchten's curve, with the suction in cm."""
    return residual + (saturated - residual) * (1 + (entry * suction) ** shape) ** (1 / shape - 1)


CHAIN_HOURS = np.linspace(0.25, 12, 30)


def _lag(t, first, second):
    """Return the convolution of two exponential decays, which holds for equal rates too."""
    gap = max(abs(first - second), 1e-12)
    return np.exp(-min(first, second) * t) * -np.expm1(-gap * t) / gap


def exchanged_rates(first, second):
    """Return the product of two first-order steps in a row."""
    return 1 - np.exp(-first * CHAIN_HOURS) - first * _lag(CHAIN_HOURS, first, second)


def two_lags(t, tank, sensor):
    """Return a sensor's response to a unit pulse into a stirred tank, given both time constants."""
    return _lag(t, 1 / tank, 1 / sensor) / (tank * sensor)


CASES = [
    Case(
        "breakthrough",
        breakthrough,
        {"velocity": log(0.5, 50), "dispersivity": log(0.05, 20), "recovery": (0.2, 1.2)},
        grid={"t": COLUMN_HOURS},
        truth=[2.3, 2.8, 0.9],
        noise=0.008,
    ),
    Case(
        "diode",
        diode,
        {
            "light": (0.1, 1),
            "saturation": log(1e-10, 1e-5),
            "ideality": (1, 2),
            "series": log(0.003, 0.5),
            "shunt": log(5, 1000),
        },
        grid={"volts": VOLTS},
        truth=[0.78, 6e-7, 1.62, 0.09, 24],
        noise=0.001,
    ),
    Case(
        "gas_turbine",
        gas_turbine,
        {
            "airflow": log(25, 150),
            "ratio": log(4, 40),
            "compressor": (0.65, 0.95),
            "turbine": (0.65, 0.95),
        },
        outputs=[
            "delivery_bar",
            "delivery_kelvin",
            "exhaust_kelvin",
            "megawatts",
            "oxygen_percent",
        ],
        truth=[46, 21, 0.86, 0.89],
        noise=[0.15, 3, 6, 0.2, 0.15],
        rows=12,
    ),
    Case(
        "heat_conduction",
        heat_conduction,
        {"conductivity": log(0.05, 50), "transfer": log(5, 2000), "gas": (80, 600)},
        grid={"t": SLAB_SECONDS, "depth": SLAB_METRES},
        truth=[0.45, 320, 200],
        noise=0.6,
    ),
    Case(
        "sounding",
        sounding,
        dict.fromkeys(SHELLS, log(0.02, 10)),
        grid={"km": np.tile(TANGENT_KM, 2), "channel": np.repeat([0, 1], 60)},
        truth=PROFILE,
        noise=0.002,
    ),
    Case(
        "water_network",
        water_network,
        {**dict.fromkeys(PIPES, (50, 150)), "demand": log(0.3, 2.5)},
        grid={"test": np.arange(6).repeat(9), "junction": np.tile(np.arange(9), 6)},
        truth=[128, 76, 66, 1.5],
        noise=0.3,
    ),
    Case(
        "plume",
        plume,
        {
            "release": log(5, 500),
            "height": (5, 100),
            "lateral": log(0.05, 0.8),
            "veer": (-15, 15),
        },
        inputs={"downwind": log(100, 2000), "crosswind": (-150, 150), "wind": (2, 8)},
        truth=[160, 28, 0.36, -6],
        noise=0.04,
        rows=60,
    ),
    Case(
        "retention",
        retention,
        {
            "residual": (0, 0.2),
            "saturated": (0.25, 0.65),
            "entry": log(1e-3, 0.5),
            "shape": (1.1, 4),
        },
        inputs={"suction": log(1, 15000)},
        truth=[0.055, 0.37, 0.07, 1.7],
        noise=0.005,
        rows=30,
    ),
]

TWO_MODES = [
    Case(
        "exchanged_rates",
        exchanged_rates,
        dict.fromkeys(["first", "second"], log(0.05, 10)),
        grid={"t": CHAIN_HOURS},
        truth=[0.3, 1.9],
        noise=0.008,
        mirror=lambda first, second: {"first": second, "second": first},
    ),
    Case(
        "two_lags",
        two_lags,
        dict.fromkeys(["tank", "sensor"], log(0.2, 30)),
        inputs={"t": (0, 20)},
        truth=[7, 1.1],
        noise=0.002,
        rows=30,
        mirror=lambda tank, sensor: {"tank": sensor, "sensor": tank},
    ),
]
