"""The checks of a finished calibration, each of which gives a named warning."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from botwin import limits
from botwin.calibration.inference.estimate import Estimate
from botwin.data.digits import rounding_steps
from botwin.errors import (
    BotwinWarning,
    BoundWarning,
    BudgetWarning,
    EmulatorWarning,
    IdentifiabilityWarning,
    listing,
)
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import matrix_root
from botwin.simulation.runs import cautions, failures
from botwin.surrogate.domain import Domain
from botwin.surrogate.surrogate import Surrogate

_COARSE = 0.5  # of the noise: a rounding step from which the emulator's error begins to tell
_LATEST = 40  # runs whose outputs are searched for such a step


@dataclass(frozen=True)
class LocalFit:
    """As much of an `Estimate` as it takes to check its parameters."""

    theta: Array
    information: Array
    prior: Array

    @property
    def covariance(self) -> Array:
        """That of ``theta``."""
        return np.linalg.inv(self.information + np.diag(self.prior))


def check_calibration(
    surrogate: Surrogate, fit: Estimate, first_run: int, *, misfit: bool = False
) -> list[BotwinWarning]:
    """Return the warnings that any finished calibration may get. Its runs began at this place."""
    space, found = surrogate.problem.parameters, failures(surrogate.runs[first_run:])
    found += cautions(surrogate.runs)
    if len(surrogate.runs) >= limits.RUNS:
        found.append(
            BudgetWarning(f"The emulator is full, at {limits.RUNS} runs, and no more will be made.")
        )
    return [*found, *on_bounds(space, fit, misfit=misfit), *inseparable(space, fit)]


def on_bounds(
    space: Space, fit: Estimate | LocalFit, *, misfit: bool = False
) -> Iterator[BotwinWarning]:
    """Yield a warning for each parameter that the fit pushes against a bound.

    One that the data hardly narrows may land there by chance, and has a warning of its own. But
    beside a ``misfit`` the bound may be its cause, and what has made the noise seem large.
    """
    values = space.point(fit.theta)
    exempt = space.periodic | ((fit.covariance.diagonal() * fit.prior > 0.25) & (not misfit))
    for name, u, skipped, width in zip(space.free, fit.theta, exempt, space.widths, strict=True):
        if not skipped and min(u, 1 - u) < 1e-4 * width:
            yield BoundWarning(
                f"The estimate of {name!r} is on its {'lower' if u < 0.5 else 'upper'} bound, "
                f"{values[name]:.4g}. If values beyond it are possible, widen the range."
            )


def cross_validation(surrogate: Surrogate) -> Iterator[BotwinWarning]:
    """Yield a warning for each output whose emulator cannot predict its own runs."""
    report = surrogate.diagnose()
    for i, name in enumerate(surrogate.problem.outputs):
        if not report.passed[i]:
            yield EmulatorWarning(
                f"The emulator of {name!r} fails its cross-validation: it predicts "
                f"{max(report.explained[i], 0):.0%} of the variance, with errors "
                f"{report.z_rms[i]:.1f} times their stated size. {surrogate.CURE}"
            )


def coarse_rounding(surrogate: Surrogate, fit: Estimate) -> str:
    """Say which outputs the simulator rounds coarsely beside the noise, if any, and what to do."""
    problem, m = surrogate.problem, len(surrogate.problem.outputs)
    runs = np.array([run.outputs for run in surrogate.successes[-_LATEST:]])
    outputs = runs.reshape(len(runs), m, -1).swapaxes(1, 2).reshape(-1, m)
    varies = (outputs > np.fmin.reduce(outputs)).any(0)  # a constant shows no step
    steps = varies * rounding_steps(outputs)
    warped_steps = problem.warp(outputs + steps) - problem.warp(outputs)  # on the noise's scale
    typical_steps = np.ma.median(np.ma.masked_invalid(warped_steps), axis=0)
    ratios = typical_steps / np.median(fit.scale, axis=0)
    causes = [
        f"The simulator rounds {name!r} to steps of {step:.2g}, which is {ratio:.2g} times its "
        "noise."
        for name, step, ratio in zip(problem.outputs, steps, ratios.filled(0), strict=True)
        if ratio > _COARSE
    ]
    return " ".join([*causes, "More digits would help more than more runs."]) if causes else ""


def unverified(surrogate: Surrogate) -> str:
    """Say what stands in for a check on the simulator."""
    explained = max(min(surrogate.diagnose().explained), 0)
    note = (
        "Not verified on the simulator. In cross-validation the emulator predicts "
        f"{explained:.2%} of the runs' variance."
    )
    if explained < 0.5 and not surrogate.problem.stochastic:
        note += " If the simulator is random, say so with stochastic=True."
    return note


def unsettled(standard_errors: float) -> BotwinWarning:
    """Warn that the budget ran out."""
    return BudgetWarning(
        f"More runs could still move the estimate, by about {standard_errors:.2g} standard errors. "
        "Raise the budget."
    )


def at_failures(space: Space, fit: Estimate, domain: Domain) -> Iterator[BotwinWarning]:
    """Yield a warning if runs fail within two standard errors of the estimate."""
    steps = 2 * np.vstack([root := matrix_root(fit.covariance), -root])
    if (domain.safety(space.confine(fit.theta + steps)) < 0).any():
        yield BoundWarning(
            "The estimate lies at the edge of a region in which the simulator fails, and the "
            "posterior is cut off there. That edge is known only from the runs: if you know the "
            "rule, give it to the Problem as a constraint."
        )


def inseparable(space: Space, fit: Estimate | LocalFit) -> Iterator[BotwinWarning]:
    """Find directions that the data narrows by less than half, or far less than it does others."""
    relative = fit.information / np.sqrt(np.outer(fit.prior, fit.prior))
    alone = relative.diagonal() < 3
    size = np.sqrt(relative.diagonal() + 1)
    values, directions = np.linalg.eigh(relative / np.outer(size, size))
    kept = np.diagonal(fit.covariance) * fit.prior  # the share of the prior's variance that remains
    involved = (directions[:, values < 0.05] ** 2).sum(1) > 0.02
    tangled = ~alone & involved & (kept > (0.01 if values[0] < 1e-3 else 0.1))
    alone &= np.array([space[name].prior is None for name in space.free])
    names = np.array(space.free)
    if alone.any():
        yield IdentifiabilityWarning(
            f"The data says little about {listing(names[alone].tolist())}. "
            "Measure where it has an effect, or hold it fixed."
        )
    if tangled.sum() > 1:
        yield IdentifiabilityWarning(
            f"The data cannot separate {listing(names[tangled].tolist())}: a change in one is "
            "undone by a change in another. Hold one fixed, or measure something that tells them "
            "apart."
        )
