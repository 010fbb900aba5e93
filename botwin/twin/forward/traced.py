"""The forward model of a twin with a memory: tangents along trajectories.

No emulator can serve, since a run covers only the forcing that it saw. So each batch is run at the
estimate and a step along each parameter, and keeps the tangent that this gives. The tangent's error
is taken to grow with the square of the distance from it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from botwin.calibration.inference.estimate import Estimate
from botwin.data.forcing import Forcing
from botwin.errors import BotwinWarning, ForcingWarning, SimulatorError, listing
from botwin.filtering.batch import Batch, Linearisation, Memory
from botwin.filtering.posterior import MixturePosterior
from botwin.filtering.tracker import Tracker
from botwin.interfaces import Prediction
from botwin.problem.ranges import Array
from botwin.simulation.runs import Point, Run
from botwin.simulation.stretches import Stretch, StretchTask
from botwin.storage.records import Record, pack, unpack
from botwin.surrogate.curves import CurveSurrogate
from botwin.surrogate.local import LocalSurrogate
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.forward import settings
from botwin.twin.forward.base import TwinModel, calibration_planner
from botwin.twin.forward.forgetting import modes, one_lag
from botwin.twin.forward.spin_up import SpinUp
from botwin.twin.forward.trajectories import Bundle, Start, Trajectories


class Traced(TwinModel):
    """Runs each batch once more than there are parameters, and a change again at its estimate."""

    def __init__(self, context: CalibratingContext, task: StretchTask) -> None:
        super().__init__(context)
        self.trajectories = Trajectories(task, context.log, context.surrogate.runs)
        self.warnings, self._problem = self.trajectories.warnings, task.problem
        self._before = len(context.surrogate.runs)
        self._bundles: list[Bundle] = []  # this step's
        self._modes = one_lag(np.ones(len(task.problem.outputs)))
        self._read_from = 0  # how many rows those were read from
        self._spin_up = SpinUp.none(len(task.problem.outputs))

    def record(self) -> Record:
        """Return its trajectories, and how fast the simulator forgets."""
        return pack(
            "traced",
            trajectories=self.trajectories.record(),
            modes=self._modes,
            rows=self._read_from,
            spin_up=self._spin_up.record(),
        )

    def resume(self, record: Record) -> None:
        """Take up a `record`."""
        values = unpack("traced", record)
        self.trajectories.resume(values["trajectories"])
        self._modes, self._read_from = values["modes"], values["rows"]
        if values["spin_up"] is not None:
            self._spin_up = SpinUp.resumed(values["spin_up"])

    @property
    def allowance(self) -> int:
        """What this step has left of the budget. Its trajectories are not counted."""
        spent = len(self._context.surrogate.runs) - self._before
        return max(0, self._context.options.budget + min(spent, 1 + self._space.dim) - spent)

    def renew(self) -> None:
        """Do nothing, since each step has a budget of its own."""

    def extend(self, forcing: Forcing, *, logged: bool) -> None:
        """Take some more rows. If their runs are not ``logged``, they are only for a forecast."""
        own = self.trajectories
        own.forcing, own.logged = Forcing.joined(*filter(None, [own.forcing, forcing])), logged
        if logged:
            own.task.begin()
            self._before = len(self._context.surrogate.runs)  # which has any of other jobs by now

    def unsettled(self, errors: Array) -> tuple[Array, list[BotwinWarning]]:
        """Return the mask of the latest ``n`` rows that are in a spin-up, and what to say of that.

        Args:
            errors: The ``n x m`` errors of their forecast, each over the size of its noise.
        """
        forcing, spin_up, since = self.trajectories.forcing, self._spin_up, self._spin_up.since
        assert forcing is not None
        unsettled, lasting = spin_up.take(forcing, errors, self._modes[0, :, 0])
        began = forcing[forcing.positions == spin_up.since]
        warnings: list[BotwinWarning] = []
        if spin_up.since > since and not began.restarts.any():
            warnings.append(
                ForcingWarning(
                    f"The errors rose after a gap, a repeat or an odd value in the forcing, at "
                    f"{began.times()[0]}. The readings are not used until that has faded from the "
                    "simulator's state."
                )
            )
        if lasting:
            warnings.append(
                ForcingWarning(
                    "The errors have stopped fading since the simulator's state was lost, and are "
                    "larger than before. Either the system has changed, or the simulator never "
                    "forgets its start, as with a store that only fills and empties. In that case, "
                    "rewind the twin and give it the missing forcing."
                )
            )
        return unsettled, warnings

    def doubt(self, rows: int) -> Array:
        """Return what `SpinUp.doubt` does, for so many of the latest rows."""
        assert self.trajectories.forcing is not None
        return self._spin_up.doubt(self.trajectories.forcing, rows, self._modes[0, :, 0])

    def simulate(self, tracker: Tracker, theta: Array) -> None:
        """Take the trajectories on to the latest row, at some parameters."""
        own = self.trajectories
        edge, last = None, tracker.window[-1]
        if own.front is None:  # just after a calibration, when there are no states to go on from
            edge = tracker.window[0].origin if own.stateful else last.origin + last.positions[-1]
        self._keep(bundle := own.bundle_near(theta, edge))
        if not own.stateful:
            self.warnings += self._check_warmup(tracker, bundle)

    def steady_since(self, tracker: Tracker) -> float:
        """Return the position from which a run at any plausible parameters should answer.

        A simulator's state was made under the estimates of its time. So a run goes back as far as
        the parameters have been what they are now, and makes its own.
        """
        last = tracker.window[-1]
        if not self.trajectories.stateful:
            return float(last.origin + last.positions[-1])
        means, deviations = tracker.smoothed().swapaxes(0, 1)
        moves = abs(self._space.difference(means, means[-1]))
        different = np.flatnonzero((moves > settings.MOVED * deviations[-1]).any(1))
        return tracker.window[different.max(initial=-1) + 1].origin

    def fading(self, positions: Array) -> tuple[Array, Array]:
        """Return the ``decays`` and the ``shares`` of a `Memory`, for rows at these positions."""
        constants, shares = self._modes
        decays = np.exp(-positions[:, None, None] / constants)
        decays[:, self.trajectories.blank.any(0)] = 0  # whose last value may only have been filled
        return decays, shares

    def predict(self, rows: Batch, theta: Array) -> Prediction:
        """Return a batch's tangent at ``g x p`` parameters."""
        assert rows.memory is not None
        found = rows.linear.predict(self._space, theta)
        moves = self._space.difference(theta, rows.memory.at)
        effects = np.einsum("nmp,gp->gnm", rows.linear.jacobian**2, moves**2)
        distances = ((moves / self._space.widths) ** 2).sum(1)
        return replace(found, variance=settings.CURVATURE**2 * distances[:, None, None] * effects)

    def learn(self, rows: Sequence[Batch], theta: Array) -> bool:
        """Run some batches again at the last of some parameters, unless they were run there.

        The first keeps its tangent, since the old values held for some of its rows. It is run only
        for the state that it leaves.
        """
        own, first = self.trajectories, rows[0]
        there = np.allclose(theta[-1], self._bundles[-1].at, rtol=0, atol=1e-6)
        if there or self.allowance <= self._space.dim or (len(rows) == 1 and not own.stateful):
            return False
        if (bundle := own.bundle(theta[-1], first.origin)) is None:
            return False
        later = bundle.positions >= first.origin + first.positions[-1] - 1e-6
        self._keep(Bundle(bundle.at, bundle.terms[later], bundle.positions[later]))
        return True

    def follow(self, tracker: Tracker, posterior: MixturePosterior, since: int | None) -> bool:
        """Run the batches since a change again, if their tangents are too far from the estimate."""
        if since is None:
            return False
        batches = tracker.since(since)
        feared = self.predict(batches[-1], posterior.theta[None]).variance[0]
        stale = (feared / tracker.noise(batches[-1]) ** 2).mean(0).max() > settings.STALE**2
        return bool(stale) and self.learn(batches, posterior.theta[None])

    def brought_up_to_date(self, batches: Sequence[Batch]) -> list[Batch]:
        """Give each of some batches the latest of this step's tangents that covers its rows.

        A run may cover the whole record, so a batch keeps its own if that is nearer its estimate.
        """
        found: list[Batch] = []
        for batch in batches:
            first = batch.origin + batch.positions[0]
            covering = [each for each in self._bundles if each.positions[0] <= first + 1e-6]
            better = covering and self._is_nearer(covering[-1], batch)
            found.append(self._along(covering[-1], batch, found[-1:]) if better else batch)
        return found

    def calibrate(
        self, batches: Sequence[Batch], start: Array | None, *, stated: bool
    ) -> tuple[list[Array], Array]:
        """Calibrate to some batches as to curves, and keep the tangent at the estimate."""
        own = self.trajectories
        batches = [each for each in batches if each.origin + each.positions[0] > own.reach]
        since = own.start(batches[0].origin)
        positions = since.positions[since.positions >= batches[0].origin]
        distinct, firsts = np.unique(positions, return_index=True)  # replicates share a position
        problem = self._problem.as_curve(None, {" position": distinct})
        rows = np.concatenate([each.origin + each.positions for each in batches])
        X, every = (problem.inputs.to_cube({" position": e}, len(e)) for e in (rows, positions))

        device, fitter = self._context.surrogate.device, self._context.surrogate.fitter
        kind = LocalSurrogate if fitter is None else CurveSurrogate
        local = kind(problem, device=device, fitter=fitter)
        log: Any = _Curves(own, since, firsts - len(positions))
        options = replace(self._context.options, budget=self.allowance, aim=settings.ROUGH_AIM)
        context = replace(self._context, surrogate=local, log=log, options=options, robust=False)
        planner = calibration_planner(context, batches, X, start, stated=stated)
        fit, warnings = context.calibrate(planner, options.budget)
        self.warnings += warnings

        slices = local.slices(every)
        if start is not None:
            self.learn(batches, fit.theta[None])
        elif isinstance(local, LocalSurrogate):
            self._keep(Bundle(fit.theta, np.dstack(slices.linearise(fit.theta)), positions))
            self.warnings += self._check_state(
                local.runs[local.patches[0].anchor].point, since, fit
            )
        else:  # the filter takes a tangent as exact, which that of the user's model need not be
            self._keep(own.bundle_near(fit.theta, batches[0].origin))
            self.warnings += self._check_state(self._space.point(self._bundles[-1].at), since, fit)
        return [fit.theta, *fit.others], slices.spread

    def _keep(self, bundle: Bundle) -> None:
        """Keep a bundle, and read the time constants from it if it is the longest so far."""
        assert self.trajectories.forcing is not None
        self._bundles.append(bundle)
        rows = self.trajectories.forcing[-len(bundle.positions) :]
        own = max(np.split(np.arange(len(rows)), rows.starts[1:]), key=len)
        if self.trajectories.logged and len(own) > self._read_from:
            outputs = bundle.terms[own, :, 0]
            self._modes = modes(rows.positions[own], rows.values[own], outputs)
            self._read_from = len(own)

    def _is_nearer(self, bundle: Bundle, batch: Batch) -> bool:
        """Say whether a bundle was run nearer a batch's estimate than the batch's own tangent."""
        if batch.memory is None or batch.fit is None:
            return True
        moves = self._space.difference(np.array([bundle.at, batch.memory.at]), batch.linear.at)
        new, old = np.linalg.norm(moves / self._space.widths, axis=1)
        return bool(new < old)

    def _along(self, bundle: Bundle, batch: Batch, before: Sequence[Batch]) -> Batch:
        """Return a batch with a bundle's tangent. The one ``before`` may have to give its edge."""
        terms = bundle.terms_at(batch.origin + batch.positions)
        line = Linearisation(bundle.at, terms[..., 0], terms[..., 1:], np.zeros(batch.Y.shape))
        decays, shares = self.fading(batch.positions)
        if bundle.positions[0] <= batch.origin + 1e-6:
            edge = bundle.terms_at(np.array(batch.origin))
            memory = Memory(bundle.at, edge[:, 0], edge[:, 1:], decays, shares)
        elif before:
            last = before[0].linear.predict(self._space, bundle.at[None])
            memory = Memory(bundle.at, last.mean[0, -1], last.jacobian[0, -1], decays, shares)
        else:  # the start of the record
            memory = Memory(bundle.at, line.mean[0], 0 * line.jacobian[0], 0 * decays, shares)
        return replace(batch, linearisation=line, memory=memory)

    def _check_warmup(self, tracker: Tracker, bundle: Bundle) -> Iterator[BotwinWarning]:
        """Warn if a run that has only just warmed up disagrees with the last, which had longer."""
        batch = tracker.window[-1]
        assert batch.memory is not None
        if abs(bundle.positions[0] - batch.origin - batch.positions[-1]) > 1e-6:
            return
        expected = batch.linear.predict(self._space, np.array([bundle.at, batch.memory.at])).mean
        gaps = abs(bundle.terms[0, :, 0] - expected[0, -1])
        allowed = settings.SEAM * tracker.noise(batch)[-1] + np.ptp(expected[:, -1], axis=0) / 2
        if (bad := (gaps > allowed) & ~self.trajectories.blank.any(0)).any():
            names = listing(np.array(self._problem.outputs)[bad].tolist())
            yield ForcingWarning(
                f"The warm-up is too short: where a run begins still moves "
                f"{names} by {gaps[bad].max():.2g} "
                "at its end. Raise warmup, or give the simulator a state."
            )

    def _check_state(self, point: Point, since: Start, fit: Estimate) -> Iterator[BotwinWarning]:
        """Make a run again in two parts, which shows whether its state holds all that it should."""
        own, forcing = self.trajectories, since.stretch.forcing
        [whole] = map(own.task.trace, own.run([(point, since.stretch)]))
        own.mark(whole.outputs[-1], whole.state)
        middle = forcing.positions[(forcing.starts[-1] + len(forcing)) // 2]
        half = int(forcing.positions.searchsorted(middle))  # which parts no replicates
        if not whole.state or half == forcing.starts[-1]:
            return
        [run] = own.run([(point, Stretch(forcing[:half], since.stretch.state))])
        if run.outputs is not None:
            [run] = own.run([(point, Stretch(forcing[half:], own.task.trace(run).state))])
        if run.outputs is None:
            raise SimulatorError(
                f"The simulator could not go on from its state: {run.error}\n{run.log}".rstrip()
            )
        gaps = abs(own.task.trace(run).outputs - whole.outputs[half:])
        gaps = np.where(whole.blank[half:], 0.0, gaps).max(0)
        if (bad := gaps > settings.SEAM * np.median(fit.scale, axis=0)).any():
            names = listing(np.array(self._problem.outputs)[bad].tolist())
            yield ForcingWarning(
                f"A run that went on from its state differed from one made in a single call, by "
                f"{gaps[bad].max():.2g} in {names}. The state must hold all that the next rows "
                "need, such as the last time and forcing."
            )


@dataclass(frozen=True)
class _Curves:
    """Stands in for the log of runs, so that a design loop sees each run as some of its rows.

    Those are counted back from its last.
    """

    trajectories: Trajectories
    since: Start
    rows: Array

    def make(
        self, points: Sequence[Point], seed: int, on_run: Callable[[Run], object]
    ) -> Iterator[Run]:
        task = self.trajectories.task
        runs = self.trajectories.run([(each, self.since.stretch) for each in points], on_run)
        for point, run in zip(points, runs, strict=True):
            if run.outputs is None:
                yield replace(run, point=point)
                continue
            outputs = self.since.answers(task.trace(run).outputs)[self.rows]
            yield Run(point, tuple(task.problem.unwarp(outputs).T.ravel().tolist()), log=run.log)
