"""The procedure for a random system: the default one, on the scores of its batches.

The filter, its alarms and its projections are as ever. What differs is what it is given, which
`Summarised` makes, and the forecasts, which are draws of new realisations. A misfit that no
parameter could explain does not show in a score, so a run of batches that are unlike the
simulator's raises an alarm of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from botwin.calibration.synthetic import settings as synthetic
from botwin.calibration.synthetic.predictions import Predictor, Sensing
from botwin.calibration.synthetic.realisations import numbered
from botwin.calibration.synthetic.region import Region
from botwin.calibration.synthetic.wave import fewest_runs
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning
from botwin.filtering.batch import Batch
from botwin.filtering.model import StateSpace
from botwin.filtering.records import batch_from
from botwin.filtering.tracker import Tracker
from botwin.models.threads import serial_blas
from botwin.monitoring import ConformalIntervals, Detection
from botwin.problem.ranges import Array
from botwin.storage.records import Record, unpack
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.surrogate import Surrogate
from botwin.twin import changes, intake
from botwin.twin.calibrating import CalibratingContext
from botwin.twin.clock import Clock
from botwin.twin.default import DefaultProcedure
from botwin.twin.forward.summarised import Summarised
from botwin.twin.loop import Loop
from botwin.twin.monitor import Watch
from botwin.twin.procedure import Outcome

_IN_A_ROW = 3  # batches that are unlike the runs, for an alarm


@dataclass
class Nearby:
    """The emulator of the runs in a twin's region. It is fitted again only when those change."""

    runs: tuple[int, ...] = ()
    predictor: Predictor | None = None

    def within(self, every: Surrogate, region: Region) -> Predictor:
        """Return it for the latest of some runs that are in a region."""
        succeeded, theta = ~every.failed, every.parameters
        region = region.holding(theta[succeeded], fewest_runs(every.problem.space.dim))
        inside = np.flatnonzero(succeeded & region.contains(theta))
        runs = tuple(inside[-synthetic.MOST_PREDICTIVE :].tolist())
        if self.predictor is None or runs != self.runs:
            surrogate = surrogate_for(every.problem, kernel=every.kernel, device=every.device)
            surrogate.runs = [every.runs[i] for i in runs]
            self.runs, self.predictor = runs, Predictor(surrogate)
        return self.predictor


class RandomProcedure(DefaultProcedure):
    """Follows a system that is random as its simulator is.

    Args:
        context: As for `DefaultProcedure`, and so are the next two.
        moving: The mask of the parameters that may change.
        watch: The user's monitor, if there is one.
        nearby: Outlasts the procedure, which is made anew for each step.
    """

    _forward: Summarised

    def __init__(
        self, context: CalibratingContext, moving: Array, watch: Watch | None, nearby: Nearby
    ) -> None:
        self._counted = np.broadcast_to(context.counted, len(context.surrogate.problem.outputs))
        forward = Summarised(context, self._counted)
        super().__init__(replace(context, counted=False), forward, moving, watch)
        self._intervals, self._nearby = [ConformalIntervals(context.level)], nearby
        self._forecasted: Array | None = None

    def resume(self, record: Record) -> None:
        """As for `DefaultProcedure`. The batches that wait are the latest, as they came."""
        super().resume(record)
        self._forward.readings = self._waiting

    def carry_over(self, record: Record) -> None:
        """As for `DefaultProcedure`."""
        values = unpack("filtering", record)
        onset = values["change"]["onset"] if values["change"] else 0
        self.step = values["step"]
        self._waiting = [batch_from(each) for each in values["waiting"] if each["step"] >= onset]

    @property
    def virtual(self) -> Array:
        """As for `Procedure`."""
        read = [each.seen.any(0) for each in self._waiting]
        return ~np.any(read, axis=0) if read else np.zeros(len(self._counted), dtype=bool)

    @property
    def filter(self) -> None:
        """None, since its filter knows only the parameters."""

    @property
    def predictor(self) -> Predictor:
        """What draws its realisations."""
        return self._nearby.within(self.surrogate, self._forward.region)

    @property
    def sensing(self) -> Sensing:
        """What is known of its sensors."""
        last = self._waiting[-1]
        usual = np.sqrt((last.size**2 * last.seen).sum(0) / last.seen.sum(0).clip(1))
        return Sensing(usual, self._forward.excess, self._counted)

    @serial_blas()
    def forecast(
        self, X: Array, Y: Array | None = None, sd: Array | None = None, instant: float = np.nan
    ) -> tuple[Array, Array, Array]:
        """Return the mean of a new realisation, and the quantiles of its readings."""
        assert self._loop is not None
        ahead = self._loop.posterior.after(self._clock.ticks(instant, self._tick))
        rng = np.random.default_rng([self._context.options.seed, 11, self.step])
        theta = ahead.sample(self._problem.parameters, Predictor.DRAWS, rng)
        stated = np.full((len(X), len(self._counted)), np.nan) if sd is None else sd
        bounds = self.predictor.bounds(X, theta, self._context.level, rng, self.sensing, stated)
        self._forecasted = bounds
        return bounds[0], bounds[1], bounds[2]

    def _begin(self, given: Observations, instant: float) -> Outcome:
        self._keep(given, instant)
        guesses, spread = self._forward.calibrate(self._waiting, None, stated=True)
        batches = [self._forward.scored(each, guesses[0]) for each in self._waiting]
        space = self._problem.parameters
        model = replace(
            StateSpace.plain(space, spread, inputs=2 * space.dim),
            moving=self._moving,
            stated=np.ones(1, dtype=bool),
            functions=0,
            simultaneous=True,
            robust=self._context.robust,
        )
        return self._start(model, batches, guesses)

    def _readings(self, given: Observations, instant: float) -> Batch:
        assert self._loop is not None
        expected = self._expected(self._loop, self._clock.ticks(instant, self._tick))
        batch = self._forward.scored(self._keep(given, instant), expected)
        return self._loop.tracker.linearised(batch, expected)

    def _keep(self, given: Observations, instant: float) -> Batch:
        """Keep a table's rows as they came, and move the clock on to them."""
        ticks = self._clock.ticks(instant, self._tick) if self._earlier else 0.0
        self._clock = self._clock.moved_to(instant, self._tick) if self._loop else Clock(instant)
        rows = given.rows(np.flatnonzero(~np.isnan(given.X).any(axis=1)))
        batch = intake.batch_of(rows, None, self.step, ticks * self._tick, [])
        noise = np.zeros_like(rows.Y) if rows.sd is None else np.nan_to_num(rows.sd)
        batch = replace(batch, size=noise, positions=numbered(rows).astype(float))
        self._waiting = [*self._waiting, batch][-changes.OPEN :]
        self._forward.readings = self._waiting
        return self._waiting[-1]

    def _score(self, loop: Loop, given: Observations) -> Array:
        """Return the forecast's errors, each over the size that its interval gives it."""
        assert self._forecasted is not None
        mean, lower, upper = self._forecasted
        Y = given.Y[~np.isnan(given.X).any(axis=1)]
        size = (upper - lower) / (2 * ndtri(0.5 + self._context.level / 2))
        return ((Y - mean) / np.where(size > 0, size, np.nan))[~np.isnan(Y).all(1)]

    def _verdict(self, errors: Array) -> Detection | None:
        if self._watch is None and self._forward.unlike == _IN_A_ROW:
            onset = self.step + 1 - _IN_A_ROW
            return Detection(True, 2 * self._threshold, self._threshold, onset)
        return super()._verdict(errors)

    def _symptom(self, loop: Loop) -> str:
        unlike = self._forward.unlike >= _IN_A_ROW
        return "the readings are unlike any of the simulator's runs" if unlike else ""

    def _forecast_errors(self, loop: Loop) -> dict[str, list[float]]:
        return {}

    def _noise_warnings(self, tracker: Tracker) -> Iterator[BotwinWarning]:
        return iter(())
