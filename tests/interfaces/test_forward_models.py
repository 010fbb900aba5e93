"""What every forward model must do, whatever emulates the simulator."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import botwin as bt
from botwin.calibration.inference.misfit import Whitener
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.residuals import ReadingResiduals, residuals_of
from botwin.models.supplied import Fitter
from botwin.simulation.runs import record
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.local import LocalSurrogate
from tests.foreign import ensemble, stock
from tests.helpers import sobol

X = np.linspace(0, 1, 7)[:, None]
THETA = np.array([[0.45, 0.5], [0.6, 0.35], [0.3, 0.6]])


def simulate(x, a, b):
    return {"y": np.exp(a * x) + b, "z": 100 * np.sin(2 * b + x) * (1 + a)}


def truth(theta):
    return np.array([np.column_stack([*simulate(X[:, 0], *each).values()]) for each in theta])


@dataclass(frozen=True)
class Form:
    curve: bool
    local: bool = False
    warped: bool = False
    fit: object = None

    def taught(self, count):
        options = {"parameters": {"a": (0, 1), "b": (0, 1)}, "outputs": ["y", "z"]}
        where = {"grid": {"x": X[:, 0]}} if self.curve else {"inputs": {"x": (0, 1)}}
        problem = bt.Problem(None, **where, **options)
        kind = LocalSurrogate if self.local else surrogate_for
        surrogate = kind(problem, fitter=self.fit and Fitter(self.fit))
        surrogate.warped = self.warped
        for row in sobol(count, problem.space.dim).numpy():
            point = problem.space.point(row)
            surrogate.runs.append(record(problem, point, simulate(**{"x": X[:, 0]} | point)))
        if self.local:
            surrogate.focus(THETA[0], X, np.array([1, 100]))
        return surrogate


FORMS = {
    "emulator": Form(curve=False),
    "warped": Form(curve=False, warped=True),
    "components": Form(curve=True),
    "local": Form(curve=True, local=True),
    "a GP of the user's": Form(curve=False, fit=stock),
    "an ensemble of the user's": Form(curve=False, fit=ensemble),
    "an ensemble of components": Form(curve=True, fit=ensemble),
}


@cache
def taught(name, count=30):
    return FORMS[name].taught(count)


@pytest.fixture(params=FORMS)
def name(request):
    return request.param


def error_of(surrogate):
    return abs((surrogate.predict(X, THETA).mean - truth(THETA)) / [1, 100]).max()


def test_it_predicts_with_honest_errors_and_learns_from_more_runs(name):
    found = taught(name).predict(X, THETA)
    assert (found.mean.shape, found.variance.shape) == ((3, 7, 2), (3, 7, 2))
    assert np.median((found.mean - truth(THETA)) ** 2 / found.variance) < 9
    assert error_of(taught(name)) < min(0.1, error_of(taught(name, 8)))


def test_its_jacobian_is_that_of_its_mean(name):
    surrogate, step = taught(name), np.array([0, 1e-3])
    ahead, behind = (surrogate.predict(X, THETA + each).mean for each in (step, -step))
    found = surrogate.predict(X, THETA).jacobian[..., 1]
    np.testing.assert_allclose(found / [1, 100], (ahead - behind) / 2e-3 / [1, 100], atol=2e-3)


def test_all_its_forms_of_the_error_agree(name):
    slices = taught(name).slices(X)
    variance = slices.variance(THETA)
    joint = slices.joint(taught(name).tensor(THETA))
    close = {"rtol": 0.02, "atol": 1e-3 * variance.max()}
    np.testing.assert_allclose((slices.error_factor(THETA) ** 2).sum(2), variance.mean(0), **close)
    np.testing.assert_allclose(slices.typical_variance(THETA), variance.mean(1), **close)
    np.testing.assert_allclose(joint.mean.detach(), slices.mean(THETA), atol=1e-6)
    assert (joint.variance.detach().numpy() <= 1.02 * variance + close["atol"]).all()


def test_its_saved_state_and_its_runs_make_it_again(name):
    surrogate = taught(name)
    again = type(surrogate)(surrogate.problem, fitter=FORMS[name].fit and Fitter(FORMS[name].fit))
    before = surrogate.predict(X, THETA)
    again.restore(surrogate.runs, surrogate.state())
    np.testing.assert_allclose(again.predict(X, THETA).mean, before.mean, rtol=1e-7)


def test_the_cheapest_form_of_its_residuals_scores_as_the_readings_do(name):
    Y = truth(THETA[:1])[0] + np.random.default_rng(0).normal(0, [0.05, 3], (7, 2))
    Y[2, 0] = np.nan
    surrogate, whiten = taught(name), Whitener(ObservationModel(X, Y))
    squares = np.nansum((surrogate.slices(X).mean(THETA) - Y) ** 2, axis=1)
    expected = np.log(squares) @ [6, 7] / 2
    for form in (residuals_of(surrogate, whiten), ReadingResiduals(surrogate.slices(X), whiten)):
        costs = form.misfit.cost(form(THETA))
        np.testing.assert_allclose(costs - costs[0], expected - expected[0], atol=1e-6)
