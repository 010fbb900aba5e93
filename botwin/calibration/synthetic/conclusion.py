"""From a finished design of rounds, to what a result is made of."""

from dataclasses import dataclass, replace

import numpy as np

from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.synthetic import checks, settings
from botwin.calibration.synthetic.evidence import Evidence
from botwin.calibration.synthetic.posterior import modes_of
from botwin.calibration.synthetic.predictions import Sensing
from botwin.calibration.synthetic.rounds import Round, RoundPlanner
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.calibration.synthetic.saved import likelihood_record
from botwin.data.observations import Observations
from botwin.errors import BotwinWarning
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import evenly
from botwin.simulation.runs import cautions, failures
from botwin.storage.records import Record, pack
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.domain import Domain
from botwin.surrogate.scatter import Scatter
from botwin.surrogate.surrogate import Surrogate

_DRAWS = 4096  # behind the estimate
_AVERAGED = 32  # of those, over which a reading's scatter is averaged


@dataclass(frozen=True)
class RandomConclusion:
    """The verdict on a random system.

    Attributes:
        surrogate: The emulator of the mean of a run, from the runs that are near the posterior.
        observed: The measurements, with their whole scatter about that mean.
        fit: The estimate.
        noise: The ``m`` standard deviations of the sensors, with any that the data showed besides.
        converged: Whether more runs could no longer change the intervals.
        warnings: Those to give.
        notes: Sentences for the summary.
        record: What is saved besides.
    """

    surrogate: Surrogate
    observed: ObservationModel
    fit: Estimate
    noise: Array
    converged: bool
    warnings: list[BotwinWarning]
    notes: list[str]
    record: Record


@serial_blas()
def random_conclusion(planner: RoundPlanner, given: Observations, first: int) -> RandomConclusion:
    """Judge a design that began at the ``first`` run, of the measurements that are ``given``."""
    runs, problem, evidence = planner.surrogate.runs, planner.surrogate.problem, planner.evidence
    space = problem.parameters
    last = planner.latest()
    likelihood = last.wave.likelihood
    if last.variance_ratio >= settings.OVERCONFIDENT:
        likelihood = replace(likelihood, inflation=last.variance_ratio)
    density = SyntheticDensity(likelihood, Domain(planner.surrogate))
    rng = np.random.default_rng([planner.options.seed, 3])
    chains = density.sampler(rng).draw(rng, count=_DRAWS, ess=0)
    draws = chains.reshape(-1, space.dim) + density.turn
    theta, *others = (each for each, _ in modes_of(density, draws))

    used = _for_predictions(evidence, last)
    surrogate = surrogate_for(
        problem, kernel=planner.surrogate.kernel, device=planner.surrogate.device
    )
    surrogate.runs = [runs[i] for i in used]
    seen = ~np.isnan(evidence.data.values)
    sensors = np.sqrt((evidence.data.noise**2 * seen).sum((0, 1)) / seen.sum((0, 1)).clip(1))
    sensing, slices = (
        Sensing(sensors, last.wave.excess, evidence.data.counted),
        surrogate.slices(given.X),
    )
    few = space.confine(draws[evenly(len(draws), _AVERAGED)])
    stated = np.nan * given.Y if given.sd is None else given.sd
    mean = slices.mean(theta[None])[0]
    variances = sensing.variances(mean, stated)
    variances += Scatter(surrogate).deviations(given.X, few) ** 2
    shape = np.sqrt(variances) + 1e-12 * slices.spread
    observed = ObservationModel(given.X, given.Y, shape, known=True, side=given.side)

    unfinished = [*checks.of_coverage(planner)] or [*checks.of_design(last)]
    warnings = [*checks.of_misfit(problem, last.wave, checks.gross_error(problem, given, mean))]
    warnings += [*checks.of_shape(evidence, last.wave), *checks.of_readings(evidence, given)]
    warnings += [*failures(runs[first:]), *cautions(runs)]
    warnings += [*unfinished, *checks.of_draws(space, _of_mode(space, draws, [theta, *others]))]
    parts = {"likelihood": likelihood_record(likelihood), "sensing": pack("sensing", sensing)}
    record, noise = pack("random system", used=used, **parts), np.hypot(sensors, sensing.excess)
    fit = linearised(slices, observed, space, theta, tuple(others))
    notes = [*checks.notes(evidence, last)]
    return RandomConclusion(
        surrogate, observed, fit, noise, not unfinished, warnings, notes, record
    )


def _of_mode(space: Space, draws: Array, modes: list[Array]) -> Array:
    """Return those of ``g x p`` draws that are nearest the first of some modes."""
    gaps = space.difference(draws[:, None], np.array(modes)) / (draws.std(0) + 1e-300)
    return draws[(gaps**2).sum(-1).argmin(1) == 0]


def _for_predictions(evidence: Evidence, last: Round) -> Array:
    """Return the indices of the last wave's latest runs, as many as an emulator should have."""
    return evidence.numbers[last.wave.inside][-settings.MOST_PREDICTIVE :]
