"""What the planner must do for any target, and the paper's planner as far as it applies."""

from dataclasses import replace

import numpy as np
import pytest

import botwin as bt
from botwin.acquisition import EmulatorVariance
from botwin.calibration.design.planner import Planner
from botwin.calibration.design.verification import Verification
from botwin.simulation.runs import record
from botwin.twin.forward.following import NextSteps
from tests.foreign import ensemble
from tests.helpers import bend, lenient, unit_problem

pytestmark = lenient
X = np.linspace(0, 1, 15)
DATA = {"x": X, "y": bend(X, 0.6) + 0.03 * np.random.default_rng(0).standard_normal(len(X))}
POINTS = unit_problem(bend, constraint=lambda theta: theta < 0.9)
CURVE = bt.Problem(
    lambda theta: bend(X, theta),
    parameters={"theta": (0, 1)},
    grid={"x": X},
    constraint=lambda theta: theta < 0.9,
)


def of_a_calibration(problem, **options):
    return bt.Calibration(problem, DATA, budget=40, seed=0, **options)._planner


def of_a_twin(problem):
    """Return that of a twin whose parameter has moved to where it has few runs."""
    twin = bt.Twin(problem, budget=6, initial=4, seed=0)
    twin.update(DATA)
    loop, context = twin._procedure._loop, twin._context
    moved = replace(loop.posterior, theta=0 * loop.posterior.theta + 0.05)
    moved = replace(moved, means=np.tile([0.05, 0], (len(moved.means), 1)))
    target = NextSteps(context.surrogate, loop.tracker, moved, Verification(0))
    options = replace(context.options, budget=40)
    return Planner(context.surrogate, target, options, seen=len(context.surrogate.runs))


FORMS = {
    "single readings": lambda: of_a_calibration(POINTS),
    "descents": lambda: of_a_calibration(CURVE),
    "a named criterion": lambda: of_a_calibration(CURVE, criterion="eivar"),
    "the user's criterion": lambda: of_a_calibration(
        POINTS, criterion=lambda state: EmulatorVariance(state.model)
    ),
    "the user's model": lambda: of_a_calibration(CURVE, model=ensemble),
    "a twin's next steps": lambda: of_a_twin(POINTS),
    "paper": lambda: of_a_calibration(POINTS, method="paper"),
}


def run(planner, points):
    problem = planner.surrogate.problem
    planner.surrogate.runs += [record(problem, e, problem.simulator(**e)) for e in points]


def proposals(planner, rounds):
    """Ask for two points, and then for two more while those are running."""
    found = []
    for _ in range(rounds):
        first = planner.propose(2, [])
        second = planner.propose(2, first)
        assert {len(first), len(second)} <= {1, 2}
        run(planner, [*second, *first])
        found += [*first, *second]
    return found


@pytest.mark.parametrize("name", FORMS)
def test_its_points_are_valid_new_and_the_same_for_the_same_seed(name):
    points = proposals(FORMS[name](), 4)
    assert all(0 <= each["theta"] < 0.9 for each in points)
    assert len({tuple(each.values()) for each in points}) == len(points)
    assert points == proposals(FORMS[name](), 4)


@pytest.mark.parametrize("name", [each for each in FORMS if each != "paper"])
def test_it_stops_when_the_error_is_small_and_any_check_is_complete(name):
    planner = FORMS[name]()
    assert not planner.satisfied()
    while not planner.satisfied():
        assert len(planner.surrogate.runs) < planner.limit
        run(planner, planner.propose(1, []))
    assert planner.target.error() <= 1
    assert planner.target.verification.trials
    assert not planner.target.verification.lacking


def test_a_failed_check_sends_it_back_to_work():
    planner = FORMS["descents"]()
    while not planner.satisfied():
        run(planner, planner.propose(1, []))
    near = {"theta": planner.target.modes[0].theta[0] + 1e-3}
    planner.surrogate.runs.append(record(CURVE, near, bend(X, near["theta"]) + 0.03))
    assert not planner.satisfied()
