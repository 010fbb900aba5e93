"""Daily hospital admissions in an SEIR-type epidemic, after the Austin COVID-19 study of 2020.

The parameters and their ranges are those of Table 4 in Sürer's paper, which does not give the
model. From the study come the population, the share who show symptoms, the two fixed durations and
the cuts in transmission. The contact rate, the share who are admitted and the first exposures are
set here, so that at `TRUTH` admissions peak near 90 a day at the start of July, as they did.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from botwin.examples.analytic import Experiment
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array

DAYS = 189  # 1 April to 6 October 2020
TRUTH = {"latent_days": 2.9, "silent_infectiousness": 0.66, "sick_days": 4.0, "silent_days": 4.0}
_RANGES = dict(zip(TRUTH, [(2.4, 3.4), (0.33, 0.99), (3.9, 4.1), (3.9, 4.1)], strict=True))

_POPULATION, _SYMPTOMATIC, _EARLY_DAYS, _DAYS_TO_HOSPITAL = 2.17e6, 0.57, 2.3, 5.9
_CUTS = {0: 0.06, 38: 0.74, 96: 0.60, 132: 0.78, 187: 0.75}  # by days from 15 February
_FIRST_DAY, _STEPS_A_DAY = 46, 4
_CONTACT_RATE, _ADMITTED, _FIRST_EXPOSED = 0.745, 0.03, 1.0


def admissions(
    latent_days: Any, silent_infectiousness: Any, sick_days: Any, silent_days: Any
) -> Array:
    """Return the admissions on each of the 189 days. Arrays of parameters give a row each.

    Args:
        latent_days: The mean time from exposure to being infectious.
        silent_infectiousness: That of people without symptoms, relative to those with them.
        sick_days: The mean time to recover with symptoms.
        silent_days: The mean time to recover without.
    """
    zero = np.zeros(np.broadcast(latent_days, silent_infectiousness, sick_days, silent_days).shape)[
        ()
    ]
    to_hospital = _ADMITTED / _DAYS_TO_HOSPITAL
    to_recovery = (1 - _ADMITTED) / sick_days

    def rates(state: Array, contact: float) -> Array:
        susceptible, exposed, early_silent, early_sick, silent, sick, _ = state
        infectious = early_sick + sick + silent_infectiousness * (early_silent + silent)
        infections, onsets = contact * susceptible * infectious / _POPULATION, exposed / latent_days
        return np.array(
            [
                -infections,
                infections - onsets,
                (1 - _SYMPTOMATIC) * onsets - early_silent / _EARLY_DAYS,
                _SYMPTOMATIC * onsets - early_sick / _EARLY_DAYS,
                early_silent / _EARLY_DAYS - silent / silent_days,
                early_sick / _EARLY_DAYS - (to_hospital + to_recovery) * sick,
                to_hospital * sick,
            ]
        )

    state = np.array([zero + _POPULATION - _FIRST_EXPOSED, zero + _FIRST_EXPOSED, *[zero] * 5])
    totals, step = [state[-1]], 1 / _STEPS_A_DAY
    for day in range(_FIRST_DAY + DAYS):
        contact = _CONTACT_RATE * (1 - _CUTS[max(start for start in _CUTS if start <= day)])
        for _ in range(_STEPS_A_DAY):  # the midpoint rule
            state = state + step * rates(state + step / 2 * rates(state, contact), contact)
        totals.append(state[-1])
    return np.diff(totals, axis=0)[_FIRST_DAY:].T


def problem(*, whole_curve: bool = True) -> Problem:
    """Return the model, on a log scale and with a run giving all the days.

    Args:
        whole_curve: False for the paper's setting, in which a run gives one day's plain count.
    """
    if whole_curve:
        grid = {"day": np.arange(DAYS)}
        return Problem(admissions, parameters=_RANGES, grid=grid, log_outputs=["y"])
    return Problem(_on_day, inputs={"day": (0, DAYS - 1)}, parameters=_RANGES)


def experiment() -> Experiment:
    """Return the paper's experiment: a count every 15 days, with noise of 5."""
    design = pd.DataFrame({"day": np.arange(0.0, DAYS, 15)})
    return Experiment(problem(whole_curve=False), TRUTH, design, 5.0)


_cached = lru_cache(maxsize=4)(admissions)


def _on_day(day: float, **parameters: float) -> float:
    return float(np.interp(day, np.arange(DAYS), _cached(**parameters)))
