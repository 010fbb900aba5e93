"""The checks of a fit's residuals, each of which gives a named warning, and the noise in words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.learning import NoiseLearner
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.patterns import PatternTest
from botwin.data.places import row_name
from botwin.errors import BotwinWarning, MisfitWarning, NoiseWarning, OutlierWarning, listing
from botwin.noise import settings
from botwin.noise.counts import Counts
from botwin.noise.growth import SIZE, VALUE
from botwin.noise.model import Noise
from botwin.noise.selection import Finding
from botwin.noise.series import ROWS, dependence
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

_LISTED = 10  # outliers that a warning names
_LEFT_OVER = 4.5, 0.3  # standard errors and correlation, between the means of blocks of innovations


def check_residuals(
    problem: Problem,
    learner: NoiseLearner,
    findings: Sequence[Finding],
    fit: Estimate,
    labels: pd.Index,
) -> Iterator[BotwinWarning]:
    """Yield a warning for each way in which the residuals are not those of plain noise."""
    given, adopted, misfits = learner.given, learner.choosing, []
    readings, alike = problem.unwarp(given.Y), _left_over(learner, findings, fit)
    for j, (name, found) in enumerate(zip(problem.outputs, findings, strict=True)):
        if found.outliers.any():
            yield _outliers(name, found, readings[:, j], labels, adopted=adopted)
        if found.excess != 1:
            yield contradicted(name, found.excess, adopted=adopted)
        yield from pile_up(name, readings[:, j], found.piled)
        sure = [key for key, margin in found.support.items() if margin > settings.SURE]
        if found.fit.level < settings.VISIBLE * found.fit.regression.least:
            alike[j] = False
        elif alike[j] or ("correlation" in sure and _strong(found.fit.noise)):
            misfits.append(name)
        elif sure and not adopted:
            yield NoiseWarning(
                f"The noise of {name!r} was taken as independent and Gaussian, but it "
                f"{_features(problem, found.fit.noise)}. The intervals may be wrong: use "
                'noise_model="auto".'
            )
    if misfits:
        allowed = adopted and not alike.any()
        yield MisfitWarning(
            f"The best fit that was found misses {listing(misfits)} in a pattern. Either the noise "
            "is strongly correlated, which the intervals "
            + ("allow for" if allowed else "are too narrow for")
            + "; or a better fit lies elsewhere, which a start or a larger budget may find; or the "
            "simulator cannot match the data, and the parameters may be biased. discrepancy=True "
            "would then improve the predictions and widen the intervals, but cannot remove "
            "that bias."
        )


def describe(problem: Problem, observed: ObservationModel) -> list[str]:
    """Say which noise model was used, in a sentence for each kind."""
    kinds: dict[str, list[str]] = {}
    for j in np.flatnonzero(~observed.virtual):
        name = problem.outputs[j]
        words = observed.noises and _features(problem, observed.noises[j])
        kinds.setdefault(words or "is independent and Gaussian", []).append(name)
    notes = [f"As modelled, the noise of {listing(v)} {k}." for k, v in kinds.items()]
    censored = int(np.count_nonzero(observed.side))
    return notes + [f"{censored} of the readings were only known to be beyond a limit."] * bool(
        censored
    )


def _features(problem: Problem, noise: Noise) -> str:
    if isinstance(noise, Counts):
        return _of_counts(noise)
    words, inputs = [], [repr(name) for name in problem.inputs.free]
    if noise.axis is not None:
        along = "the rows" if noise.axis.along == ROWS else inputs[noise.axis.along]
        alike = noise.correlation(noise.point)[0].item()
        words.append(f"is correlated along {along}, at {min(alike, 0.99):.2f} between neighbours")
    if noise.growth is not None:
        ratio, driver = noise.values["ratio"], noise.growth.driver
        with_ = "the output" if driver in (SIZE, VALUE) else inputs[driver]
        words.append(
            f"{'grows' if ratio > 0 else 'shrinks'} {math.exp(abs(ratio)):.1f}-fold with {with_}"
        )
    if "tail" in noise.values:
        words.append(
            f"has heavy tails, like a t with {1 / noise.values['tail']:.1f} degrees of freedom"
        )
    return ", and ".join(words)


def _of_counts(noise: Counts) -> str:
    if "dispersion" not in noise.values:
        return "is that of Poisson counts"
    dispersion = math.exp(noise.values["dispersion"])
    ratio = 1 + dispersion * noise.readings[noise.rows].mean()
    return (
        f"is that of overdispersed counts: negative binomial, with a variance of mean + "
        f"{dispersion:.2g} mean², which is {ratio:.1f} times a Poisson's at the average count"
    )


def _strong(noise: Noise) -> bool:
    """Say whether a smooth error of the simulator's would look just like this correlation."""
    alike, length = noise.correlation(noise.point)[0].item(), math.exp(noise.values["length"])
    lengths = noise.extents.sum() / (2 * length)
    return alike > settings.STRONG or lengths < settings.FEW_LENGTHS


def _left_over(learner: NoiseLearner, findings: Sequence[Finding], fit: Estimate) -> Array:
    """Return the mask of the outputs with a pattern that the model in use has not taken out."""
    observed = learner.observed
    if fit.discrepancy is not None:
        return np.zeros(len(findings), dtype=bool)
    z = observed.whiten(fit.residuals / fit.scale)
    verdicts = PatternTest(observed).alike(z)
    for j, seen in enumerate(observed.seen.T):
        for axis in learner.axes[j]:
            ordered = z[axis.arranged(np.flatnonzero(seen))[0], j].clip(-3, 3)
            verdicts[j] |= np.greater(dependence(ordered), _LEFT_OVER).all()
    return verdicts & [each.legible for each in findings]


def _outliers(
    name: str, found: Finding, readings: Array, labels: pd.Index, *, adopted: bool
) -> BotwinWarning:
    rows = np.flatnonzero(found.outliers)
    worst = rows[np.argsort(-abs(found.fit.residuals[rows]), kind="stable")[:_LISTED]]
    places = ", ".join(f"{row_name(labels, int(i))} ({readings[i]:g})" for i in worst)
    places += f", and {len(rows) - _LISTED} more that result.residuals marks" * (
        len(rows) > _LISTED
    )
    if isinstance(found.fit.noise, Counts):
        done = "counted in full, and may spoil the estimate"
    elif not adopted:
        done = 'counted in full and may spoil the estimate, unless noise_model="auto"'
    else:
        done = "given little weight" if found.fit.noise.used[rows].any() else "left out"
    count = "a gross outlier" if len(rows) == 1 else f"{len(rows)} gross outliers"
    return OutlierWarning(
        f"{name!r} has {count}: {places}. {'It was' if len(rows) == 1 else 'They were'} {done}. A "
        "code for a gap can be declared with no_data. If the data is right, the fit misses "
        "something there."
    )


def contradicted(name: str, excess: float, *, adopted: bool) -> BotwinWarning:
    """Warn that the residuals are some times their stated size."""
    if excess < 1:
        done = "The stated one was used, so the intervals may be too wide"
    elif adopted:
        done = "The larger was used, since the intervals would be too narrow"
    else:
        done = "The stated one was used, so the intervals are too narrow"
    cause = "the data is not measured" if excess < 1 else "the fit is a poor one"
    return NoiseWarning(
        f"The fit contradicts the stated noise of {name!r}: the residuals are {excess:.3g} times "
        f"its size (a reduced χ² of {excess**2:.3g}). {done}. Either the setting noise is wrong, "
        f"perhaps in its unit or by being a variance, or {cause}."
    )


def pile_up(name: str, readings: Array, rows: Sequence[int]) -> Iterator[BotwinWarning]:
    """Warn of any rows whose readings are piled at one value, unless they are counts of zero."""
    if (
        len(rows)
        and not np.nanmax(abs(readings - readings.round())) + abs(readings[rows[0]]) < 1e-6
    ):
        value = f"{readings[rows[0]]:g}"
        yield NoiseWarning(
            f"{len(rows)} readings of {name!r} are exactly {value}, which the noise does not "
            "explain, and the estimate may be biased. If that is a limit, write them as "
            f"<{value} or >{value}, or give detection_limits. If it is a code, give no_data."
        )
