"""From a finished design to a result, by way of the form in which it is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from botwin import errors
from botwin.calibration.design.conclusion import Conclusion
from botwin.calibration.design.settings import ACCEPTABLE
from botwin.calibration.inference.checks import check_calibration
from botwin.calibration.inference.density import Widening
from botwin.calibration.inference.discrepancy import with_discrepancy
from botwin.calibration.inference.estimate import Estimate, estimate
from botwin.calibration.inference.likelihood import Likelihood
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.multistart import local_optima
from botwin.calibration.inference.observations.checks import check_residuals, describe
from botwin.calibration.inference.observations.kinds import check_kinds, check_turns
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.posterior import Posterior
from botwin.calibration.inference.residuals import residuals_of
from botwin.calibration.measurements import ASSUMED_NOISE, saved_rows
from botwin.calibration.result import CalibrationResult, posterior_of
from botwin.calibration.saved import fit_from, fit_record, measurements_from, measurements_record
from botwin.calibration.synthetic.conclusion import RandomConclusion
from botwin.calibration.synthetic.posterior import RandomPosterior
from botwin.calibration.synthetic.predictions import Sensing
from botwin.calibration.synthetic.sampling import SyntheticDensity
from botwin.calibration.synthetic.saved import likelihood_from
from botwin.data.declared import Declared
from botwin.data.observations import Observations
from botwin.models.supplied import Fitter
from botwin.models.threads import serial_blas
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.simulation.runs import Run, runs_table
from botwin.storage.records import bearings_from, bearings_record, pack, restoring, unpack
from botwin.surrogate.compression import expand
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.domain import Domain
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate

_INTERPOLATING = 0.7  # the discrepancy's variance at the readings, over the noise's
_READ_WITHOUT = (
    "It was made with a model of your own, which was not given now. These intervals and any "
    "predictions come from botwin's emulator of the same runs."
)


def conclude(
    surrogate: Surrogate,
    conclusion: Conclusion,
    *,
    seed: int,
    first_run: int,
    rows: Observations,
    missing: int,
    declared: Declared,
    earlier: Sequence[errors.BotwinWarning] = (),
) -> dict[str, Any]:
    """Return all that a result is made of, as plain values, with any ``earlier`` warnings."""
    problem, fit, learner = surrogate.problem, conclusion.fit, conclusion.noise
    observed = learner.observed
    noise = observed.typical(fit.residuals, fit.scale)
    with serial_blas():
        findings = learner.findings(surrogate, fit, conclusion.widening.variance)
    given = learner.given
    fitted = expand(surrogate.mean(given.X, fit.theta), surrogate.band)
    found = [
        *earlier,
        *check_kinds(problem, given.X, given.Y, fitted, given.counted),
        *check_turns(problem, given.X, given.Y, fitted),
        *check_residuals(problem, learner, findings, fit, rows.labels),
    ]
    misfit = any(isinstance(each, errors.MisfitWarning) for each in found)
    found += [*check_calibration(surrogate, fit, first_run, misfit=misfit), *conclusion.warnings]
    if (assumed := np.broadcast_to(observed.least_noise, noise.shape) > 0).any():
        noise, names = np.where(assumed, np.nan, noise), np.array(problem.outputs)[assumed].tolist()
        found.append(
            errors.IdentifiabilityWarning(
                f"There are no more readings than parameters for {errors.listing(names)}, so the "
                f"noise cannot be learned. It was taken as at least {ASSUMED_NOISE:.0%} of the "
                "readings, and the answer depends on that. Give it with the setting noise."
            )
        )
    elif not observed.stated.all() and observed.seen.sum() <= problem.parameters.dim:
        # The fit is exact whatever the noise, so its prior is set by the outputs' own spread.
        scale = np.where(observed.stated, fit.scale, 0.01 * surrogate.slices(observed.X).spread)
        fit = replace(fit, scale=scale, discrepancy=None)
        noise = np.where(observed.stated, noise, np.nan)
        found.append(
            errors.IdentifiabilityWarning(
                "There are no more readings than parameters, so the noise cannot be learned and "
                "the intervals mean little. Give it with the setting noise."
            )
        )
    elif fit.discrepancy is not None:
        free = np.mean(fit.discrepancy.variance(observed.X) / fit.scale**2, axis=0) > _INTERPOLATING
        if names := np.array(problem.outputs)[free & ~observed.stated].tolist():
            found.append(
                errors.IdentifiabilityWarning(
                    f"The discrepancy of {errors.listing(names)} follows every reading, so its "
                    "noise is likely understated. Give the setting noise, or repeat some "
                    "measurements."
                )
            )
    outliers = np.column_stack([each.outliers for each in findings])
    own = {
        "least_squares": _least_squares(surrogate, conclusion),
        "converged": bool(conclusion.converged),
        "verified": bool(conclusion.verified),
        "widening": pack("widening", conclusion.widening),
        "notes": [*describe(problem, observed), *conclusion.notes],
        "rows": saved_rows(rows, outliers),
        "missing": missing,
        "random": None,
    }
    parts = surrogate, observed, fit, noise, found
    return own | _shared(*parts, runs=len(surrogate.runs), seed=seed, declared=declared)


def conclude_random(
    conclusion: RandomConclusion,
    *,
    runs: int,
    seed: int,
    rows: Observations,
    missing: int,
    declared: Declared,
    earlier: Sequence[errors.BotwinWarning] = (),
) -> dict[str, Any]:
    """Do `conclude` for a random system, after so many ``runs``."""
    own = {
        "least_squares": None,
        "converged": conclusion.converged,
        "verified": conclusion.converged,
        "widening": None,
        "notes": conclusion.notes,
        "rows": saved_rows(rows, np.zeros(rows.Y.shape, dtype=bool)),
        "missing": missing,
        "random": conclusion.record,
    }
    parts = conclusion.surrogate, conclusion.observed, conclusion.fit, conclusion.noise
    found = [*earlier, *conclusion.warnings]
    return own | _shared(*parts, found, runs=runs, seed=seed, declared=declared)


def _shared(
    surrogate: Surrogate,
    observed: ObservationModel,
    fit: Estimate,
    noise: Array,
    warnings: Sequence[errors.BotwinWarning],
    *,
    runs: int,
    seed: int,
    declared: Declared,
) -> dict[str, Any]:
    """Return the part of a record that is the same for every kind of calibration."""
    problem = surrogate.problem
    virtual = np.array(problem.outputs)[observed.virtual].tolist()
    of_sensors = {k: v for k, v in declared.noise.items() if not isinstance(v, str)}
    by_output = dict(zip(problem.outputs, noise.tolist(), strict=True))
    by_output |= {name: of_sensors.get(name, np.nan) for name in virtual}
    return {
        "version": problem.version,
        "forcing": problem.forcing and pack("forcing", problem.forcing),
        "bearings": bearings_record(problem.bearings),
        "runs": runs,
        "seed": seed,
        "estimate": problem.parameters.point(fit.theta),
        "noise": by_output,
        "noise_columns": {k: v for k, v in declared.noise.items() if isinstance(v, str)},
        "limits": declared.settings()["detection_limits"],
        "engine": surrogate.engine,
        "warnings": [[type(each).__name__, str(each)] for each in warnings],
        "emulator": surrogate.state(),
        "measurements": measurements_record(observed),
        "fit": fit_record(fit),
    }


@serial_blas()
def _least_squares(surrogate: Surrogate, conclusion: Conclusion) -> dict[str, float] | None:
    """Return the estimate under plain noise, if that is over a standard error from the other."""
    noise, fit, space = conclusion.noise, conclusion.fit, surrogate.problem.parameters
    if not noise.departs or fit.discrepancy is not None:
        return None
    plain = Likelihood.of(residuals_of(surrogate, Whitener(noise.given)), space)
    starts = [fit.theta, *noise.plain_fits]
    theta = local_optima(plain, starts, 0, Domain(surrogate).surely_allows, cautious=True)[0]
    errors = np.minimum(np.linalg.norm(plain.root(theta), axis=1), fit.covariance.diagonal() ** 0.5)
    moved = (abs(space.difference(theta, fit.theta)) > errors).any()
    return space.point(theta) if moved else None


@restoring()
def restore_result(
    problem: Problem,
    runs: Sequence[Run],
    saved: Mapping[str, Any],
    device: torch.device | None = None,
    fitter: Fitter | None = None,
) -> CalibrationResult:
    """Build a result from what `conclude` returned and the runs that it was of.

    One that was made with the user's model is read with botwin's own, if there is no ``fitter``.
    """
    saved = unpack("calibration", saved)
    if problem.angles:
        problem = problem.facing(bearings_from(saved["bearings"]))
    widening = saved["widening"] and Widening(**unpack("widening", saved["widening"]))
    if saved["engine"] != "model":
        fitter = None
    elif fitter is None:
        widening = replace(widening, variance=1.0)
        saved["notes"] = [*saved["notes"], _READ_WITHOUT]
    else:
        fitter.seed = saved["seed"]
    kind = LocalSurrogate if saved["engine"] == "local" else surrogate_for
    surrogate = kind(problem, device=device, fitter=fitter)
    random = saved["random"] and unpack("random system", saved["random"])
    surrogate.restore([runs[i] for i in random["used"]] if random else runs, saved["emulator"])
    observed, fit = (
        measurements_from(saved["measurements"]),
        fit_from(saved["fit"], surrogate.tensor),
    )
    posterior = Posterior(surrogate, observed, fit, saved["seed"], widening)
    if random:
        posterior = _random_posterior(posterior, random, runs, saved["seed"])
    return CalibrationResult(
        estimate=dict(saved["estimate"]),
        noise=dict(saved["noise"]),
        converged=saved["converged"],
        missing=saved["missing"],
        runs=runs_table(problem, runs),
        diagnostics=surrogate.diagnose(),
        warnings=tuple(getattr(errors, kind)(text) for kind, text in saved["warnings"]),
        _posterior=posterior,
        least_squares=saved["least_squares"],
        verified=saved["verified"],
        _notes=tuple(saved["notes"]),
        _rows=saved["rows"],
        _declared=_declared(problem, saved, observed),
    )


def _random_posterior(
    plain: Posterior, saved: Mapping[str, Any], runs: Sequence[Run], seed: int
) -> RandomPosterior:
    """Put the saved synthetic likelihood in the place of a posterior's own."""
    surrogate, every = plain.surrogate, Surrogate(plain.surrogate.problem)
    every.runs = list(runs)
    space = surrogate.problem.parameters
    likelihood = likelihood_from(saved["likelihood"], space, surrogate.tensor)
    density = SyntheticDensity(likelihood, Domain(every))
    sensing = Sensing(**unpack("sensing", saved["sensing"]))
    return RandomPosterior(surrogate, plain.observed, plain.fit, seed, density, sensing)


def _declared(problem: Problem, saved: Mapping[str, Any], observed: ObservationModel) -> Declared:
    """Return what is known of new readings: their limits, and the noise that is not the fit's."""
    noise = dict.fromkeys(problem.outputs, np.nan) | saved["noise_columns"]
    for name, virtual in zip(problem.outputs, observed.virtual, strict=True):
        if virtual and name not in saved["noise_columns"]:
            noise[name] = saved["noise"][name]
    return replace(Declared.of(problem, None, None, saved["limits"]), noise=noise)


@restoring()
def still_answers(
    result: CalibrationResult, observed: ObservationModel, *, discrepancy: bool
) -> bool:
    """Say whether a saved result is that of these measurements, this noise and these priors."""
    posterior, space = posterior_of(result), result.problem.parameters
    old, fit = posterior.observed, posterior.fit
    same = (
        _alike(old.X, observed.X)
        and _alike(old.Y, observed.Y)
        and np.array_equal(old.stated, observed.stated)
        and not np.any(observed.side)
        and _alike(old.shape, observed.shape)
        and (fit.discrepancy is not None) == discrepancy
        and np.allclose(fit.prior, space.prior_precision, rtol=0.01)
        and space.allows(fit.theta[None])[0]
    )
    if not same or not space.has_prior:
        return bool(same)
    surrogate = posterior.surrogate
    now = estimate(surrogate.slices(old.X), old, space, starts=[fit.theta], searches=0)
    if discrepancy:
        now = with_discrepancy(surrogate, old, now, like=fit.discrepancy)
    gap = space.difference(now.theta, fit.theta)
    return bool(gap @ np.linalg.solve(fit.covariance, gap) < ACCEPTABLE**2)


def _alike(old: Array | float, new: Array | float) -> bool:
    """Compare all but the last bits, in which one processor's logarithms differ from another's."""
    return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-14, 0, equal_nan=True)
