"""Problems in which one run returns the whole curve."""

import numpy as np
from scipy.integrate import odeint
from scipy.signal import lfilter
from scipy.special import exp1

from benchmarks.suite.case import Case, log

# Pupils in bed at a boarding school (British Medical Journal, 1978).
PUPILS = 763
DAYS = np.arange(1.0, 15)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def influenza(b, g, first):
    """Return the number ill on each day of an SIR epidemic."""

    def change(state, _):
        healthy, ill = state.tolist()
        caught = b * healthy * ill / PUPILS
        return -caught, caught - g * ill

    return odeint(change, (PUPILS - first, first), [0, *DAYS], rtol=1e-10, atol=1e-10)[1:, 1]


ZONES = [f"k{i}" for i in range(20)]
CELLS = (np.arange(200) + 0.5) / 200
RECHARGE = np.array([np.ones(200), 3.0 * (CELLS < 0.3), 3.0 * (CELLS > 0.7)])
GATHERED = RECHARGE.cumsum(axis=1) / 200
WELLS = np.arange(120.0)


def aquifer(**conductivity):
    """Return the steady heads in a strip between two rivers, under three patterns of recharge."""
    resistance = 1 / np.array([conductivity[zone] for zone in ZONES]).repeat(10)
    outflow = GATHERED @ resistance / resistance.sum()
    heads = ((outflow[:, None] - GATHERED) * resistance).cumsum(axis=1) / 200
    return heads[:, 4::5].ravel()


def aquifer_heads():
    rng = np.random.default_rng(3)
    truth = dict(zip(ZONES, np.exp(rng.uniform(-1, 1, len(ZONES))), strict=True))
    return {"t": WELLS, "y": aquifer(**truth) + rng.normal(0, 0.001, len(WELLS))}


PUMPING_MINUTES = np.geomspace(2, 3000, 30)


def theis(transmissivity, storativity):
    """Return the drawdown in metres, 30 m from a well that pumps 10 litres a second."""
    u = 30**2 * storativity / (4 * transmissivity * 60 * PUMPING_MINUTES)
    return 0.01 / (4 * np.pi * transmissivity) * exp1(u)


RING_SECONDS = np.linspace(0, 4, 120)


def oscillator(frequency, damping, position, velocity):
    """Return the free motion of a mass on a damped spring."""
    natural = 2 * np.pi * frequency
    decay, damped = damping * natural, natural * np.sqrt(1 - damping**2)
    angle = damped * RING_SECONDS
    swing = position * np.cos(angle) + (velocity + decay * position) / damped * np.sin(angle)
    return np.exp(-decay * RING_SECONDS) * swing


SAMPLE_HOURS = np.array([0.08, 0.17, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])


def pharmacokinetics(clearance, central, exchange, peripheral):
    """Return the log of the plasma level in a two-compartment model, after a 100 mg bolus."""
    out, across, back = clearance / central, exchange / central, exchange / peripheral
    total = out + across + back
    fast = (total + np.sqrt(total**2 - 4 * out * back)) / 2
    slow = out * back / fast
    return np.log(100 / central / (fast - slow)) + np.logaddexp(
        np.log(fast - back) - fast * SAMPLE_HOURS, np.log(back - slow) - slow * SAMPLE_HOURS
    )


BATCH_MINUTES = np.geomspace(1, 180, 16)


def kinetics(forward, reverse, onward, dimerise):
    """Return the concentrations in a batch reactor with A ⇌ B, A + B → C and 2B → waste."""

    def change(state, _):
        a, b, _ = state.tolist()
        swap, joined = forward * a - reverse * b, onward * a * b
        return -swap - joined, swap - joined - 2 * dimerise * b * b, joined

    path = odeint(change, (1, 0, 0), [0, *BATCH_MINUTES], rtol=1e-10, atol=1e-12, mxstep=5000)
    return dict(zip("ABC", path[1:].T, strict=True))


YEARS = np.arange(21.0)


def lotka_volterra(birth, predation, death, conversion, first_prey, first_predators):
    """Return the logs of two populations."""

    def change(state, _):
        prey, predators = np.exp(state).tolist()
        return birth - predation * predators, conversion * prey - death

    first = np.log([first_prey, first_predators])
    path = odeint(change, first, YEARS, rtol=1e-9, atol=1e-9, mxstep=5000)
    return {"prey": path[:, 0], "predators": path[:, 1]}


HOURS = np.arange(1.0, 169)
OUTDOORS = 4 - 4 * np.cos(2 * np.pi * (HOURS - 3) / 24) + 3 * np.sin(2 * np.pi * HOURS / 130)
SUN = 0.35 * np.maximum(-np.cos(2 * np.pi * HOURS / 24), 0) * (1 + 0.7 * np.sin(HOURS / 17))
HEATER = 5.0 * ((abs(HOURS % 24 - 7) < 2) | (abs(HOURS % 24 - 19) < 4)) * (HOURS < 130)


def building(r_inner, r_outer, c_air, c_wall, aperture, first_wall):
    """Return a week's indoor temperature from two resistances (K/kW) and capacities (kWh/K)."""
    inner, outer = 1 / r_inner, 1 / r_outer
    scale = np.array([c_air, c_wall]) ** -0.5
    rates, shapes = np.linalg.eigh(
        [[inner, -inner], [-inner, inner + outer]] * np.outer(scale, scale)
    )
    heat = shapes.T @ (scale[:, None] * [HEATER + aperture * SUN, outer * OUTDOORS])
    first = shapes.T @ ([18, first_wall] / scale)
    modal = [
        lfilter([-np.expm1(-rate) / rate], [1, -np.exp(-rate)], q, zi=[np.exp(-rate) * z])[0]
        for rate, q, z in zip(rates, heat, first, strict=True)
    ]
    return scale[0] * shapes[0] @ modal


WAVENUMBERS = np.linspace(1000, 1300, 200)


def spectrum(base, slope, **peaks):
    """Return three overlapping Lorentzian lines on a sloping background."""
    total = base + slope * (WAVENUMBERS - 1150) / 150
    for i in "123":
        distance = (WAVENUMBERS - peaks[f"centre{i}"]) / peaks[f"width{i}"]
        total = total + peaks[f"height{i}"] / (1 + distance**2)
    return total


STOREYS = [f"k{i}" for i in range(1, 13)]
DRIFT = np.eye(12) - np.eye(12, k=-1)
SHAKER_HERTZ = np.linspace(0.4, 8, 20)


def shear_frame(**stiffness):
    """Return the log of each floor's amplitude in mm, with a shaker of 100 kN on the roof.

    The floors weigh 100 tonnes, the storeys' stiffnesses are in MN/m, and damping is 5%.
    """
    springs = np.array([stiffness[storey] for storey in STOREYS])
    squares, shapes = np.linalg.eigh(DRIFT.T * springs @ DRIFT / 0.1)
    drive = 2 * np.pi * SHAKER_HERTZ[:, None]
    response = shapes[-1] / (squares - drive**2 + 0.1j * np.sqrt(squares) * drive)
    return np.log(1000 * abs(response @ shapes.T)).ravel()


CASES = [
    Case(
        "influenza",
        influenza,
        {"b": (0.5, 4), "g": (0.1, 1.5), "first": log(0.05, 10)},
        grid={"t": DAYS},
        measure=lambda: {"t": DAYS, "y": IN_BED},
    ),
    Case(
        "aquifer",
        aquifer,
        dict.fromkeys(ZONES, log(0.1, 10)),
        grid={"t": WELLS},
        measure=aquifer_heads,
    ),
    Case(
        "theis",
        theis,
        {"transmissivity": log(1e-5, 1e-1), "storativity": log(1e-6, 1e-1)},
        grid={"t": PUMPING_MINUTES},
        truth=[6e-3, 4e-5],
        noise=0.02,
    ),
    Case(
        "oscillator",
        oscillator,
        {
            "frequency": log(0.2, 5),
            "damping": log(0.005, 0.7),
            "position": (-2, 2),
            "velocity": (-20, 20),
        },
        grid={"t": RING_SECONDS},
        truth=[1.9, 0.11, 1.2, -8],
        noise=0.05,
    ),
    Case(
        "pharmacokinetics",
        pharmacokinetics,
        {
            "clearance": log(0.5, 50),
            "central": log(2, 200),
            "exchange": log(0.5, 100),
            "peripheral": log(5, 500),
        },
        grid={"t": SAMPLE_HOURS},
        truth=[2.2, 6, 15, 24],
        noise=0.06,
    ),
    Case(
        "kinetics",
        kinetics,
        dict.fromkeys(["forward", "reverse", "onward", "dimerise"], log(1e-3, 10)),
        grid={"t": BATCH_MINUTES},
        outputs=["A", "B", "C"],
        truth=[0.4, 0.7, 0.025, 0.012],
        noise=[0.015, 0.005, 0.003],
    ),
    Case(
        "lotka_volterra",
        lotka_volterra,
        {
            "birth": log(0.2, 3),
            "predation": log(0.005, 0.3),
            "death": log(0.1, 2),
            "conversion": log(0.002, 0.1),
            "first_prey": log(2, 100),
            "first_predators": log(1, 100),
        },
        grid={"t": YEARS},
        outputs=["prey", "predators"],
        truth=[0.5, 0.02, 0.9, 0.03, 38, 4],
        noise=[0.1, 0.2],
    ),
    Case(
        "building",
        building,
        {
            "r_inner": log(0.1, 20),
            "r_outer": log(0.5, 50),
            "c_air": log(0.2, 20),
            "c_wall": log(2, 300),
            "aperture": (0, 20),
            "first_wall": (5, 25),
        },
        grid={"t": HOURS},
        truth=[0.6, 8.5, 4.5, 12, 4, 19],
        noise=0.15,
    ),
    Case(
        "spectrum",
        spectrum,
        {
            "base": (0, 5),
            "slope": (-2, 2),
            **{"centre1": (1010, 1110), "width1": log(2, 60), "height1": log(0.3, 30)},
            **{"centre2": (1110, 1190), "width2": log(2, 60), "height2": log(0.3, 30)},
            **{"centre3": (1190, 1290), "width3": log(2, 60), "height3": log(0.3, 30)},
        },
        grid={"wavenumber": WAVENUMBERS},
        truth=[1.1, -0.6, 1088, 19, 8, 1126, 6, 5.5, 1262, 24, 1.6],
        noise=0.12,
    ),
    Case(
        "shear_frame",
        shear_frame,
        dict.fromkeys(STOREYS, log(30, 1000)),
        grid={"hertz": SHAKER_HERTZ.repeat(12), "floor": np.tile(np.arange(1, 13), 20)},
        truth=[520, 470, 440, 190, 380, 340, 300, 260, 110, 150, 105, 70],
        noise=0.05,
    ),
]
