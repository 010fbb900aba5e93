"""The checks of a finished synthetic likelihood, each of which gives a named warning."""

from collections.abc import Iterator

import numpy as np

from botwin import display
from botwin.calibration.design.settings import ACCEPTABLE
from botwin.calibration.inference.checks import LocalFit, inseparable
from botwin.calibration.synthetic import settings
from botwin.calibration.synthetic.evidence import Evidence
from botwin.calibration.synthetic.rounds import Round, RoundPlanner
from botwin.calibration.synthetic.wave import Wave, fewest_runs
from botwin.data.observations import Observations
from botwin.data.places import row_name
from botwin.errors import (
    BotwinWarning,
    BoundWarning,
    BudgetWarning,
    DataWarning,
    EmulatorWarning,
    MisfitWarning,
)
from botwin.problem.problem import Problem
from botwin.problem.randomness import MEANINGS, SYSTEM
from botwin.problem.ranges import Array, Space

_PRESSED = 0.8  # standard deviations from a bound to the median: a half normal has 1.1
_FAR, _BARE = 2.0, 0.25  # times a first round's spacing, and the share of the ranges that is so far
_MOST, _ENOUGH = 0.75, 10  # the share of the squares in a gross error, among so many readings


def of_design(last: Round) -> Iterator[BotwinWarning]:
    """Yield a warning if more runs could still change the intervals."""
    error = last.wave.likelihood.error()
    if not last.settled:
        yield BudgetWarning(
            "The runs were still closing in on the posterior when they ended, so the intervals "
            "may be too wide, or in the wrong place. Raise the budget, or narrow the ranges."
        )
    elif last.variance_ratio >= settings.OVERCONFIDENT:
        yield EmulatorWarning(
            f"The emulator failed its check: fresh runs scattered {last.variance_ratio**0.5:.1f} "
            "times as far as it had stated, and the intervals are widened for it. Raise the "
            "budget. If that does not help, give summaries that vary smoothly."
        )
    elif error > ACCEPTABLE:
        runs = last.runs * (error / ACCEPTABLE) ** 2
        yield BudgetWarning(
            "The runs are few beside the data, so their own scatter could move the intervals by "
            f"about {error:.2g} standard deviations, and those are widened for it. Raise the "
            f"budget, to {display.runs(int(float(f'{1.5 * runs:.1g}')))} or more."
        )
    elif not last.passed:
        yield BudgetWarning("Too few runs were left to check the emulator. Raise the budget.")


def of_coverage(planner: RoundPlanner) -> Iterator[BotwinWarning]:
    """Yield a warning if much of the ranges is far from any run."""
    share = len(planner.untried(_FAR)) / fewest_runs(planner.surrogate.problem.space.dim)
    if share > _BARE:
        yield BudgetWarning(
            f"At least {share:.0%} of the ranges is far from any run, and the truth may lie there. "
            "Allow more runs, or narrow the ranges."
        )


def of_readings(evidence: Evidence, given: Observations) -> Iterator[BotwinWarning]:
    """Yield a warning for each way in which some of the data could not be used."""
    problem, (lowest, highest) = evidence.problem, evidence.data.limits
    beyond = ((lowest > given.Y) | (highest < given.Y)) & (given.side == 0)
    for j in np.flatnonzero(beyond.any(0)):
        yield DataWarning(
            f"A random system has one limit for all the readings of {problem.outputs[j]!r}, so "
            f"{beyond[:, j].sum()} that lie beyond a limit in other rows count only as being "
            "beyond it. That widens the intervals. If few cells are limits, empty them."
        )
    if problem.summaries is not None and np.isnan(evidence.measured).any():
        yield DataWarning(
            "The function given as summaries returned NaN for the data, and that tells nothing of "
            "the parameters. A gap in a realisation reaches it as NaN, and should be left out."
        )


def gross_error(problem: Problem, given: Observations, mean: Array) -> str:
    """Name a reading that is most of the readings' squared distance from their ``n x m`` means."""
    squares = np.nan_to_num(given.Y - mean) ** 2
    counts = np.isfinite(given.Y).sum(0)
    shares = squares / (squares.sum(0) + 1e-300) * (counts >= _ENOUGH)
    row, j = np.unravel_index(shares.argmax(), shares.shape)
    if shares[row, j] < _MOST:
        return ""
    return f"The reading of {problem.outputs[j]!r} in {row_name(given.labels, int(row))}"


def of_misfit(problem: Problem, wave: Wave, culprit: str = "") -> Iterator[BotwinWarning]:
    """Yield a warning if the runs had to be given noise, to be like the data.

    Args:
        problem: The simulator.
        wave: The last fit.
        culprit: Any `gross_error`.
    """
    if wave.excess.any() and culprit:
        yield MisfitWarning(
            f"{culprit} is unlike any of the simulator's runs, and allowing for it has made the "
            "intervals much wider. If it is a gross error, empty its cell."
        )
    elif wave.excess.any():
        added = {k: each for k, each in zip(problem.outputs, wave.excess, strict=True) if each}
        yield MisfitWarning(
            "The data is unlike the simulator's runs, at any parameters that were tried. The "
            f"intervals allow for that as noise in the readings, of {display.values(added, 2)}. If "
            'the sensors have such noise, give it as noise, with randomness="system". If not, the '
            "simulator lacks something or a range is too narrow, and the estimate may be biased."
        )


def of_shape(evidence: Evidence, wave: Wave) -> Iterator[BotwinWarning]:
    """Yield a warning if the runs are so peaked that a normal density overrates their variance."""
    if wave.likelihood.emulator is None:
        return
    scores = wave.likelihood.scores(evidence.points[wave.emulated], wave.summaries)
    z = (scores - scores.mean(0)) / (scores.std(0) + 1e-300)
    if (np.mean(abs(z) < settings.PEAKED[0], axis=0) > settings.PEAKED[1]).any():
        yield EmulatorWarning(
            "The runs that are like the data are far from Gaussian: most are much alike, and a "
            "few are very different, as when an epidemic dies out. The intervals may be too "
            "narrow. Give more realisations, or summaries that vary smoothly from run to run."
        )


def of_draws(space: Space, theta: Array) -> Iterator[BotwinWarning]:
    """Yield a warning for parameters that ``g x p`` draws press on a bound, or leave unknown."""
    gaps = space.difference(theta, theta[0])
    middle, covariance = np.median(theta, axis=0), np.atleast_2d(np.cov(gaps.T))
    pressed = np.minimum(middle, 1 - middle) < _PRESSED * np.sqrt(covariance.diagonal())
    for i in np.flatnonzero(pressed & ~space.periodic & ~space.believed):
        name, lower = space.free[i], middle[i] < 0.5
        yield BoundWarning(
            f"The posterior of {name!r} is pressed against its {'lower' if lower else 'upper'} "
            f"bound, {space[name].low if lower else space[name].high:.4g}. If values beyond it "
            "are possible, widen the range."
        )
    prior = np.linalg.inv(space.prior_root @ space.prior_root.T)
    values, vectors = np.linalg.eigh(np.linalg.pinv(covariance) - prior)
    information = (vectors * values.clip(0)) @ vectors.T
    yield from inseparable(space, LocalFit(middle, information, space.prior_precision))


def notes(evidence: Evidence, last: Round) -> Iterator[str]:
    """Yield what a summary says of the randomness, and of the check."""
    count, wave = len(evidence.data), last.wave
    realisations = "one realisation" if count == 1 else f"{count} independent realisations"
    yield f"{MEANINGS[SYSTEM]} The data is {realisations} of it."
    if (hurdle := wave.likelihood.hurdle) is not None:
        share = len(wave.emulated) / len(wave.inside)
        yield (
            "The runs are of two distinct kinds, as when an epidemic may die out, and the "
            f"likelihood allows for both. {share:.0%} of those near the estimate are of the kind "
            f"of {'the data' if count == 1 else f'{hurdle.inside} of the realisations'}."
        )
    if last.passed and wave.likelihood.emulator is not None:
        yield (
            f"Checked on {last.fresh} fresh runs, whose errors were {last.variance_ratio**0.5:.1f} "
            "times their stated size. The intervals allow for what error is left, which is about "
            f"{wave.likelihood.error():.2g} standard deviations."
        )
