"""Choosing runs by a criterion: its reference points, its candidates, and its maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from botwin.acquisition import CalibrationIMSE
from botwin.calibration.design import references, space_filling
from botwin.calibration.design.criteria import CRITERIA, DesignState, imse
from botwin.calibration.design.options import DesignOptions
from botwin.calibration.inference.covariances import reading_covariances
from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.problem.ranges import Array
from botwin.sampling.points import made_valid, shifted_sobol
from botwin.surrogate.domain import Domain
from botwin.surrogate.feasibility import Feasibility
from botwin.surrogate.local import LocalSurrogate, Patch
from botwin.surrogate.maximise import maximise
from botwin.surrogate.surrogate import Surrogate

_REPLICATE_BONUS = 0.005  # nats that a stochastic run may give up to repeat an earlier point


@dataclass(frozen=True)
class Focus:
    """Where the emulator is to be made more accurate.

    Attributes:
        observed: The readings.
        fit: Returns the fit to them, which only some criteria need.
        draws: ``r x p`` parameters at which the emulator matters now.
        all_draws: Those of the whole target, of which these may be one mode's.
        estimate: Returns the best ``p`` parameters that are surely valid.
        X_ref: The inputs at which it matters, if they are not the criterion's usual ones.
        shift: The ``p x p`` covariance that its error gives the estimate, if that was measured.
        unsettled: Whether that error is still what matters most.
        paired: Whether every run must be one of the readings' inputs at one of the draws.
        aligned: Whether each of the draws matters at its own row of ``X_ref``, and not at all.
    """

    observed: ObservationModel
    fit: Callable[[], Estimate]
    draws: Array
    all_draws: Array
    estimate: Callable[[], Array]
    X_ref: Array | None = None
    shift: Array | None = None
    unsettled: bool = False
    paired: bool = False
    aligned: bool = False


def by_criterion(
    surrogate: Surrogate,
    options: DesignOptions,
    focus: Focus,
    count: int,
    running: Array,
    rng: np.random.Generator,
) -> Array:
    """Return ``count`` points of the cube, given the ``k x d`` that are still running.

    The default criterion is EIVAR until the estimate is safe, and then IMSE. Its EIVAR keeps to the
    measured inputs, where a run's worth does not rest on the emulator's guess between them. A local
    emulator is of use only among the draws, so there it is IMSE, with those as the candidates.
    """
    criterion, X = options.criterion, focus.observed.X
    if focus.paired or isinstance(surrogate, LocalSurrogate):
        return most_informative(surrogate, focus, focus.draws, count, running)
    if unsettled := criterion.name == "auto" and focus.unsettled:
        criterion = CRITERIA["eivar"]
    if criterion.factory is None:
        asked = len(surrogate.runs) + len(running)
        return space_filling.fixed_design(surrogate, options, X, asked)[:count]

    fit, space = focus.fit(), surrogate.problem.parameters
    X_ref = criterion.inputs(X) if focus.X_ref is None else focus.X_ref
    if focus.X_ref is None and criterion.inputs is references.likely_inputs:
        influential = references.influential_inputs(focus.observed, fit, len(X_ref) // 2, rng)
        X_ref = np.vstack([X_ref[::2], influential])
    log_weights = np.zeros(references.COUNT)
    if focus.aligned:
        theta_ref = focus.draws
    elif criterion.parameters == "estimate":
        theta_ref = np.resize(rng.permutation(focus.draws), (references.COUNT, space.dim))
    elif criterion.parameters == "posterior" and focus.shift is not None:
        theta_ref, log_weights = references.uncertain_parameters(
            surrogate, focus.observed, fit, focus.shift, rng
        )
    else:
        theta_ref = shifted_sobol(references.COUNT, X.shape[1] + space.dim, rng)[:, -space.dim :]

    candidates, bonus = _candidates(surrogate, X, X_ref, theta_ref, rng)
    # IMSE is smooth, and in so few columns the candidates are dense enough.
    polish = criterion.factory is not imse or surrogate.problem.space.dim > 2
    if unsettled and (q := candidates.shape[1] - space.dim) and not options.lasting:
        measured = references.field_inputs(X)
        nearest = ((candidates[:, None, :q] - measured) ** 2).sum(-1).argmin(1)
        candidates[:, :q], polish = measured[nearest], False
    return maximise(
        criterion.factory(_state(surrogate, focus.observed, fit, X_ref, theta_ref, log_weights)),
        surrogate.tensor(candidates),
        count,
        surrogate.tensor(running),
        _worth_running(surrogate),
        bonus=surrogate.tensor(bonus),
        polish=polish,
    )


def most_informative(
    surrogate: Surrogate, focus: Focus, theta: Array, count: int, running: Array
) -> Array:
    """Return the runs, among ``g x p`` parameters, that would teach most about the readings there.

    Their inputs are measured ones. There may be fewer than ``count``, if there are few to choose.
    """
    if surrogate.problem.space.dim == theta.shape[1] and len(theta) <= count:
        return theta
    if isinstance(surrogate, LocalSurrogate):
        patch = surrogate.patch_at(focus.draws[0])
        return most_informative_for(patch, Domain(surrogate), theta, count, running)
    X = references.field_inputs(focus.observed.X)
    theta = np.resize(theta, (len(X), theta.shape[1]))
    state = _state(surrogate, focus.observed, focus.fit(), X, theta, np.zeros(len(X)))
    candidates = np.unique(surrogate.points(X, theta), axis=0)
    tensor, count = surrogate.tensor, min(count, len(candidates))
    return maximise(imse(state), tensor(candidates), count, tensor(running), polish=False)


def most_informative_for(
    patch: Patch, domain: Domain, theta: Array, count: int, running: Array
) -> Array:
    """Do `most_informative` for one patch of a local emulator."""
    theta = np.unique(theta, axis=0)
    X = patch.points(theta)
    offsets = maximise(
        CalibrationIMSE(patch.model, X, X[:, :0]),
        X,
        min(count, len(X)),
        patch.points(running),
        lambda offsets: domain.surely_allows(patch.parameters(offsets)),
        polish=False,
    )
    # Mapped back, a point on the edge of a constraint could cross it by rounding.
    return theta[abs(patch.offsets(theta) - offsets[:, None]).sum(-1).argmin(1)]


def _worth_running(surrogate: Surrogate) -> Callable[[Array], Array]:
    """Return the test of points that keeps them away from where runs have failed."""
    domain, p = Domain(surrogate), surrogate.problem.parameters.dim
    if domain.has_region:
        return lambda points: domain.surely_allows(points[:, -p:])
    return Feasibility(surrogate)


def _state(
    surrogate: Surrogate,
    observed: ObservationModel,
    fit: Estimate,
    X_ref: Array,
    theta_ref: Array,
    log_weights: Array,
) -> DesignState:
    tensor, (offset, loadings) = surrogate.tensor, surrogate.linear_map(observed.X)
    return DesignState(
        model=surrogate.emulator,
        theta=tensor(fit.theta),
        X_ref=tensor(X_ref),
        theta_ref=tensor(theta_ref),
        log_prior=tensor(surrogate.problem.parameters.log_prior(theta_ref)),
        log_weights=tensor(log_weights),
        field_X=tensor(observed.X),
        field_Y=tensor(observed.Y) - offset,
        noise=tensor(np.mean(fit.scale**2, axis=0)),
        covariance=reading_covariances(surrogate, observed, fit),
        discrepancy_kernel=None if fit.discrepancy is None else fit.discrepancy.kernel,
        loadings=loadings,
        loadings_ref=surrogate.linear_map(X_ref)[1],
    )


def _candidates(
    surrogate: Surrogate, X: Array, X_ref: Array, theta_ref: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Mix the field's inputs ``X`` and the reference ones, points near those, and the whole cube.

    Returns:
        The candidates, and a bonus on each one's score.
    """
    problem, space = surrogate.problem, surrogate.problem.space
    inputs = np.vstack([X_ref, rng.permutation(references.field_inputs(X))])
    paired = surrogate.points(inputs, np.resize(theta_ref, (len(inputs), theta_ref.shape[1])))
    sides = np.ptp(surrogate.box, axis=0)
    reach = 10 ** rng.uniform(-2.5, -0.5, (len(paired), 1))
    near = paired + reach * sides * rng.standard_normal(paired.shape)
    everywhere = surrogate.box[0] + sides * shifted_sobol(128, space.dim, rng)
    fresh = np.vstack([paired, space.confine(near), everywhere])
    if problem.curve:  # scoring costs more, and there are fewer columns to cover
        fresh = fresh[::3]
    fresh = np.unique(made_valid(space, fresh, rng), axis=0)
    again = surrogate.cube([run.point for run in surrogate.successes if problem.stochastic])
    bonus = np.repeat([0.0, _REPLICATE_BONUS], [len(fresh), len(again)])
    return np.vstack([fresh, again]), bonus
