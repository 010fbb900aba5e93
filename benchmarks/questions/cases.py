"""Problems to ask questions of. The last three were set aside until the methods were settled.

Each simulator takes arrays of its rows, so that brute force is quick.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import erfc, exp1

import botwin as bt
from botwin.examples import building


@dataclass
class Ask:
    """The arguments of `decide`."""

    objective: Callable
    decisions: dict
    inputs: object = None
    margin: Callable | None = None
    maximize: bool = True
    cvar: float | None = None


@dataclass
class Case:
    """A simulator, its truth, where it is measured, and what is asked of it.

    ``kind`` is "readings", "curve", "dynamic" or "twin". ``model`` is of a table's columns and the
    parameters, and for the last two kinds that table starts at the beginning of the record.
    """

    kind: str
    model: Callable
    inputs: dict
    parameters: dict
    truth: dict
    design: pd.DataFrame
    noise: dict
    virtual: dict = field(default_factory=dict)
    quantities: dict = field(default_factory=dict)
    decisions: dict = field(default_factory=dict)
    candidates: object = None
    simulator: Callable | None = None
    held_out: bool = False

    def problem(self):
        outputs, common = [*self.noise, *self.virtual], {"parameters": self.parameters}
        if self.kind == "readings":
            return bt.Problem(self.model, inputs=self.inputs, outputs=outputs, **common)
        if self.kind == "curve":
            simulator = lambda **values: self.model(**self.inputs, **values)  # noqa: E731
            return bt.Problem(simulator, grid=self.inputs, outputs=outputs, **common)
        time, *forcing = self.inputs
        simulator = self.simulator or self.model
        return bt.Problem(simulator, time=time, forcing=forcing, outputs=outputs, **common)

    def simulate(self, table, values, *, alone=False):
        """Return the outputs at a table's rows. A dynamic one follows the record, unless alone."""
        fixed = {k: v for k, v in self.parameters.items() if np.isscalar(v)}
        names = [*self.inputs]
        columns = {name: np.asarray(table[name], dtype=float) for name in names}
        if self.kind in ("dynamic", "twin") and not alone:
            before = self.design[names[0]].to_numpy() < columns[names[0]][0]
            columns = {k: np.append(self.design[k].to_numpy()[before], columns[k]) for k in names}
        found = self.model(**columns, **(fixed | values))
        return {name: each[-len(table) :] for name, each in found.items()}

    def source(self, seed):
        """Return a calibration or a twin, on readings with this seed's noise."""
        rng, exact = np.random.default_rng([seed, 99]), self.simulate(self.design, self.truth)
        noisy = {
            k: exact[k] + sd * rng.standard_normal(len(exact[k])) for k, sd in self.noise.items()
        }
        data, noise = self.design.assign(**noisy), self.virtual or None
        if self.kind != "twin":
            return bt.calibrate(self.problem(), data, noise=noise, seed=seed)
        twin, first = bt.Twin(self.problem(), noise=noise, moving=[], seed=seed), len(data) // 2
        twin.update(data[:first])
        for batch in np.array_split(np.arange(first, len(data)), 6):
            twin.update(data.iloc[batch])
        return twin


def log(low, high):
    return bt.Range(low, high, log=True)


def table(**columns):
    return pd.DataFrame(columns)


def mesh(**axes):
    return table(**{k: v.ravel() for k, v in zip(axes, np.meshgrid(*axes.values()), strict=True)})


def first_above(rows, time, output, level):
    """Return the time at which an output first passes a level, between the rows."""
    t, y = rows[time].to_numpy(), np.maximum.accumulate(rows[output].to_numpy())
    return np.interp(level, y, t)


def reactor(kelvin, minutes, first, second, energy):
    """A → B → C in a batch. Only B is assayed."""
    speed = np.exp(energy * (1 - 350 / kelvin))
    a, b = first * speed, second * speed**1.5
    wanted = a / (b - a + 1e-12) * (np.exp(-a * minutes) - np.exp(-b * minutes))
    return {"product": wanted, "waste": 1 - np.exp(-a * minutes) - wanted}


def resonance(frequency, mass, stiffness, damping):
    """A shaken mount, measured below its resonance."""
    return {"amplitude": 1 / np.hypot(stiffness - mass * frequency**2, damping * frequency)}


def wake(wind, yaw, decay, deflection, loss):
    """Two turbines in a row, the first of which is turned from the wind."""
    angle, width = np.radians(yaw), 0.35 + 6 * decay
    offset = 6 * (np.tan(np.radians(wind)) + deflection * np.sin(angle))
    deficit = 0.09 * np.cos(angle) / width**2 * np.exp(-((offset / width) ** 2) / 2)
    return {"front": np.cos(angle) ** loss, "back": (1 - deficit) ** 3}


def drug(hours, absorption, clearance, volume, dose, gap):
    """Two doses by mouth, and their lagging effect."""

    def single(t):
        t, k = np.maximum(t, 0), clearance / volume
        return (
            dose
            / volume
            * absorption
            / (absorption - k)
            * (np.exp(-k * t) - np.exp(-absorption * t))
        )

    level = single(hours) + single(hours - gap)
    return {"level": level, "effect": level**2 / (4 + level**2)}


def outbreak(day, contact, recovery, first, distancing):
    """An epidemic, with distancing from day 20."""
    well, ill, found = 1 - first, first, []
    for step in range(4 * int(np.max(day)) + 1):
        found.append(ill)
        new = contact * (1 - distancing * (step >= 80)) * well * ill / 4
        well, ill = well - new, ill + new - recovery * ill / 4
    return {"ill": 100 * np.array(found)[np.round(4 * day).astype(int)]}


def cycles(year, birth, death, predators, cull):
    """Predators and prey, whose phase is lost long before their swing is."""
    prey, hunters, found = 1.5, predators, []
    for _ in range(round(12 * np.max(year)) + 1):
        found.append(prey)
        prey *= math.exp((birth - hunters) / 12)
        hunters *= math.exp((prey - death - cull) / 12)
    return {"prey": np.array(found)[np.round(12 * year).astype(int)]}


def house(time, outside, sun, heat, leak, window, walls, state=None):
    """The example's building, whose walls have no sensor."""
    rates = np.array([[-leak - 1, 1], [1, -1]]) / [[1.5], [walls]]
    values, vectors = np.linalg.eig(rates)
    rest = outside + (window * sun + heat) / leak
    x, held = (np.full(2, 17.0), 17.0) if state is None else state
    start, drive = np.linalg.solve(vectors, np.array([x, [1.0, 1.0]]).T).T
    modes = [
        lfilter([1 - f], [1, -f], d * np.append(held, rest[:-1]), zi=[f * s])[0]
        for f, s, d in zip(np.exp(values), start, drive, strict=True)
    ]
    inside, wall = vectors @ modes
    return {"inside": inside, "wall": wall}, (np.array([inside[-1], wall[-1]]), rest[-1])


def house_outputs(**arguments):
    return house(**arguments)[0]


def house_with_state(state, **arguments):
    outputs, state = house(**arguments, state=state)
    return outputs | {"state": state}


def house_record():
    record = building.measure(seed=0)[: 8 * 24]
    return record.assign(time=np.arange(len(record), dtype=float)).drop(columns="inside")


def cold_days(heat, night=None):
    hours = np.arange(48)
    day = (hours % 24 >= 6) & (hours % 24 < 22)
    power = np.where(day, heat, heat if night is None else night)
    return table(
        time=192.0 + hours, outside=-8 - 3 * np.cos(hours / 3.82), sun=0.1 * day, heat=power
    )


def tank(t, inflow, outlet, area, leak):
    """A tank that drains through an orifice, and leaks above a metre."""
    level, found = 0.2, []
    for flow in inflow:
        found.append(level)
        level = max(
            level + (flow - outlet * level**0.5 - leak * max(level - 1, 0) ** 1.5) / area, 0
        )
    return {"level": np.array(found)}


def storm(peak, width=8.0):
    t = np.arange(60, 120.0)
    return table(t=t, inflow=0.2 + peak * np.exp(-(((t - 80) / width) ** 2)))


def well(days, metres, rate, transmissivity, storage, barrier):
    """Theis's drawdown, with an image well beyond a barrier."""
    scale = storage / (4 * transmissivity * days)
    both = exp1(scale * metres**2) + exp1(scale * (2 * barrier - metres) ** 2)
    return {"drawdown": rate / (4 * np.pi * transmissivity) * both}


def quench(seconds, transfer, diffusivity, depth, bath):
    """A thick slab that is cooled at its face, with a probe at one depth."""

    def at(x):
        root = np.sqrt(diffusivity * (seconds + 1e-9))
        z, biot = x / (2 * root), transfer * root
        return 850 + (bath - 850) * (erfc(z) - np.exp(transfer * x + biot**2) * erfc(z + biot))

    return {"probe": at(depth), "face": at(0.0)}


def cell(t, current, resistance, cooling, capacity, ageing, state=None):
    """A battery that warms under load. Its resistance rises when hot. Its core has no sensor."""
    core, skin, held = (25.0, 25.0, 0.0) if state is None else state
    found = []
    for amps in current:
        heat = held**2 * resistance * np.exp(ageing * (core - 25))
        core, skin = (
            core + (heat - (core - skin)) / capacity,
            skin + ((core - skin) - cooling * (skin - 25)) / 10,
        )
        found.append((skin, core))
        held = amps
    skins, cores = np.array(found).T
    return {"skin": skins, "core": cores, "state": (core, skin, held)}


def cell_outputs(**arguments):
    return {k: v for k, v in cell(**arguments).items() if k != "state"}


def charge(amps, taper=0.0):
    minutes = np.arange(40)
    return table(t=240.0 + minutes, current=amps * (1 - taper * minutes / 40))


_HOURS, _DAYS, _SECONDS = np.linspace(0, 36, 145), np.arange(0.0, 101), np.linspace(0, 120, 121)
_YEARS = np.arange(0, 60, 0.25)
_ROSE = table(wind=np.linspace(-4, 4, 7), share=np.array([1, 2, 3, 4, 3, 2, 1]) / 16)
_HOUSE = {
    "inputs": dict.fromkeys(["time", "outside", "sun", "heat"]),
    "parameters": {"leak": (0.04, 0.4), "window": (0, 15), "walls": (3, 40)},
    "truth": {"leak": 0.12, "window": 5.0, "walls": 12.0},
    "design": house_record(),
    "noise": {"inside": 0.4},
    "virtual": {"wall": 0.2},
    "quantities": {
        "coldest wall": (lambda rows: rows["wall"].min(), cold_days(1.0)),
        "mean inside": (lambda rows: rows["inside"].mean(), cold_days(5.0, 0.0)),
    },
    "decisions": {
        "least heat": Ask(
            lambda rows: rows["heat"].sum(),
            {"heat": (0, 8)},
            cold_days,
            lambda rows: rows["wall"].iloc[-1] - 16,
            maximize=False,
        ),
        "day and night": Ask(
            lambda rows: (rows["heat"] ** 2 * np.where(rows["sun"] > 0, 1.0, 0.5)).sum(),
            {"heat": (0, 8), "night": (0, 8)},
            cold_days,
            lambda rows: rows["inside"].iloc[24:].min() - 17,
            maximize=False,
        ),
    },
}

CASES = {
    "reactor": Case(
        "readings",
        reactor,
        {"kelvin": (320, 400), "minutes": (1, 60)},
        {"first": log(0.01, 0.3), "second": log(0.002, 0.1), "energy": (5, 25)},
        {"first": 0.08, "second": 0.015, "energy": 14.0},
        mesh(kelvin=[330, 340, 350], minutes=[5, 10, 15, 20, 30]),
        {"product": 0.015},
        {"waste": 0.01},
        {
            "hot yield": (
                lambda rows: rows["product"].iloc[0],
                table(kelvin=[385.0], minutes=[20.0]),
            ),
            "peak": (
                lambda rows: rows["product"].max(),
                table(kelvin=375.0, minutes=np.linspace(1, 60, 40)),
            ),
            "waste": (
                lambda rows: rows["waste"].mean(),
                mesh(kelvin=[340, 350, 360], minutes=[20, 40, 60]),
            ),
        },
        {
            "rate": Ask(
                lambda rows: (rows["product"] / (rows["minutes"] + 20)).sum(),
                {"kelvin": (320, 400), "minutes": (1, 60)},
                margin=lambda rows: 0.08 - rows["waste"].max(),
            ),
            "time": Ask(
                lambda rows: rows["product"].sum(), {"minutes": (1, 60)}, table(kelvin=[370.0])
            ),
        },
        mesh(kelvin=np.linspace(320, 400, 5), minutes=[2, 5, 10, 20, 40, 60]),
    ),
    "resonance": Case(
        "readings",
        resonance,
        {"frequency": (0.1, 4)},
        {"mass": (0.5, 2), "stiffness": (2, 8), "damping": (0.4, 2)},
        {"mass": 1.0, "stiffness": 4.5, "damping": 0.8},
        table(frequency=np.linspace(0.2, 1.8, 30)),
        {"amplitude": 0.004},
        quantities={
            "peak": (
                lambda rows: rows["amplitude"].max(),
                table(frequency=np.linspace(1.5, 4, 60)),
            ),
            "beyond": (lambda rows: rows["amplitude"].iloc[0], table(frequency=[3.0])),
        },
        decisions={
            "slowest": Ask(
                lambda rows: rows["frequency"].sum(),
                {"frequency": (2.2, 4)},
                margin=lambda rows: 0.25 - rows["amplitude"].max(),
                maximize=False,
            ),
            "surest peak": Ask(
                lambda rows: rows["amplitude"].sum(), {"frequency": (0.1, 3)}, cvar=0.9
            ),
        },
        candidates=table(frequency=np.linspace(0.2, 4, 20)),
    ),
    "wake": Case(
        "readings",
        wake,
        {"wind": (-10, 10), "yaw": (0, 35)},
        {"decay": (0.02, 0.08), "deflection": (0.1, 0.4), "loss": (1.2, 3)},
        {"decay": 0.035, "deflection": 0.25, "loss": 1.9},
        mesh(wind=np.linspace(-8, 8, 9), yaw=[0, 5, 10]),
        {"front": 0.004, "back": 0.015},
        quantities={
            "energy": (
                lambda rows: ((rows["front"] + rows["back"]) * rows["share"]).sum(),
                _ROSE.assign(yaw=25.0),
            ),
        },
        decisions={
            "yaw": Ask(
                lambda rows: ((rows["front"] + rows["back"]) * rows["share"]).sum(),
                {"yaw": (0, 35)},
                _ROSE,
            ),
        },
        candidates=mesh(wind=np.linspace(-10, 10, 7), yaw=[0, 15, 35]),
    ),
    "drug": Case(
        "curve",
        drug,
        {"hours": _HOURS},
        {
            "absorption": log(0.5, 5),
            "clearance": log(1, 8),
            "volume": (20, 80),
            "dose": 100,
            "gap": 12,
        },
        {"absorption": 1.2, "clearance": 4.0, "volume": 35.0},
        table(hours=[0.5, 1, 1.5, 2, 2.5, 3, 4, 5]),
        {"level": 0.06},
        {"effect": 0.02},
        {
            "second peak": (lambda rows: rows["level"].max(), None),
            "effect": (lambda rows: rows["effect"].sum(), None),
        },
        {
            "dose": Ask(
                lambda rows: rows["effect"].mean(),
                {"dose": (20, 300)},
                margin=lambda rows: 6 - rows["level"].max(),
            ),
            "dose and gap": Ask(
                lambda rows: rows["effect"].mean(),
                {"dose": (20, 300), "gap": (4, 30)},
                margin=lambda rows: 6 - rows["level"].max(),
            ),
        },
        mesh(hours=np.arange(1.0, 36, 2), output=np.array(["level", "effect"], dtype=object)),
    ),
    "outbreak": Case(
        "curve",
        outbreak,
        {"day": _DAYS},
        {
            "contact": (0.2, 0.8),
            "recovery": bt.Range(0.1, 0.25),
            "first": log(1e-4, 1e-2),
            "distancing": 0,
        },
        {"contact": 0.4, "recovery": 0.16, "first": 1e-3},
        table(day=np.arange(1.0, 20)),
        {"ill": 0.15},
        quantities={
            "peak": (lambda rows: rows["ill"].max(), None),
            "time to 15%": (lambda rows: first_above(rows, "day", "ill", 12), None),
        },
        decisions={
            "distancing": Ask(
                lambda rows: rows["distancing"].iloc[0],
                {"distancing": (0, 0.8)},
                margin=lambda rows: 14 - rows["ill"].max(),
                maximize=False,
            )
        },
        candidates=table(day=np.arange(2.0, 100, 4)),
    ),
    "tank": Case(
        "dynamic",
        tank,
        dict.fromkeys(["t", "inflow"]),
        {"outlet": (0.1, 1), "area": (2, 12), "leak": (0, 0.5)},
        {"outlet": 0.4, "area": 6.0, "leak": 0.15},
        table(t=np.arange(60.0), inflow=0.35 + 0.25 * np.sin(np.arange(60) / 6)),
        {"level": 0.02},
        quantities={"flood": (lambda rows: rows["level"].max(), storm(1.2))},
        decisions={
            "release": Ask(
                lambda rows: rows["inflow"].sum(),
                {"peak": (0, 2)},
                storm,
                lambda rows: 2.5 - rows["level"].max(),
            )
        },
        candidates={f"{a} for {b}": storm(a, b) for a in (0.1, 0.5, 1.5) for b in (2, 12)},
    ),
    "cycles": Case(
        "curve",
        cycles,
        {"year": _YEARS},
        {"birth": (0.6, 1.6), "death": (0.3, 1.2), "predators": (0.2, 1.5), "cull": 0},
        {"birth": 1.1, "death": 0.7, "predators": 0.5},
        table(year=np.arange(0.5, 6, 0.5)),
        {"prey": 0.15},
        quantities={"late peak": (lambda rows: rows["prey"].iloc[-60:].max(), None)},
        decisions={
            "cull": Ask(
                lambda rows: rows["cull"].iloc[0],
                {"cull": (0, 0.8)},
                margin=lambda rows: 3 - rows["prey"].iloc[-60:].max(),
            )
        },
        candidates=table(year=np.arange(1.0, 20)),
    ),
    "house": Case("dynamic", house_outputs, **_HOUSE),
    "house twin": Case(
        "twin",
        house_outputs,
        **_HOUSE,
        simulator=house_with_state,
        candidates={f"{a} and {b}": cold_days(a, b) for a, b in [(0, 0), (3, 3), (8, 0), (8, 8)]},
    ),
    "well": Case(
        "readings",
        well,
        {"days": log(0.1, 400), "metres": (10, 150)},
        {
            "transmissivity": log(30, 600),
            "storage": log(1e-3, 1e-1),
            "barrier": (200, 600),
            "rate": 500,
        },
        {"transmissivity": 150.0, "storage": 0.01, "barrier": 350.0},
        mesh(days=np.geomspace(0.2, 10, 10), metres=[20, 60]),
        {"drawdown": 0.02},
        quantities={
            "after a year": (
                lambda rows: rows["drawdown"].iloc[0],
                table(days=[365.0], metres=[140.0]),
            ),
            "mean": (
                lambda rows: rows["drawdown"].mean(),
                table(days=np.linspace(20, 360, 18), metres=100.0),
            ),
        },
        decisions={
            "rate": Ask(
                lambda rows: rows["rate"].sum(),
                {"rate": (100, 2000)},
                table(days=[365.0], metres=[30.0]),
                lambda rows: 6 - rows["drawdown"].max(),
            )
        },
        candidates=mesh(days=np.geomspace(0.1, 100, 7), metres=[10, 50, 150]),
        held_out=True,
    ),
    "quench": Case(
        "curve",
        quench,
        {"seconds": _SECONDS},
        {"transfer": log(0.01, 0.2), "diffusivity": log(2, 20), "depth": (2, 8), "bath": 40},
        {"transfer": 0.06, "diffusivity": 7.0, "depth": 5.0},
        table(seconds=np.arange(1.0, 25)),
        {"probe": 3.0},
        {"face": 10.0},
        {
            "face at the end": (lambda rows: rows["face"].iloc[-1], None),
            "greatest gap": (lambda rows: (rows["probe"] - rows["face"]).max(), None),
        },
        {
            "bath": Ask(
                lambda rows: rows["probe"].iloc[-1],
                {"bath": (20, 500)},
                margin=lambda rows: 100 - (rows["probe"] - rows["face"]).max(),
                maximize=False,
            )
        },
        mesh(
            seconds=[1.0, 3, 6, 12, 25, 50, 120], output=np.array(["probe", "face"], dtype=object)
        ),
        held_out=True,
    ),
    "cell twin": Case(
        "twin",
        cell_outputs,
        dict.fromkeys(["t", "current"]),
        {"resistance": (0.005, 0.05), "cooling": (0.2, 1.5), "capacity": (10, 60), "ageing": 0.005},
        {"resistance": 0.02, "cooling": 0.6, "capacity": 25.0},
        table(t=np.arange(240.0), current=np.tile(np.repeat([12.0, 0, 8, 3], 15), 4)),
        {"skin": 0.1},
        {"core": 0.3},
        {"hottest core": (lambda rows: rows["core"].max(), charge(35))},
        {
            "charge": Ask(
                lambda rows: rows["current"].sum(),
                {"amps": (5, 50), "taper": (0, 1)},
                charge,
                lambda rows: 45 - rows["core"].max(),
            )
        },
        {f"{a} by {b}": charge(a, b) for a in (5, 15, 30) for b in (0, 1)},
        simulator=cell,
        held_out=True,
    ),
}
