"""Predicting a random system under forcing that its record did not have."""

import numpy as np
import pandas as pd

from botwin.calibration.questions import settings
from botwin.calibration.questions.asking import Asking, make_runs, verdict
from botwin.calibration.questions.needs import need_of_outputs
from botwin.calibration.questions.scenario import Scenario
from botwin.calibration.questions.target import RowsTarget
from botwin.calibration.synthetic.predictions import Predictor, Sensing
from botwin.data.observations import prediction_table
from botwin.errors import warn
from botwin.models.threads import serial_blas


def predict_anew(scenario: Scenario, level: float, sensing: Sensing | None) -> pd.DataFrame:
    """Do a result's ``predict`` by runs of the new rows. A tangent would be lost in their scatter.

    Args:
        scenario: The rows.
        level: The intervals' coverage.
        sensing: The sensors, or None for an interval on the mean.
    """
    source, rows = scenario.source, scenario.rows()
    asking = Asking.of(source, None, None, 1, False)
    worlds = source.worlds(settings.DRAWS, asking.seed)
    target = RowsTarget(
        lambda paths, _: need_of_outputs(paths), scenario, worlds, asking.seed, thorough=False
    )
    made = make_runs(target, asking)
    warn(*verdict(target, made, target.need.error, "the outputs").warnings)
    predictor, rng = Predictor(target.surrogate), np.random.default_rng([asking.seed, 14])
    with serial_blas():
        bounds = predictor.bounds(rows.X, worlds.theta, level, rng, sensing, rows.stated)
    bounds = np.where(target.need.paths.blank, np.nan, bounds)
    return prediction_table(source.problem, rows.table.index, bounds)
