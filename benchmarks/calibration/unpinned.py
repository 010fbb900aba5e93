"""Parameters that the data cannot pin down: plateaus that end in a cliff, and ridges.

The reference is a long population MCMC on the true simulator, with the noise integrated out. The
last three problems played no part in tuning.

Boehm's readings are not shipped. Give ``--boehm`` the table of ``Boehm_JProteomeRes2014`` in the
PEtab benchmark collection, with the columns t, pSTAT5A_rel, pSTAT5B_rel and rSTAT5A_rel.
"""

import contextlib
import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import botwin as bt
from benchmarks.harness import across, arguments, device, show
from benchmarks.suite.case import log

T = np.linspace(0.25, 10, 40)
DOUBTS = bt.BudgetWarning | bt.EmulatorWarning


def product(t, gain, dose, rate):
    return gain * dose * np.exp(-rate * t)


def early_growth(t, start, rate, capacity):
    return capacity / (1 + (capacity / start - 1) * np.exp(-rate * t))


def fast_step(t, amount, slow, fast, base):
    left = (fast * np.exp(-slow * t) - slow * np.exp(-fast * t)) / (fast - slow)
    return base + amount * (1 - left)


def wall(t, C, R1, R2):
    """Return a wall's temperature between two rooms. Only R1·C and R2·C have any effect."""
    rate, temperature, path = (1 / R1 + 1 / R2) / C, 15.0, []
    for inside, outside in zip(
        20 + 5 * np.sin(t / 900), 10 + 4 * np.sign(np.sin(t / 2000)), strict=True
    ):
        path.append(temperature + 0 * rate)
        settled = (inside / R1 + outside / R2) / C / rate
        temperature = settled + (temperature - settled) * np.exp(-60 * rate)
    return np.stack(path, axis=-1).reshape(*np.shape(rate)[:1], -1)


def unsaturated(t, top, affinity, blank):
    return blank + top * t / (affinity + t)


def oral_dose(t, available, volume, absorption, clearance):
    decay = np.exp(-clearance * t) - np.exp(-absorption * t)
    return 100 * available / volume * absorption / (absorption - clearance) * decay


def two_films(t, inner, outer, start, ambient):
    return ambient + (start - ambient) * np.exp(-t / (1 / inner + 1 / outer))


def nearly_isothermal(t, factor, energy, start):
    """Return what is left of a reactant as it warms by 0.05 K in each unit of time."""
    return start * np.exp(-factor * np.exp(-energy / 8.314e-3 / (350 + 0.05 * t)) * t)


def undamped(t, size, frequency, damping, offset):
    return offset + size * np.exp(-damping * t) * np.sin(frequency * t)


def inhibited(t, top, affinity, inhibition):
    return top * t / (affinity * (1 + 2 / inhibition) + t)


@dataclass(frozen=True)
class Case:
    function: object
    ranges: dict
    truth: tuple
    noise: float
    budget: int | None = 300
    t: object = None

    @property
    def times(self):
        return T if self.t is None else self.t

    def problem(self):
        return bt.Problem(
            lambda **values: self.function(self.times, **values),
            grid={"t": self.times},
            parameters=self.ranges,
        )

    def readings(self, name):
        errors = np.random.default_rng(zlib.crc32(name.encode())).standard_normal(len(self.times))
        return self.function(self.times, *self.truth) + self.noise * errors


WALL = {"C": (100, 1e4), "R1": (0.001, 0.5), "R2": (0.001, 0.5)}
RIDGES = {
    f"wall, noise {noise}": Case(wall, WALL, (2000, 0.1, 0.25), noise, None, 60.0 * np.arange(400))
    for noise in (0.05, 0.005, 0.0005)
}
TUNING = {
    "product": Case(
        product, {"gain": (0.2, 5), "dose": (0.5, 10), "rate": (0.02, 2)}, (1.5, 3, 0.3), 0.03
    ),
    "early growth": Case(
        early_growth,
        {"start": log(0.01, 10), "rate": (0.02, 1), "capacity": log(1, 1e6)},
        (0.4, 0.3, 3e4),
        0.1,
    ),
    "fast step": Case(
        fast_step,
        {"amount": (0.5, 10), "slow": log(0.01, 1), "fast": log(1.01, 1e5), "base": (-2, 2)},
        (4, 0.35, 900, 0.2),
        0.04,
    ),
    "unsaturated": Case(
        unsaturated,
        {"top": log(0.1, 1e5), "affinity": log(0.1, 1e5), "blank": (-1, 1)},
        (2400, 3000, 0.15),
        0.05,
    ),
    "oral dose": Case(
        oral_dose,
        {
            "available": (0.1, 1),
            "volume": log(1, 100),
            "absorption": log(1.01, 1e4),
            "clearance": log(0.01, 1),
        },
        (0.6, 12, 300, 0.22),
        0.06,
    ),
    "two films": Case(
        two_films,
        {"inner": log(0.01, 100), "outer": log(0.01, 100), "start": (40, 100), "ambient": (0, 40)},
        (0.5, 1.4, 82, 19),
        0.4,
    ),
}
HELD_OUT = {
    "nearly isothermal": Case(
        nearly_isothermal,
        {"factor": log(1e2, 1e12), "energy": (20, 80), "start": (1, 10)},
        (3e6, 48, 6),
        0.08,
    ),
    "undamped": Case(
        undamped,
        {"size": (0.5, 5), "frequency": (0.5, 1.2), "damping": log(1e-8, 1), "offset": (-2, 2)},
        (2, 0.9, 2e-5, 0.3),
        0.1,
    ),
    "inhibited": Case(
        inhibited,
        {"top": (1, 20), "affinity": log(0.01, 100), "inhibition": log(0.01, 1e3)},
        (9, 1.2, 1.5),
        0.1,
    ),
}
CASES = RIDGES | TUNING | HELD_OUT


@cache
def exact(name, chains=4000, sweeps=40):
    """Return the ``2 x p`` ends of the 90% intervals in the cube, by annealing a population."""
    case, rng = CASES[name], np.random.default_rng(0)
    space, y = case.problem().parameters, case.readings(name)
    if name in RIDGES:  # along which C has a density of 1/C², from 1,000 to its bound
        C = 1 / (1e-3 - 9e-4 * np.array([0.05, 0.95]))
        return np.sort(space.to_cube({"C": C, "R1": 200 / C, "R2": 500 / C}, 2), axis=0)

    def log_density(cube):
        values = {k: v[:, None] for k, v in space.from_cube(cube).items()}
        squares = ((case.function(case.times, **values) - y) ** 2).sum(1)
        return np.where(space.contains(cube), -len(y) / 2 * np.log(squares), -np.inf)

    cube = rng.random((chains, space.dim))
    logs, powers = log_density(cube), np.r_[0, np.geomspace(1e-3, 1, 60), np.ones(10)]
    for rise, power in zip(np.diff(powers), powers[1:], strict=True):
        weights = np.exp(rise * (logs - logs.max()))
        kept = rng.choice(chains, chains, p=weights / weights.sum()) if rise else slice(None)
        cube, logs = cube[kept], logs[kept]
        for _ in range(sweeps):
            gaps = rng.permutation(cube) - rng.permutation(cube)
            new = cube + gaps * 10 ** rng.uniform(-2.5, 0, (chains, 1))
            new_logs = log_density(new)
            taken = power * (new_logs - logs) > -rng.standard_exponential(chains)
            cube[taken], logs[taken] = new[taken], new_logs[taken]
    return np.quantile(cube, [0.05, 0.95], axis=0)


def scored(result, ends):
    space = result.problem.parameters
    ratios = np.ptp(space.to_cube(result.interval(), 2), axis=0) / np.ptp(ends, axis=0)
    return {
        "runs": len(result.runs),
        "narrowest": ratios.min(),
        "widest": ratios.max(),
        "within 0.7 to 1.5": bool(ratios.min() >= 0.7 and ratios.max() <= 1.5),
        "verified": result.verified,
        "warned": any(isinstance(each, DOUBTS) for each in result.warnings),
    }


def widths(name, seed):
    case = CASES[name]
    data = {"t": case.times, "y": case.readings(name)}
    result = bt.calibrate(case.problem(), data, budget=case.budget, device=device(), seed=seed)
    return {"case": name} | scored(result, exact(name))


# Boehm and others (2014). The optimum and the reference's intervals are in log10.
BOEHM = {
    "decay": (-1.5689, -1.69, -1.43),
    "out_mixed": (-4.9997, -4.92, -3.15),
    "out_pure": (-2.2097, -2.5, -1.93),
    "in_mixed": (-1.786, -1.89, -1.69),
    "in_pure": (4.9901, 0.78, 4.77),
    "activation": (4.1977, 4.13, 4.28),
}
OPTIMUM, *BOEHM_ENDS = (np.transpose([*BOEHM.values()]) + 5) / 10
VOLUMES, ISOFORM, SPECIFICITY = 1.4 / 0.45, 0.693, 0.107


def dimers(t, decay, out_mixed, out_pure, in_mixed, in_pure, activation):
    """Return three ratios of STAT5's two isoforms, as they pair and enter the nucleus."""
    imports, exports = (
        np.array([in_pure, in_mixed, in_pure]),
        np.array([out_pure, out_mixed, out_pure]),
    )
    monomers = np.array([[2, 1, 0], [0, 1, 2]])  # of each isoform, in each dimer

    def rates(y, time):
        (a, b), outside, inside = y[:2], y[2:5], y[5:]
        formed = 1.25e-7 * activation * np.exp(-decay * time) * np.array([a * a, a * b, b * b])
        entering, leaving = imports * outside, exports * inside
        freed = monomers @ (leaving / VOLUMES - formed)
        return np.concatenate([freed, formed - entering, VOLUMES * entering - leaving])

    start = 207.6 * np.array([ISOFORM, 1 - ISOFORM, 0, 0, 0, 0, 0, 0])
    path, report = odeint(rates, start, t, rtol=1e-8, atol=1e-9, mxstep=3000, full_output=True)
    if "success" not in report["message"]:
        raise ArithmeticError(report["message"])
    a, b, aa, ab, bb = path.T[:5]
    active_a, active_b = ab + 2 * SPECIFICITY * aa, ab + 2 * (1 - SPECIFICITY) * bb
    all_a, all_b = active_a + SPECIFICITY * a, active_b + (1 - SPECIFICITY) * b
    return {
        "pSTAT5A_rel": 100 * active_a / all_a,
        "pSTAT5B_rel": 100 * active_b / all_b,
        "rSTAT5A_rel": 100 * all_a / (all_a + all_b),
    }


def boehm(path):
    data = pd.read_csv(path)
    problem = bt.Problem(
        lambda **values: dimers(data["t"], **values),
        grid={"t": data["t"].to_numpy()},
        parameters=dict.fromkeys(BOEHM, log(1e-5, 1e5)),
        outputs=list(data)[1:],
    )
    return problem, data


def boehm_widths(path, seed):
    problem, data = boehm(path)
    options = {"start": problem.parameters.point(OPTIMUM), "noise_model": "gaussian"}
    result = bt.calibrate(problem, data, budget=300, device=device(), seed=seed, **options)
    return {"case": "Boehm"} | scored(result, np.array(BOEHM_ENDS))


def boehm_race(path, seed):
    """Count the nats by which each solver's best of 300 runs falls short of the optimum."""
    import dfols

    (problem, data), rng = boehm(path), np.random.default_rng(seed)
    space, measured = problem.parameters, data.to_numpy()[:, 1:].T
    start = rng.uniform(0.1, 0.9, space.dim) if seed else np.full(space.dim, 0.5)
    costs = []

    def residuals(cube):
        """Weigh them so that their sum of squares follows the likelihood at the best noise."""
        errors = np.full(measured.shape, 1e3)
        with contextlib.suppress(ArithmeticError):
            errors = np.array([*problem.simulator(**space.point(cube)).values()]) - measured
        sizes = np.linalg.norm(errors, axis=1, keepdims=True)
        costs.append(len(data) * np.log(sizes).sum())
        return (errors / sizes * np.exp(np.log(sizes).mean())).ravel()

    result = bt.calibrate(
        problem, data, budget=300, start=space.point(start), device=device(), seed=seed
    )
    residuals(OPTIMUM), residuals(space.to_cube(result.estimate, 1)[0])
    (best, ours), bounds = costs, (np.zeros(space.dim), np.ones(space.dim))
    costs.clear()
    while len(costs) < 300:
        options = {"rhobeg": 0.1, "rhoend": 1e-4, "maxfun": 300, "do_logging": False}
        dfols.solve(residuals, start, bounds=bounds, **options)
        start = rng.uniform(0.1, 0.9, space.dim)
    return {"seed": seed, "botwin": ours - best, "DFO-LS": min(costs[:300]) - best}


def show_widths(title, results):
    columns = {"runs": "median", "narrowest": "min", "widest": "max"}
    counts = dict.fromkeys(["within 0.7 to 1.5", "verified", "warned"], "sum")
    show(title, results.groupby("case", sort=False).agg(columns | counts).round(2))


if __name__ == "__main__":
    groups = {"ridge": RIDGES, "tuning": TUNING, "held-out": HELD_OUT}
    args = arguments(__doc__, 10, [*groups, "boehm", "race"], files=["boehm"])
    for part, cases in groups.items():
        if part in args.only:
            jobs = [(name, seed) for name in cases for seed in args.seeds]
            show_widths(f"Widths over the exact ones: {part}", across(widths, jobs))
    if args.boehm and "boehm" in args.only:
        jobs = [(args.boehm, seed) for seed in args.seeds]
        show_widths("Widths over the reference's, from the optimum", across(boehm_widths, jobs))
    if args.boehm and "race" in args.only:
        results = across(boehm_race, [(args.boehm, seed) for seed in args.seeds]).set_index("seed")
        show("Nats short of the best fit, from the centre and random starts", results.round(1))
        show("Within one nat", (results < 1).sum().to_frame("starts"))
