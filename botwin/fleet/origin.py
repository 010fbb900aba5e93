"""What a calibrated fleet hands to the twin of one of its units."""

import numpy as np

from botwin.calibration.design.settings import RECORD
from botwin.filtering.model import Start
from botwin.fleet.outcome import Outcome
from botwin.problem.identity import identity
from botwin.problem.problem import Problem
from botwin.twin.origin import Origin, population_record


def twin_origin(fleet: Outcome, problem: Problem) -> Origin:
    """Return the population's predictive moments, and the runs if they are of the twin's problem.

    The covariance is that between the units, plus the doubt about their mean.
    """
    population = fleet.draws.population
    centre = np.median(population.mean, axis=0)
    covariance = np.atleast_2d(np.cov(population.mean.T))
    covariance[np.ix_(population.own, population.own)] += population.typical_covariance()
    start = Start(centre, covariance, float(population.exceptions.mean()), fleet.noise)

    group = fleet.groups[0]
    own = fleet.problem
    trials = [[each.error, each.stated] for each in group.target.verification.trials[-RECORD:]]
    record = population_record(own, start, population.own, trials)
    same = identity(problem) == identity(own) and problem.version == own.version
    if own.dynamics or not same:
        return Origin(record)
    surrogate = group.surrogate
    return Origin(record, [*surrogate.runs], surrogate.state(), surrogate.engine)
