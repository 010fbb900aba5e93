"""Seven random simulators to tune on, one for each form that a problem can take.

| Case | Form | Reference |
|---|---|---|
| outbreak | A short curve, which sometimes dies out | ABC |
| fadeout | The same from one case, so that it often does | ABC |
| queue | Five outputs and no inputs, in one row | ABC |
| prey | Two long curves that oscillate and drift out of phase | ABC |
| desk | Twenty rows, each at its own inputs, of two correlated outputs | Exact |
| drift | A long path, one of whose parameters shows only in the scatter | Exact |
| trials | Seven realisations of a short curve | Exact |

The simulators that ABC needs also take arrays of parameters, and put the runs on the first axis.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import gammaincc, gammaln, logsumexp

import botwin as bt
from benchmarks.randomness.cases import Case, log, realisations, rows, uniform_truth
from benchmarks.randomness.references import LongABC, interaction, on_grid

OUTBREAK_DAYS = np.arange(3.0, 31.0, 3.0)
POPULATION = 500
FIRST_CASES = 5


def outbreak(beta, gamma, rng, first=FIRST_CASES):
    """Return the number ill on every third day of a chain-binomial SIR epidemic.

    In each quarter of a day, a susceptible person is infected at the rate ``beta`` times the share
    who are ill, and an ill one recovers at the rate ``gamma``.
    """
    step = 0.25
    susceptible = POPULATION - first
    ill = first
    recovery = -np.expm1(-gamma * step)
    seen = []
    for _ in OUTBREAK_DAYS:
        for _ in range(12):
            infection = -np.expm1(-beta * step * ill / POPULATION)
            infected = rng.binomial(susceptible, infection)
            recovered = rng.binomial(ill, recovery)
            susceptible = susceptible - infected
            ill = ill + infected - recovered
        seen.append(ill)
    return np.stack(seen, axis=-1).astype(float)


def fadeout(beta, gamma, rng):
    """Return an outbreak that starts from one case. Over a quarter of them die out."""
    return outbreak(beta, gamma, rng, first=1)


def _outbreak_case(simulator, parameters):
    grid, name = {"t": OUTBREAK_DAYS}, simulator.__name__
    problem = bt.Problem(simulator, grid=grid, parameters=parameters, outputs=["ill"])

    def features(ill):
        return np.hstack([np.sqrt(ill), np.diff(np.log1p(ill))])

    def read(data):
        return data["ill"].to_numpy()[None]

    reference = LongABC(name, problem.parameters, simulator, features, read)
    return Case(name, problem, uniform_truth(problem), realisations(problem, grid), reference)


QUANTILES = {"q10": 0.1, "q30": 0.3, "q50": 0.5, "q70": 0.7, "q90": 0.9}
CUSTOMERS = 50


def queue(shortest, spread, rate, rng):
    """Return five quantiles of the 50 times between departures from an M/G/1 queue.

    It starts empty. Customers arrive as a Poisson process, and a service takes a time that is
    uniform between ``shortest`` and ``shortest + spread``.
    """
    shape = (CUSTOMERS, *np.shape(rate))
    arrivals = np.cumsum(rng.exponential(1 / rate, shape), axis=0)
    services = shortest + spread * rng.random(shape)
    departure = 0.0
    gaps = []
    for arrival, service in zip(arrivals, services, strict=True):
        gap = np.maximum(arrival - departure, 0) + service
        departure = departure + gap
        gaps.append(gap)
    quantiles = np.quantile(gaps, list(QUANTILES.values()), axis=0)
    return dict(zip(QUANTILES, quantiles, strict=True))


def _queue_case():
    parameters = {"shortest": (0.5, 5), "spread": (1, 8), "rate": (0.05, 1 / 3)}
    problem = bt.Problem(queue, parameters=parameters, outputs=list(QUANTILES))

    def features(outputs):
        quantiles = np.column_stack([outputs[name] for name in QUANTILES])
        return np.log(np.hstack([quantiles, np.diff(quantiles)]))

    reference = LongABC("queue", problem.parameters, queue, features, read=lambda data: data)
    return Case("queue", problem, uniform_truth(problem), realisations(problem), reference)


PREY_INTERVAL = 0.4
PREY_TIMES = PREY_INTERVAL * np.arange(1, 81)
FIRST_PREY = 150
FIRST_PREDATORS = 300
CAP = 5000


def prey(birth, predation, death, rng):
    """Return the counts of a stochastic Lotka-Volterra system, over three to six cycles.

    Prey are born at the rate ``birth`` and eaten at ``predation`` times the number of predators.
    Each that is eaten makes a predator, and predators die at the rate ``death``. The three events
    are leapt in turn, in steps of 0.1, and neither population passes 5,000.
    """
    step = PREY_INTERVAL / 4
    hares = FIRST_PREY
    lynxes = FIRST_PREDATORS
    fertility = np.expm1(birth * step)
    survival = np.exp(-death * step)
    seen = {"prey": [], "predators": []}
    for _ in PREY_TIMES:
        for _ in range(4):
            hares = np.minimum(hares + rng.poisson(fertility * hares), CAP)
            eaten = rng.binomial(hares, -np.expm1(-predation * step * lynxes))
            hares = hares - eaten
            lynxes = np.minimum(rng.binomial(lynxes, survival) + eaten, CAP)
        seen["prey"].append(hares)
        seen["predators"].append(lynxes)
    return {name: np.stack(counts, axis=-1).astype(float) for name, counts in seen.items()}


def _prey_case():
    grid = {"t": PREY_TIMES}
    parameters = {"birth": log(0.6, 1.4), "predation": log(0.0015, 0.004), "death": log(0.5, 1.2)}
    problem = bt.Problem(prey, grid=grid, parameters=parameters, outputs=["prey", "predators"])

    def features(outputs):
        hares, lynxes = outputs["prey"], outputs["predators"]
        columns = []
        for own, other in [(hares, lynxes), (lynxes, hares)]:
            columns.append(interaction(own, other, PREY_INTERVAL))
            logs = np.log1p(own)
            columns += [logs.mean(axis=1), logs.std(axis=1), np.mean(own > 0, axis=1)]
            columns.append(np.log1p(own.mean(axis=1)))
        return np.column_stack(columns)

    def read(data):
        return {name: data[name].to_numpy()[None] for name in problem.outputs}

    reference = LongABC("prey", problem.parameters, prey, features, read, runs=200_000)
    return Case("prey", problem, uniform_truth(problem), realisations(problem, grid), reference)


CALLS = 100
SURGE = 0.2
DESK_DAYS = 20


def _delay(servers, demand, service):
    """Return the chance of waiting at an M/M/c desk, and the rate at which a wait ends.

    The chance is Erlang's C formula, which the incomplete gamma function extends to a number of
    servers that is not whole.
    """
    load = demand * service / 60
    offered = load * servers
    poisson = np.exp(servers * np.log(offered) - offered - gammaln(servers + 1))
    blocking = poisson / gammaincc(servers + 1, offered)
    chance = blocking / (1 - load * (1 - blocking))
    return chance, servers * (1 - load) / service


def desk(servers, demand, service, patience, rng):
    """Return the mean wait in minutes and the share abandoning, over a day's 100 sampled calls.

    The desk is an M/M/c queue in its steady state, with a mean ``service`` in minutes. ``demand``
    is the forecast of calls an hour for each server, and the day's own is uniform within 20% of
    it, so that a busy day raises both outputs. The sampled calls meet the queue independently and
    do not load it. Each hangs up after an exponential time whose mean is ``patience``.
    """
    surge = rng.uniform(1 - SURGE, 1 + SURGE)
    chance, rate = _delay(servers, demand * surge, service)
    delayed = rng.random(CALLS) < chance
    answered = delayed * rng.exponential(1 / rate, CALLS)
    hung_up = rng.exponential(patience, CALLS)
    return {"wait": np.minimum(answered, hung_up).mean(), "abandoned": np.mean(hung_up < answered)}


def _desk_day(day, service, patience):
    """Return a day's log likelihood, apart from a constant.

    Given that k calls are delayed, their total wait is gamma and the number that hang up is
    binomial, independently. The sum over k is exact, and that over the day's demand is by
    Gauss-Legendre quadrature.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    chance, rate = _delay(day.servers, day.demand * (1 + SURGE * nodes), service[..., None])
    total = CALLS * day.wait
    lost = round(CALLS * day.abandoned)
    if total == 0:
        served = CALLS * np.log1p(-chance)
    else:
        k = np.arange(max(lost, 1), CALLS + 1)
        ways = -gammaln(CALLS - k + 1) - gammaln(k - lost + 1) - gammaln(k)
        odds = np.log(chance / (1 - chance) * rate * total)
        served = logsumexp(ways + k * odds[..., None], axis=-1)
        served = served + CALLS * np.log1p(-chance) - lost * np.log(rate) - rate * total
    return logsumexp(served, b=weights, axis=-1) - lost * np.log(patience) - total / patience


def _desk_case():
    problem = bt.Problem(
        desk,
        inputs={"servers": (2, 5), "demand": (8, 11)},
        parameters={"service": (3, 4.4), "patience": log(1, 10)},
        outputs=["wait", "abandoned"],
    )

    def design(rng):
        servers = np.resize([2.0, 3.0, 4.0, 5.0], DESK_DAYS)
        shares = (rng.permutation(DESK_DAYS) + rng.random(DESK_DAYS)) / DESK_DAYS
        return pd.DataFrame({"servers": servers, "demand": 8 + 3 * shares})

    def reference(data, rng):
        def log_likelihood(service, patience):
            return sum(_desk_day(day, service, patience) for day in data.itertuples())

        return on_grid(log_likelihood, problem.parameters, rng, cells=48)

    return Case("desk", problem, uniform_truth(problem), rows(problem, design), reference)


DRIFT_INTERVAL = 0.25
DRIFT_TIMES = DRIFT_INTERVAL * np.arange(1, 201)


def _drift_step(rate, volatility):
    """Return the share of a deviation that outlasts a step, and the variance that a step adds."""
    memory = np.exp(-rate * DRIFT_INTERVAL)
    return memory, volatility**2 * (1 - memory**2) / (2 * rate)


def drift(level, rate, volatility, rng):
    """Return an exact path of ``dx = rate (level - x) dt + volatility dW``, from x = 0."""
    memory, variance = _drift_step(rate, volatility)
    pushes = rng.normal((1 - memory) * level, np.sqrt(variance), len(DRIFT_TIMES))
    return lfilter([1], [1, -memory], pushes)


def _drift_case():
    grid = {"t": DRIFT_TIMES}
    parameters = {"level": (1, 5), "rate": log(0.2, 2), "volatility": log(0.2, 2)}
    problem = bt.Problem(drift, grid=grid, parameters=parameters, outputs=["x"])

    def reference(data, rng):
        after = data["x"].to_numpy()
        before = np.append(0, after[:-1])
        moments = np.cov(before, after, bias=True)

        def log_likelihood(level, rate, volatility):
            memory, variance = _drift_step(rate, volatility)
            bias = after.mean() - memory * before.mean() - (1 - memory) * level
            scatter = moments[1, 1] - 2 * memory * moments[0, 1] + memory**2 * moments[0, 0]
            return -len(after) / 2 * (np.log(variance) + (bias**2 + scatter) / variance)

        return on_grid(log_likelihood, problem.parameters, rng, cells=96)

    return Case("drift", problem, uniform_truth(problem), realisations(problem, grid), reference)


TRIAL_INTERVAL = 0.5
TRIAL_TIMES = TRIAL_INTERVAL * np.arange(1, 9)
TRIALS = 7


def _trial_step(immigration, death):
    """Return the chance of surviving a step, and the mean number of newcomers alive at its end."""
    survival = np.exp(-death * TRIAL_INTERVAL)
    return survival, immigration * (1 - survival) / death


def trials(immigration, death, rng):
    """Return the exact counts of an immigration-death process that starts empty.

    Individuals arrive at the rate ``immigration``, and each dies at the rate ``death``.
    """
    survival, newcomers = _trial_step(immigration, death)
    count = 0
    seen = []
    for _ in TRIAL_TIMES:
        count = rng.binomial(count, survival) + rng.poisson(newcomers)
        seen.append(count)
    return np.array(seen, dtype=float)


def _trial_transition(before, after, survival, newcomers):
    """Return the log chance of a step, apart from a constant, by summing over the survivors."""
    k = np.arange(min(before, after) + 1)
    ways = -gammaln(k + 1) - gammaln(before - k + 1) - gammaln(after - k + 1)
    odds = np.log(survival / (1 - survival) / newcomers)
    terms = ways + k * odds[..., None]
    top = terms.max(axis=-1)
    total = top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))
    return total + before * np.log1p(-survival) + after * np.log(newcomers) - newcomers


def _trials_case():
    grid = {"t": TRIAL_TIMES}
    parameters = {"immigration": (3, 20), "death": log(0.2, 2)}
    problem = bt.Problem(trials, grid=grid, parameters=parameters, outputs=["count"])

    def reference(data, rng):
        after = data["count"].to_numpy().reshape(-1, len(TRIAL_TIMES))
        before = np.pad(after[:, :-1], [(0, 0), (1, 0)])
        steps = list(zip(before.ravel(), after.ravel(), strict=True))

        def log_likelihood(immigration, death):
            survival, newcomers = _trial_step(immigration, death)
            return sum(_trial_transition(*step, survival, newcomers) for step in steps)

        return on_grid(log_likelihood, problem.parameters, rng)

    measure = realisations(problem, grid, TRIALS)
    return Case("trials", problem, uniform_truth(problem), measure, reference)


TUNING: dict[str, Case] = {
    case.name: case
    for case in [
        _outbreak_case(outbreak, {"beta": (0.25, 1), "gamma": (0.05, 0.2)}),
        _outbreak_case(fadeout, {"beta": (0.4, 1.2), "gamma": (0.1, 0.35)}),
        _queue_case(),
        _prey_case(),
        _desk_case(),
        _drift_case(),
        _trials_case(),
    ]
}
