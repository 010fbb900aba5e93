"""The runs of a fleet: a pilot calibration, and then rounds of sampling and refining.

One typical unit is first calibrated roughly, just as `calibrate` would. That finds the part of the
ranges where the fleet is, and looks for other modes. The chains then say where every unit is, the
planner makes some runs for them all, and the chains catch up with those, until no more are wanted.

Units that one run serves are a `Group`. With no memory that is the whole fleet. A unit with forcing
of its own is a group by itself, and needs no pilot, since it starts where the others are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botwin.calibration.design import settings as design
from botwin.calibration.design.choice import planner_for
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.verification import Verification
from botwin.calibration.inference.modes import local_modes
from botwin.calibration.measurements import model_of
from botwin.fleet.inference import settings
from botwin.fleet.inference.chains import Draws
from botwin.fleet.inference.readings import Readings
from botwin.fleet.inference.response import Response
from botwin.fleet.inference.sampler import FleetSampler
from botwin.fleet.target import UnitsTarget, Whereabouts
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array
from botwin.sampling.points import latin_hypercube, made_valid
from botwin.simulation.loop import DesignLoop, require_successes, unless_fatal
from botwin.simulation.session import Session
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate


class Group:
    """Units that one emulator serves, and the budget of their runs.

    Args:
        session: Makes the runs, and keeps them.
        surrogate: Has those that there are already.
        readings: The units'.
        options: The budget, the batch size and the seed.
        spent: How much of that budget an earlier attempt has spent on those runs.
        progress: Whether to show a bar while runs are made.
        verification: The emulator's record so far. By default it has yet to be checked.

    Attributes:
        members: The units' numbers in their fleet. Set it if that has other groups.
        first: How many runs there were when it began.
    """

    def __init__(
        self,
        session: Session,
        surrogate: Surrogate,
        readings: Readings,
        options: DesignOptions,
        *,
        spent: int = 0,
        progress: bool = False,
        verification: Verification | None = None,
    ) -> None:
        self.session = session
        self.surrogate = surrogate
        self.options = options
        self._readings = readings
        self._progress = progress
        self.members: Array = np.arange(len(readings))
        verification = verification or Verification(surrogate.fewest_trials)
        self.target = UnitsTarget(surrogate, readings, verification)
        budget = max(options.budget - spent, 0)
        self._loop = DesignLoop(session.task, self._planner(), surrogate.runs, budget)
        self.first = self._loop.first
        self._limit = self._loop.limit
        self._learned = 0  # how many runs there were when the target last learned from them

    def pilot(self, counted: Array) -> Array:
        """Calibrate the most typical units as one, and return ``k x p`` modes, the best first.

        Args:
            counted: The mask of the outputs that are counts.
        """
        surrogate = self.surrogate
        problem = self.surrogate.problem
        rows = _typical(self._readings, problem.parameters.dim + settings.SPARE).pooled.sorted()
        observed = model_of(problem, rows, auto=True).with_counts(counted)
        budget = min(max(self.options.budget // 2, self.options.initial), self.options.budget)
        options = replace(self.options, budget=budget, aim=settings.PILOT_AIM, lasting=True)
        planner = planner_for(surrogate, observed, options)
        self._drive(planner, planner.limit)
        with serial_blas():
            if not planner.target.modes:
                planner.target.learn(0, anyway=True)
            fit = planner.target.optima.final(planner.target.modes)
            modes = local_modes(surrogate, planner.target.noise.observed, fit, design.SHARING)
        return np.array([each.theta for each in modes])

    def begin_near(self, theta: Array) -> None:
        """Make the fewest runs that an emulator can be fitted to, around ``p`` parameters."""
        surrogate = self.surrogate
        space = self.surrogate.problem.parameters
        rng = np.random.default_rng([self.options.seed, 21])
        steps = settings.NEARBY * (2 * latin_hypercube(space.dim + 1, space.dim, rng) - 1)
        near = space.confine(np.vstack([theta, theta + steps * space.widths]))
        points = [space.point(each) for each in made_valid(space, near, rng)]
        self.session.claim()
        with self.session.simulating():
            wanted = points[len(surrogate.runs) : self._limit]  # the first may have been kept
            for run in self.session.log.make(wanted, self.options.seed, lambda run: None):
                surrogate.runs.append(unless_fatal(run))
            require_successes(surrogate.runs, 2)
        if isinstance(surrogate, LocalSurrogate):
            surrogate.centre_on(theta[None], self._readings.pooled.X)

    @serial_blas()
    def follow(self, draws: Draws, response: Response) -> None:
        """Aim at some draws of the whole fleet, given how they respond to its predictions."""
        space = self.surrogate.problem.parameters
        population = draws.population
        theta = draws.theta[:, self.members]
        rows = np.isin(draws.noises[0].sharing.readings.owners, self.members)
        scales = draws.scales()[rows]
        scales[:, ~self._readings.counts.any(0)] = settings.UNREAD
        belongs = population.belonging(theta).mean(0) > 0.5
        now = Whereabouts(
            theta=space.confine(theta),
            belongs=belongs,
            scales=scales,
            influence=response.influence[rows],
            displacements=response.displacements[:, self.members],
            own=len(population.own),
        )
        self.target.follow(now)

    def refine(self) -> bool:
        """Make some of the runs that the draws need, and say whether the emulator has changed.

        It makes only so many that the draws will not have moved far under the better emulator.
        """
        runs = self.surrogate.runs
        planner = self._planner()
        planner.limit = self._limit
        before = len(runs)
        learned = self._learned
        with serial_blas():
            if learned < before and self.target.error() > 1:  # runs made for others may do
                self.target.learn(before)
                self._learned = before
        count = max(round(settings.ROUND * before), self.surrogate.problem.parameters.dim + 1)
        size = self.options.batch_size
        self._drive(planner, before + size * -(-count // size))
        if len(runs) > before:
            self._learned = len(runs)
        return self._learned > learned

    def _planner(self) -> Planner[UnitsTarget]:
        return Planner(self.surrogate, self.target, self.options, seen=len(self.surrogate.runs))

    def _drive(self, planner: Planner, limit: int) -> None:
        loop = self._loop
        options = self.options
        loop.planner = planner
        loop.limit = min(limit, self._limit)
        with self.session.driven(loop, options.batch_size, options.seed, progress=self._progress):
            require_successes(self.surrogate.runs, 2)
            planner.catch_up()


def settle(sampler: FleetSampler, groups: Sequence[Group], *, choosing_noise: bool) -> None:
    """Make the runs that a fleet needs, and leave its chains in their posterior under those.

    The chains get a short warm-up after each round of runs. When no run is wanted they get a long
    one, which also chooses the noise model, and the planner is asked once more.
    """
    thorough = False
    sampler.warm_up(2 * settings.REFRESH)
    while True:
        changed = False
        response = Response.of(sampler.chains)
        for group in groups:
            group.follow(sampler.draws, response)
            changed |= group.refine()
            if len(groups) > 1:
                group.session.close()
        if thorough and not changed:
            return
        thorough = not changed
        sweeps = settings.WARM_UP if thorough else settings.REFRESH
        sampler.warm_up(sweeps, choosing_noise=choosing_noise and thorough)


def typicality(readings: Readings) -> Array:
    """Put the units in order: those with many readings first, and then those nearest the median."""
    counts = readings.counts.sum(1)
    sums = np.array([np.nansum(each.Y, axis=0) for each in readings.units])
    levels = np.ma.array(sums / readings.counts.clip(1), mask=readings.counts == 0)
    gaps = abs(levels - np.ma.median(levels, axis=0))
    distances = (gaps / (np.ma.median(gaps, axis=0) + 1e-300)).mean(1).filled(np.inf)
    return np.lexsort([distances, counts < np.quantile(counts[counts > 0], 0.75)])


def _typical(readings: Readings, enough: int) -> Readings:
    """Return the fewest of the most typical units that have ``enough`` readings of each output."""
    order = typicality(readings)
    totals = readings.counts[order].cumsum(0)
    reached = (totals >= np.minimum(enough, totals[-1])).all(1)
    return Readings([readings.units[each].usable() for each in order[: reached.argmax() + 1]])
