"""Which problems can have a fleet, and which of their parameters the units share."""

from collections.abc import Collection

import numpy as np

from botwin.errors import SettingError
from botwin.problem.problem import Problem
from botwin.problem.randomness import NUMERICAL
from botwin.problem.ranges import Array, check_free_names


def check_fleet_problem(problem: Problem, *, stated: bool) -> Problem:
    """Return the user's problem, unless it is of a random system. Its noise may be ``stated``."""
    problem = getattr(problem, "source", None) or problem
    if not isinstance(problem, Problem):
        raise SettingError(f"The first argument must be a Problem, not {problem!r}.")
    numerical = problem.randomness == NUMERICAL or (problem.randomness is None and stated)
    if problem.stochastic and not numerical:
        raise SettingError(
            "A fleet cannot be of random systems. To compare the readings with the simulator's "
            'mean, give the problem randomness="numerical". Otherwise calibrate each unit alone.'
        )
    return problem


def own_parameters(problem: Problem, shared: str | Collection[str] | None) -> Array:
    """Return the indices of the free parameters that are not ``shared``."""
    space = problem.parameters
    names = check_free_names("shared", space, () if shared is None else shared)
    if len(names) == space.dim:
        raise SettingError(
            "shared names every free parameter, so the units are all alike. Use calibrate on all "
            "their rows together."
        )
    return np.flatnonzero(~np.isin(space.free, names))
