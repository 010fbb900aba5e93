"""Queues whose steady-state means are known in closed form. Each run returns a sample path."""

from bisect import bisect
from heapq import heappop, heappush

import numpy as np

from botwin.errors import SettingError
from botwin.problem.ranges import Array

_SHAPE = 1 / 3  # of the generalised Pareto service times
_ARRIVALS = 0.5  # into the network, in a unit of time
_RETURN = 0.2  # the chance of going back to the first station from either of the others


def mm1(rate: float, rng: np.random.Generator, customers: int = 250) -> Array:
    """Return the waits at an exponential server of this rate, from empty. Arrivals have rate 1."""
    return _waits(rng.exponential(1 / rate, customers), rng)


def mm1_mean(rate: float) -> float:
    """Return the steady-state mean wait of `mm1`."""
    return 1 / (rate * (rate - 1))


def mg1(location: float, rng: np.random.Generator, customers: int = 250) -> Array:
    """Return the waits with generalised Pareto service of shape 1/3 and scale ``location / 3``."""
    return _waits(location * (1 - rng.random(customers)) ** -_SHAPE, rng)


def mg1_mean(location: float) -> float:
    """Return the steady-state mean wait of `mg1`, by the Pollaczek-Khinchine formula."""
    return 3 * location**2 / (2 * (1 - 1.5 * location))


def jackson(
    first: float,
    second: float,
    third: float,
    rng: np.random.Generator,
    split: float = 0.8,
    customers: int = 50,
) -> Array:
    """Return the cycle times of consecutive arrivals to a network of three exponential servers.

    Jobs enter at the first, and go on to the second with probability ``split`` or else to the
    third. From those, a fifth go back to the first. The network starts in its steady state, so it
    needs no warm-up.

    Args:
        first: The first station's service rate.
        second: The second's.
        third: The third's.
        rng: The random numbers.
        split: The share of jobs that go from the first station to the second.
        customers: The length of the path.
    """
    rates, loads = (first, second, third), _loads(first, second, third, split)
    # Each event is a job's arrival at a station: its time, the job, and the station.
    events = [
        (0.0, -1, s) for s, load in enumerate(loads) for _ in range(rng.geometric(1 - load) - 1)
    ]
    events.append((0.0, 0, 0))
    entered, cycles, free, left = [0.0], np.zeros(customers), [0.0] * 3, customers
    while left:
        for service, gap, choice in zip(
            *rng.exponential(1, (2, 128)).tolist(), rng.random(128).tolist(), strict=True
        ):
            if not events or events[0][0] >= entered[-1]:
                entered.append(entered[-1] + gap / _ARRIVALS)
                heappush(events, (entered[-1], len(entered) - 1, 0))
            time, job, station = heappop(events)
            free[station] = done = max(time, free[station]) + service / rates[station]
            if not station or choice < _RETURN:
                heappush(events, (done, job, 0 if station else 1 + bisect([split], choice)))
            elif 0 <= job < customers:
                cycles[job], left = done - entered[job], left - 1
    return cycles


def jackson_mean(first: float, second: float, third: float, split: float = 0.8) -> float:
    """Return the steady-state mean cycle time of `jackson`, by Little's law."""
    loads = _loads(first, second, third, split)
    return float((loads / (1 - loads)).sum() / _ARRIVALS)


def _loads(first: float, second: float, third: float, split: float) -> Array:
    loads = _ARRIVALS / (1 - _RETURN) * np.array([1, split, 1 - split]) / [first, second, third]
    if loads.max() >= 1:
        raise SettingError(
            f"Station {loads.argmax() + 1} cannot keep up, so there is no steady state."
        )
    return loads


def _waits(services: Array, rng: np.random.Generator) -> Array:
    """Solve Lindley's recursion by running minima."""
    walk = np.append(0, (services[:-1] - rng.exponential(1, len(services) - 1)).cumsum())
    return walk - np.minimum.accumulate(walk)
