"""The verdict on a finished design: its estimate, and how far that can be relied on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from botwin import display, limits
from botwin.calibration.design import settings
from botwin.calibration.design.failures import known_to_run
from botwin.calibration.design.mode import Mode
from botwin.calibration.design.perturbed import PerturbedFits
from botwin.calibration.design.target import PosteriorTarget
from botwin.calibration.inference import checks
from botwin.calibration.inference.density import Widening
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, linearised
from botwin.calibration.inference.observations.learning import NoiseLearner
from botwin.errors import BotwinWarning, BudgetWarning, EmulatorWarning
from botwin.models.threads import serial_blas
from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Conclusion:
    """An estimate, with what is known of how far it can be relied on.

    Attributes:
        fit: The estimate.
        noise: The noise model that it is under.
        converged: Whether more runs could no longer change it.
        warnings: Those that come of the design.
        verified: Whether the last runs tested the emulator in the posterior, and it passed.
        widening: What the posterior allows for the emulator's error.
        notes: Sentences for the summary.
    """

    fit: Estimate
    noise: NoiseLearner
    converged: bool
    warnings: Sequence[BotwinWarning]
    verified: bool
    widening: Widening
    notes: Sequence[str]


@serial_blas()
def conclusion_of(target: PosteriorTarget) -> Conclusion:
    """Judge a target that has learned from all the runs."""
    if not target.ready:
        target.learn(0, anyway=True)
    target.reconsider()
    surrogate, optima, verification = target.surrogate, target.optima, target.verification
    error, checked = target.standard_errors(), not verification.lacking
    searched = target.options.criterion.factory is None or target.searched_enough()
    draws = np.vstack([each.draws for each in target.modes])
    fit = optima.final(target.modes)
    if error <= target.options.acceptable:
        fit = _centred(target, fit)
    fit = known_to_run(surrogate, optima.domain, fit)

    warnings: list[BotwinWarning] = []
    if optima.unfinished():
        warnings.append(
            BudgetWarning(
                "The fit was still improving when the runs ended, so the estimate and its "
                "intervals may be far off. Raise the budget, or give a better start."
            )
        )
    elif error > target.options.acceptable:
        warnings += _inaccurate(target, fit, error)
    elif not (checked and searched):
        undone = "look for other modes" if checked else "verify the estimate on the simulator"
        warnings.append(BudgetWarning(f"Too few runs were left to {undone}. Raise the budget."))
    converged = not warnings
    verified = checked and error <= target.options.acceptable and not optima.unfinished()
    warnings += checks.at_failures(surrogate.problem.parameters, fit, optima.domain)

    inflation = verification.inflation(surrogate.least_inflation())
    if verification.variance_ratio is None:
        inflation = float(np.clip(max(surrogate.diagnose().z_rms) ** 2, 1, settings.MOST_INFLATION))
    notes = [_check_note(target, error) if checked else checks.unverified(surrogate)]
    notes += _other_notes(target)
    widening = Widening(inflation, error, draws)
    return Conclusion(fit, target.noise, converged, warnings, verified, widening, notes)


def _centred(target: PosteriorTarget, fit: Estimate) -> Estimate:
    """Break a tie between equally good fits in favour of the middle of the posterior.

    On a ridge or a plateau, the best point is an accident of where the runs happened to be.
    """
    surrogate, observed, modes = target.surrogate, target.noise.observed, target.modes
    space = surrogate.problem.parameters
    draws = np.vstack([each.draws for each in modes])
    middle = space.confine(fit.theta + np.median(space.difference(draws, fit.theta), axis=0))

    def nearest(theta: Array) -> Mode:
        return min(modes, key=lambda e: abs(space.difference(e.draws, theta)).sum(1).min())

    mode = nearest(middle)
    theta = PerturbedFits(mode.likelihood, mode.theta, mode.inflation).towards(middle)
    loss = mode.likelihood.cost(theta[None]) - nearest(fit.theta).likelihood.cost(fit.theta[None])
    tie = settings.TIE + mode.error.size * np.sqrt(2 * space.dim)  # with the emulator's error
    far = abs(space.difference(theta, fit.theta) / space.widths).max() > settings.PROBE
    if not (far and loss[0] < tie and target.optima.domain.surely_allows(theta[None])[0]):
        return fit
    others = fit.theta, *fit.others
    moved = linearised(surrogate.slices(observed.X), observed, space, theta, others)
    if fit.discrepancy is None:
        return moved
    return with_discrepancy(surrogate, observed, moved, like=fit.discrepancy, refit=False)


def _inaccurate(target: PosteriorTarget, fit: Estimate, error: float) -> Iterator[BotwinWarning]:
    """Warn of an emulator that is not accurate enough, with the cure that fits the cause."""
    surrogate, ratio = target.surrogate, target.verification.variance_ratio or 1.0
    size = (
        f"Its error could move the answer by about {error:.2g} standard errors, and the intervals "
        "are widened for it."
    )
    failed = (
        ratio > settings.OVERCONFIDENT or error / max(ratio, 1) ** 0.5 <= target.options.acceptable
    )
    verdict = "failed its check on the simulator" if failed else "is not accurate enough"
    if rounding := checks.coarse_rounding(surrogate, fit):
        yield EmulatorWarning(f"The emulator {verdict}. {size} {rounding}")
    elif _more_runs_would_help(target, error):
        kind = EmulatorWarning if failed else BudgetWarning
        yield kind(f"The emulator {verdict}. {size} Raise the budget.")
    else:
        yield EmulatorWarning(
            f"The emulator {verdict}. {size} More runs have stopped helping. {surrogate.CURE}"
        )
    yield from checks.cross_validation(surrogate)


def _more_runs_would_help(target: PosteriorTarget, error: float) -> bool:
    """Extrapolate the error as a power of the number of runs, if there have been enough to tell."""
    runs, errors = np.array([*target.history.items(), (0, 0)])[:-1].T
    later = (runs >= runs.max(initial=0) / 2) & (errors > 0)
    if later.sum() < max(3, 3 * settings.RECORD / target.options.batch_size):
        return True
    power = np.polyfit(np.log(runs[later]), np.log(errors[later]), 1)[0]
    growth = min(settings.AFFORDABLE, limits.RUNS / runs.max())
    return bool(error * growth**power <= target.options.acceptable)


def _check_note(target: PosteriorTarget, error: float) -> str:
    verification = target.verification
    verdict = "Verified" if error <= target.options.acceptable else "Not verified"
    return (
        f"{verdict}: the last {len(verification.latest)} runs, at the estimate and in the "
        "posterior, were predicted beforehand with errors "
        f"{np.sqrt(verification.variance_ratio or 0.0):.1f} times their stated size. The "
        f"emulator's error there is about {error:.2g} standard errors; elsewhere it may be far "
        "larger."
    )


def _other_notes(target: PosteriorTarget) -> Iterator[str]:
    if searches := target.looked:
        yield (
            f"{display.runs(searches)} looked for a better fit elsewhere in the ranges. No search "
            "can prove that there is none."
        )
    if wild := len(target.surrogate.wild):
        yield f"{display.runs(wild)} gave outputs far beyond the readings, and were unused."
