"""The checks of a calibrated fleet, each of which gives a named warning.

A warning that is about some units names them, and goes to their own results too. One about the
whole fleet goes to every unit's.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from botwin import display, errors
from botwin.calibration.inference.observations.checks import contradicted
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.observations.patterns import PatternTest
from botwin.data.places import row_name
from botwin.data.serials import some_of
from botwin.errors import BotwinWarning, listing
from botwin.fleet.inference import settings
from botwin.fleet.inference.sampler import effective_sizes
from botwin.fleet.outcome import Outcome
from botwin.problem.ranges import Array
from botwin.simulation.runs import cautions, failures

_NARROWED = 0.25  # of the prior's variance, under which the readings have told something
_STRIKING = 3.0  # standard deviations, from which one parameter explains an exception
_LEVEL = 0.001  # of the test of a shared parameter
_MATERIAL = 1.5  # its scores' mean square, under which they matter little: Higgins's I² of a third
_LISTED = 5  # gross errors that a warning names


@dataclass(frozen=True)
class Concern:
    """Something that is wrong with some units.

    Attributes:
        units: Their numbers.
        warning: Puts it in words, for any of them.
    """

    units: Array
    warning: Callable[[Array], BotwinWarning]


def concerns(outcome: Outcome) -> list[Concern]:
    """Return what is wrong with any of the units."""
    found = [*_exceptions(outcome), *_noisy(outcome), *_on_bounds(outcome), *_unsure(outcome)]
    return [each for each in found if len(each.units)]


def of_runs(outcome: Outcome) -> Iterator[BotwinWarning]:
    """Yield the warnings about the simulator's runs."""
    made = [run for group in outcome.groups for run in group.surrogate.runs[group.first :]]
    yield from failures(made)
    yield from cautions(made)
    checked = not any(group.target.verification.lacking for group in outcome.groups)
    if outcome.common_error > settings.TOLERATED * settings.AIM:
        yield errors.BudgetWarning(
            "The emulator's error is alike from unit to unit, and could move the population's mean "
            f"or a shared parameter by about {outcome.common_error:.2g} standard errors. Their "
            "intervals are widened for it. Raise the budget."
        )
    elif not checked and outcome.accurate.all():
        yield errors.BudgetWarning(
            "Too few runs were left to verify the emulator on the simulator. Raise the budget."
        )


def of_fleet(outcome: Outcome, rivals: Array) -> Iterator[BotwinWarning]:
    """Yield the warnings about the whole fleet, whose pilot found ``k x p`` other modes."""
    yield from _too_small(outcome)
    yield from _ambiguous(outcome, rivals)
    yield from _undetermined(outcome)
    yield from _not_shared(outcome)
    yield from _of_residuals(outcome)


def _names(outcome: Outcome, units: Array) -> str:
    names: list[Hashable] = [outcome.members[each].name for each in units]
    return some_of(names)


def _exceptions(outcome: Outcome) -> Iterator[Concern]:
    def warning(units: Array) -> BotwinWarning:
        furthest = int(units[outcome.belonging[units].argmin()])
        whose = f". In {outcome.members[furthest].name!r}," if len(units) > 1 else ": its"
        return errors.OutlierWarning(
            f"The rest of the fleet is unlike {_names(outcome, units)}{whose} "
            f"{_oddity(outcome, furthest)}. Such a unit is estimated from its own readings, and "
            "does not count in the population."
        )

    yield Concern(np.flatnonzero(outcome.belonging < 0.5), warning)


def _oddity(outcome: Outcome, unit: int) -> str:
    """Say which parameter sets a unit apart: by its size, or else beside its other parameters."""
    population = outcome.draws.population
    covariance = population.typical_covariance()
    [gaps] = np.median(population.deviations(outcome.draws.theta[:, [unit]]), axis=0)
    scores = gaps / np.sqrt(covariance.diagonal())
    beside = "the mean"
    if abs(scores).max() < _STRIKING and len(scores) > 1:
        precision = np.linalg.inv(covariance)
        scores = precision @ gaps / np.sqrt(precision.diagonal())
        beside = "what goes with its other parameters"
    column = abs(scores).argmax()
    name = population.space.free[population.own[column]]
    side = scores[column] > 0
    size = f"{abs(scores[column]):.1f} standard deviations"
    return f"{name} is {size} {'above' if side else 'below'} {beside}"


def _noisy(outcome: Outcome) -> Iterator[Concern]:
    readings = outcome.readings
    problem = outcome.problem

    def of_level(units: Array) -> BotwinWarning:
        factors = outcome.factors[units]
        output = problem.outputs[factors.max(0).argmax()]
        return errors.NoiseWarning(
            f"The fit misses the readings of {_names(outcome, units)} by far more than the fleet's "
            f"noise: by up to {factors.max():.2g} times, in {output!r}. Their intervals allow for "
            "that. Either a sensor is poor, or the simulator does not describe the unit."
        )

    def of_spikes(units: Array) -> BotwinWarning:
        cells = np.argwhere(outcome.spikes & np.isin(readings.owners, units)[:, None])
        values = problem.unwarp(readings.pooled.Y)
        labels = readings.pooled.labels
        places = [
            f"{row_name(labels, i)} ({problem.outputs[j]} {values[i, j]:g})"
            for i, j in cells[:_LISTED]
        ]
        if len(cells) > _LISTED:
            places.append(f"and {len(cells) - _LISTED} more that a unit's residuals mark")
        return errors.OutlierWarning(
            f"There are gross errors among the readings of {_names(outcome, units)}: "
            f"{', '.join(places)}. They were given little or no weight. A code for a gap can be "
            "declared with no_data."
        )

    yield Concern(np.flatnonzero(outcome.factors.max(1) > settings.NOISY), of_level)
    yield Concern(np.unique(readings.owners[outcome.spikes.any(1)]), of_spikes)


def _on_bounds(outcome: Outcome) -> Iterator[Concern]:
    """Find the estimates that the readings press against a bound."""
    space = outcome.problem.parameters
    modes = np.where(outcome.belonging[:, None] > 0.5, *outcome.modes)
    own = np.isin(range(space.dim), outcome.draws.population.own)
    median = np.median(outcome.theta, axis=0)
    spread = outcome.theta.std(0)
    # A shared parameter has no mode at hand. Against a bound, its median is under a deviation away.
    pressed = np.where(own, np.isin(modes, (0, 1)), np.minimum(median, 1 - median) < spread)
    pressed &= (spread**2 * space.prior_precision < _NARROWED) & ~space.periodic

    def warning(units: Array) -> BotwinWarning:
        names = np.array(space.free)[pressed[units].any(0)].tolist()
        return errors.BoundWarning(
            f"In {_names(outcome, units)}, the estimate of {listing(names)} is at a bound. If "
            "values beyond it are possible, widen the range."
        )

    def of_failures(units: Array) -> BotwinWarning:
        return errors.BoundWarning(
            f"In {_names(outcome, units)}, the estimate lies at the edge of a region in which the "
            "simulator fails, and the truth may be beyond it. That edge is known only from the "
            "runs: if you know the rule, give it to the Problem as a constraint."
        )

    yield Concern(np.flatnonzero(pressed.any(1)), warning)
    yield Concern(np.flatnonzero(outcome.at_failures), of_failures)


def _unsure(outcome: Outcome) -> Iterator[Concern]:
    def of_emulator(units: Array) -> BotwinWarning:
        return errors.BudgetWarning(
            f"The emulator is not accurate enough for {_names(outcome, units)}. Its error could "
            f"move an estimate by up to {outcome.errors[units].max():.2g} standard errors, and the "
            "intervals are widened for it. Raise the budget."
        )

    def of_chains(units: Array) -> BotwinWarning:
        return errors.SamplerWarning(
            f"The draws of {_names(outcome, units)} are worth as few as "
            f"{outcome.sizes[units].min():.0f} independent ones, so the intervals are rough. Hold "
            "fixed a parameter that the readings cannot separate from another."
        )

    yield Concern(np.flatnonzero(~outcome.accurate), of_emulator)
    yield Concern(np.flatnonzero(outcome.sizes < settings.TOO_FEW), of_chains)


def _too_small(outcome: Outcome) -> Iterator[BotwinWarning]:
    count = sum(each.read for each in outcome.members)
    if count < settings.FEWEST_UNITS:
        yield errors.IdentifiabilityWarning(
            f"A fleet of {count} is too small to show a spread, which takes "
            f"{settings.FEWEST_UNITS} units or more. Each unit's estimate stands, but the "
            "population and a new unit's start are little more than the ranges."
        )


def _ambiguous(outcome: Outcome, rivals: Array) -> Iterator[BotwinWarning]:
    """Warn if the pilot's readings are fitted as well from outside the population."""
    space = outcome.problem.parameters
    theta = outcome.theta
    gaps = space.difference(theta, outcome.draws.population.mean[:, None]).reshape(-1, space.dim)
    centre = np.median(outcome.draws.population.mean, axis=0)
    low, high = np.quantile(gaps, [0.01, 0.99], axis=0)
    offsets = space.difference(rivals, centre)
    margin = (high - low) / 2 + 0.02 * space.widths
    beyond = ((offsets < low - margin) | (offsets > high + margin)).any(1)
    if beyond.any() and len(rivals) > 1:
        other = display.values(space.unknowns(space.point(rivals[beyond][0])))
        yield errors.IdentifiabilityWarning(
            f"A typical unit's readings are fitted as well at {other}, far from the population "
            "that was found. The whole fleet may be there instead, which the intervals do not "
            "allow for. Narrow the ranges, or add a constraint, to rule one of the two out."
        )


def _undetermined(outcome: Outcome) -> Iterator[BotwinWarning]:
    population = outcome.draws.population
    space = outcome.problem.parameters
    vague = population.mean.var(0) * space.prior_precision > _NARROWED
    vague &= np.array([space[name].prior is None for name in space.free])
    if sum(each.read for each in outcome.members) < settings.FEWEST_UNITS:
        vague[population.own] = False
    if vague.any():
        yield errors.IdentifiabilityWarning(
            f"The whole fleet's readings say little about "
            f"{listing(np.array(space.free)[vague].tolist())}. Measure where it has an effect of "
            "its own, or hold it fixed."
        )
    size = effective_sizes(population.mean, outcome.chains).min()
    if size < settings.TOO_FEW:
        yield errors.SamplerWarning(
            f"The draws of the population are worth only {size:.0f} independent ones, so its "
            "intervals and those of any shared parameter may be too narrow. Hold fixed a "
            "parameter that the readings cannot separate from another."
        )


def _not_shared(outcome: Outcome) -> Iterator[BotwinWarning]:
    """Warn of a shared parameter on which the units disagree, by Cochran's test of homogeneity."""
    free = outcome.problem.parameters.free
    for i in np.setdiff1d(range(len(free)), outcome.draws.population.own):
        scores = outcome.disagreements[:, i]
        squares = scores[~np.isnan(scores)].clip(-_STRIKING, _STRIKING) ** 2
        threshold = max(chdtri(len(squares), _LEVEL), _MATERIAL * len(squares))
        if len(squares) > 1 and squares.sum() > threshold:
            yield errors.MisfitWarning(
                f"The units disagree about the shared parameter {free[i]!r} by more than their "
                "noise explains, so its interval is too narrow and the others' may be biased. Take "
                "it out of shared."
            )


def _of_residuals(outcome: Outcome) -> Iterator[BotwinWarning]:
    """Warn of a stated noise that is wrong, and of errors that the units have in common."""
    problem = outcome.problem
    pooled = outcome.readings.pooled
    owners = outcome.readings.owners
    for j, found in outcome.findings.items():
        if found.excess != 1:
            yield contradicted(problem.outputs[j], found.excess, adopted=True)
    if problem.dynamics:  # whose units have no inputs in common
        return
    shuffled = np.random.default_rng(0).permutation(len(owners))
    observed = ObservationModel(pooled.X[shuffled], pooled.Y[shuffled])
    alike = PatternTest(observed).alike(np.nan_to_num(outcome.scores[shuffled]).clip(-3, 3))
    if names := [problem.outputs[j] for j, e in outcome.findings.items() if alike[j] and e.legible]:
        yield errors.MisfitWarning(
            f"The fit misses {listing(names)} in the same way from unit to unit, so the simulator "
            "leaves something out. The parameters may all be biased alike, which no number of "
            "units would average away. A unit's residuals show where."
        )
