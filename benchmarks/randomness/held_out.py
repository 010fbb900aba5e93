"""Three random simulators that are set aside: an epidemic, a queue, and predators and prey.

Do not tune a method on these, or read on, until the method is settled.
"""

import numpy as np
from scipy.linalg import expm

import botwin as bt
from benchmarks.randomness.cases import Case, log, realisations, uniform_truth
from benchmarks.randomness.references import LongABC, on_grid

WEEKS = np.arange(1.0, 15.0)
TOWN = 8000


def epidemic(reproduction, infectious, reporting, severity, rng):
    """Return the weekly reports and admissions of an SEIR epidemic in a town of 8,000.

    It moves in binomial steps of a day, from 15 exposed people, and visitors add the force of one
    more infectious person. The latent period is 3 days, and ``infectious`` is the next one's. An
    onset is reported with the chance ``reporting``, and a removal is an admission with the chance
    ``severity``.
    """
    exposed = 15
    susceptible = TOWN - exposed
    ill = 0
    seen = {"reported": [], "admitted": []}
    for _ in WEEKS:
        onsets = 0
        removals = 0
        for _ in range(7):
            force = reproduction / infectious * (ill + 1) / TOWN
            infected = rng.binomial(susceptible, -np.expm1(-force))
            sickened = rng.binomial(exposed, 1 / 3)
            removed = rng.binomial(ill, 1 / infectious)
            susceptible = susceptible - infected
            exposed = exposed + infected - sickened
            ill = ill + sickened - removed
            onsets = onsets + sickened
            removals = removals + removed
        seen["reported"].append(rng.binomial(onsets, reporting))
        seen["admitted"].append(rng.binomial(removals, severity))
    return {name: np.stack(counts, axis=-1).astype(float) for name, counts in seen.items()}


def _epidemic_case():
    grid = {"week": WEEKS}
    parameters = {
        "reproduction": (1.4, 3),
        "infectious": (2, 7),
        "reporting": (0.1, 0.6),
        "severity": log(0.01, 0.08),
    }
    problem = bt.Problem(
        epidemic, grid=grid, parameters=parameters, outputs=["reported", "admitted"]
    )

    def features(outputs):
        columns = []
        for name in problem.outputs:
            counts = outputs[name]
            total = counts.sum(axis=1) + 1
            shares = counts / total[:, None]
            middle = shares @ WEEKS
            variance = np.sum(shares * (WEEKS - middle[:, None]) ** 2, axis=1)
            columns += [np.sqrt(shares), np.log(total), middle, np.log1p(variance)]
        return np.column_stack(columns)

    reference = LongABC("held_1", problem.parameters, epidemic, features, _curves(problem))
    measure = realisations(problem, grid)
    return Case("held_epidemic", problem, uniform_truth(problem), measure, reference)


INTERVAL = 0.5
RUSH = np.repeat([1.5, 1.0, 0.5, 1.0], 4)
HOURS = INTERVAL * np.arange(1, len(RUSH) + 1)
ROOM = 18
DOCTORS = 2
DAYS = 5


def _clinic_rates(present, arrivals, consultation):
    """Return the hourly rates at which patients join and leave."""
    waiting = np.maximum(present - DOCTORS, 0)
    joining = arrivals * (1 - waiting / (ROOM - DOCTORS))
    return joining, (present - waiting) * 60 / consultation


def clinic(arrivals, consultation, rng):
    """Return the number in a walk-in clinic at each half hour of a day, by Gillespie's method.

    It opens empty, with two doctors whose consultations are exponential, with a mean in minutes.
    The hourly ``arrivals`` are scaled by a rush that changes every two hours. A patient balks with
    a chance equal to the share of the 16 seats that are taken.
    """
    present = 0
    seen = []
    for rush in RUSH:
        left = INTERVAL
        while True:
            joining, leaving = _clinic_rates(present, rush * arrivals, consultation)
            left -= rng.exponential(1 / (joining + leaving))
            if left < 0:
                break
            present += 1 if rng.random() * (joining + leaving) < joining else -1
        seen.append(present)
    return np.array(seen, dtype=float)


def _clinic_transitions(arrivals, consultation):
    """Return the chance of going from each number to each other in half an hour."""
    states = np.arange(ROOM + 1)
    joining, leaving = _clinic_rates(states, arrivals[..., None], consultation[..., None])
    up = np.eye(ROOM + 1, k=1) - np.eye(ROOM + 1)
    down = np.eye(ROOM + 1, k=-1) - np.eye(ROOM + 1)
    return expm(INTERVAL * (joining[..., None] * up + leaving[..., None] * down))


def _clinic_case():
    grid = {"hour": HOURS}
    parameters = {"arrivals": (5, 14), "consultation": log(8, 25)}
    problem = bt.Problem(clinic, grid=grid, parameters=parameters, outputs=["present"])

    def reference(data, rng):
        after = data["present"].to_numpy().astype(int).reshape(-1, len(HOURS))
        before = np.pad(after[:, :-1], [(0, 0), (1, 0)])

        def log_likelihood(arrivals, consultation):
            total = 0.0
            for rush in np.unique(RUSH):
                during = np.flatnonzero(rush == RUSH)
                transitions = _clinic_transitions(rush * arrivals, consultation)
                chances = transitions[..., before[:, during], after[:, during]]
                total = total + np.log(np.maximum(chances, 1e-300)).sum(axis=(-2, -1))
            return total

        return on_grid(log_likelihood, problem.parameters, rng, cells=40)

    measure = realisations(problem, grid, DAYS)
    return Case("held_queue", problem, uniform_truth(problem), measure, reference)


YEARS = np.arange(1.0, 41.0)
CAPACITY = 1000
TRAPPED = 0.3


def parasitoids(growth, search, weather, rng):
    """Return 40 years of trap counts from a Nicholson-Bailey system with a Ricker host.

    A host escapes with the chance ``exp(-search * wasps)``, and otherwise yields a wasp. Those
    that escape have a Poisson number of young, at the log rate ``growth`` less their crowding, plus
    a normal effect of the year whose SD is ``weather``. About two of each species fly in every
    year. The traps count 30% of each, so the state is hidden.
    """
    hosts = np.full(np.shape(growth), 500)
    wasps = np.full(np.shape(growth), 100)
    seen = {"hosts": [], "wasps": []}
    for _ in YEARS:
        attacked = rng.binomial(hosts, -np.expm1(-search * wasps))
        rate = rng.normal(growth * (1 - hosts / CAPACITY), weather)
        hosts = rng.poisson((hosts - attacked) * np.exp(rate) + 2)
        wasps = attacked + rng.poisson(2, np.shape(growth))
        seen["hosts"].append(rng.binomial(hosts, TRAPPED))
        seen["wasps"].append(rng.binomial(wasps, TRAPPED))
    return {name: np.stack(counts, axis=-1).astype(float) for name, counts in seen.items()}


def _parasitoid_case():
    grid = {"year": YEARS}
    parameters = {"growth": (0.5, 1.5), "search": log(0.0015, 0.0035), "weather": log(0.05, 0.3)}
    problem = bt.Problem(parasitoids, grid=grid, parameters=parameters, outputs=["hosts", "wasps"])

    def features(outputs):
        """Return rough estimates of the parameters from each year's change, and some moments."""
        hosts = (outputs["hosts"] + 0.5) / TRAPPED
        wasps = (outputs["wasps"] + 0.5) / TRAPPED
        encounters = hosts[:, :-1] * wasps[:, :-1]
        search = wasps[:, 1:].sum(axis=1) / encounters.sum(axis=1)
        for _ in range(5):
            attacked = hosts[:, :-1] * -np.expm1(-search[:, None] * wasps[:, :-1])
            search = search * wasps[:, 1:].sum(axis=1) / attacked.sum(axis=1)
        rates = np.diff(np.log(hosts)) + search[:, None] * wasps[:, :-1]
        room = 1 - hosts[:, :-1] / CAPACITY
        weights = 1 / (0.02 + 3 / hosts[:, :-1] + 3 / hosts[:, 1:])
        growth = np.sum(weights * room * rates, axis=1) / np.sum(weights * room**2, axis=1)
        errors = np.sqrt(weights) * (rates - growth[:, None] * room)
        scatter = np.mean(errors**2, axis=1)
        memory = np.mean(errors[:, 1:] * errors[:, :-1], axis=1) / scatter
        columns = [np.log(search), growth, np.log(scatter), memory, np.log(weights.mean(axis=1))]
        for counts in (hosts, wasps):
            logs = np.log(counts)
            columns += [logs.mean(axis=1), np.log(counts.mean(axis=1)), np.log(logs.std(axis=1))]
            columns.append(np.log(np.diff(logs).std(axis=1)))
        return np.column_stack(columns)

    reference = LongABC("held_3", problem.parameters, parasitoids, features, _curves(problem))
    measure = realisations(problem, grid)
    return Case("held_predators", problem, uniform_truth(problem), measure, reference)


def _curves(problem):
    def read(data):
        return {name: data[name].to_numpy()[None] for name in problem.outputs}

    return read


HELD_OUT: dict[str, Case] = {
    case.name: case for case in [_epidemic_case(), _clinic_case(), _parasitoid_case()]
}
