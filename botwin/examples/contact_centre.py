"""A contact centre in SimPy, after Ghasemloo, Eckman and Li. Times are in minutes.

Two groups of contacts are served by three groups of two experts: one for each kind of contact, and
one for both. The output is the mean wait of the second group's contacts in a half-hour epoch.
``docs/methods/submodel-uncertainty.md`` gives the rates and the rules, which are botwin's own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtr

from botwin.errors import require
from botwin.problem.ranges import Array

EPOCH, EPOCHS = 30.0, 18
RATES = ((14, 20, 26, 28, 22, 24, 27, 21, 15), (12, 18, 24, 25, 20, 23, 26, 22, 14))  # an hour
_FLEXIBLE = 2


@dataclass(frozen=True)
class Times:
    """Gamma patience and handling times, under a Gaussian copula."""

    shapes: tuple[float, float]
    means: tuple[float, float]
    correlation: float

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        """Return ``count x 2`` times: patience, then handling."""
        normal = rng.standard_normal((count, 2))
        normal[:, 1] = (
            self.correlation * normal[:, 0] + np.sqrt(1 - self.correlation**2) * normal[:, 1]
        )
        return np.asarray(gammaincinv(self.shapes, ndtr(normal)) * self.means / self.shapes)


@dataclass(frozen=True)
class State:
    """The centre at the start of an epoch.

    Attributes:
        waiting: For each group, each queued contact's wait so far, patience and handling time.
        busy: For each group of experts, the minutes that each busy one has left.
    """

    waiting: tuple[tuple[tuple[float, float, float], ...], ...] = ((), ())
    busy: tuple[tuple[float, ...], ...] = ((), (), ())


def contact_rule(features: Array, rng: np.random.Generator) -> int:
    """Say whether a new contact goes to a flexible expert, when one of its own is free too.

    The features are its group, the free experts of its own and the flexible ones, and the other
    group's busy experts.
    """
    group, own, flexible, others = features
    spare = flexible > own or (group == 1 and others == 0)
    return int(rng.random() < (0.85 if spare else 0.1))


def expert_rule(features: Array, rng: np.random.Generator) -> int:
    """Say which queue a flexible expert serves when both wait. The first has priority, mostly.

    The features are the two queues' lengths, and then their longest waits.
    """
    first, second, first_wait, second_wait = features
    overdue = second_wait > first_wait + 2 or second > first + 1
    return int(rng.random() < (0.85 if overdue else 0.1))


def truth(epoch: int) -> dict[str, Any]:
    """Return the true submodels of an epoch."""
    return {
        "arrivals_1": RATES[0][epoch // 2],
        "arrivals_2": RATES[1][epoch // 2],
        "times_1": Times((2.0, 3.0), (10.0, 7.0), 0.3),
        "times_2": Times((2.5, 2.0), (12.0, 8.0), 0.5),
        "contact_routing": contact_rule,
        "expert_routing": expert_rule,
    }


@dataclass
class Epoch:
    """One half-hour in progress, and the record of it.

    Attributes:
        arrivals: For each group, its new contacts' patience and handling times.
        decisions: For each rule, the features and the outcome of each of its decisions.
    """

    rules: tuple[Callable[..., Any], Callable[..., Any]]
    rng: np.random.Generator
    arrivals: list[Array] = field(default_factory=list)
    decisions: tuple[list[list[float]], list[list[float]]] = field(default_factory=lambda: ([], []))

    def run(self, state: State, rates: tuple[float, float], times: tuple[Any, Any]) -> float:
        """Return the second group's mean wait within the epoch, over all who were there in it."""
        self._env = env = require(
            "simpy", extra="simpy", purpose="The contact centre"
        ).Environment()
        self._queues = [[[-waited, *rest] for waited, *rest in each] for each in state.waiting]
        self._busy: list[list[float]] = [[], [], []]
        self._waits, contacts = 0.0, len(state.waiting[1])
        for experts, ends in enumerate(state.busy):
            for end in ends:
                self._serve(experts, end)
        # A stream for each purpose keeps runs with the same generator alike for longer.
        for group, (clock, durations) in enumerate([self.rng.spawn(2), self.rng.spawn(2)]):
            moments = (
                clock.exponential(size=int(rates[group]) + 30).cumsum()
                * 60
                / max(rates[group], 1e-9)
            )
            moments = moments[moments < EPOCH]
            self.arrivals.append(times[group](durations, len(moments)))
            env.process(self._source(group, moments.tolist(), self.arrivals[group].tolist()))
        env.run(EPOCH)
        self._abandon()
        self._waits += sum(EPOCH - max(arrival, 0) for arrival, _, _ in self._queues[1])
        return self._waits / max(contacts + len(self.arrivals[1]), 1)

    def state(self) -> State:
        """Return the state in which the epoch ended."""
        waiting = tuple(tuple((EPOCH - a, p, h) for a, p, h in each) for each in self._queues)
        return State(waiting, tuple(tuple(end - EPOCH for end in each) for each in self._busy))

    def _source(self, group: int, moments: list[float], times: list[list[float]]) -> Iterator[Any]:
        for moment, (patience, handling) in zip(moments, times, strict=True):
            yield self._env.timeout(moment - self._env.now)
            own, flexible = 2 - len(self._busy[group]), 2 - len(self._busy[_FLEXIBLE])
            if own and flexible:
                own = not self._decide(0, [group, own, flexible, len(self._busy[1 - group])])
            if own or flexible:
                self._serve(group if own else _FLEXIBLE, handling)
            else:
                self._queues[group].append([moment, patience, handling])

    def _serve(self, experts: int, minutes: float) -> None:
        self._busy[experts].append(end := self._env.now + minutes)
        self._env.timeout(minutes).callbacks.append(lambda _: self._finish(experts, end))

    def _finish(self, experts: int, end: float) -> None:
        self._busy[experts].remove(end)
        self._abandon()
        now, (first, second), group = self._env.now, self._queues, experts
        if experts == _FLEXIBLE and first and second:
            group = self._decide(
                1, [len(first), len(second), now - first[0][0], now - second[0][0]]
            )
        elif experts == _FLEXIBLE:
            group = int(not first)
        if self._queues[group]:
            arrival, _, handling = self._queues[group].pop(0)
            self._waits += group * (now - max(arrival, 0))
            self._serve(experts, handling)

    def _abandon(self) -> None:
        """Let go the contacts whose patience has run out since the queues were last looked at."""
        now = self._env.now
        self._waits += sum(a + p - max(a, 0) for a, p, _ in self._queues[1] if a + p <= now)
        self._queues = [[c for c in each if c[0] + c[1] > now] for each in self._queues]

    def _decide(self, rule: int, features: list[float]) -> int:
        choice = int(self.rules[rule](np.array(features, dtype=float), self.rng))
        self.decisions[rule].append([*features, choice])
        return choice


def simulate(
    state: State,
    arrivals_1: float,
    arrivals_2: float,
    times_1: Any,
    times_2: Any,
    contact_routing: Any,
    expert_routing: Any,
    rng: np.random.Generator,
) -> float:
    """Hot-start an epoch, and return the second group's mean wait. Rates are by the hour."""
    epoch = Epoch((contact_routing, expert_routing), rng)
    return epoch.run(state, (arrivals_1, arrivals_2), (times_1, times_2))
