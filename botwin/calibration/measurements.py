"""From a table to the measurements that a calibration fits, and from its fit back to a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botwin import limits
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.inference.posterior import Posterior
from botwin.data.observations import Observations, input_columns
from botwin.data.tables import beside
from botwin.errors import DataError, listing
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.surrogate.compression import expand

ASSUMED_NOISE = 0.01  # of an output's largest reading, if they are too few to show their noise


def model_of(problem: Problem, observed: Observations, *, auto: bool) -> ObservationModel:
    """Check usable rows, and put them under independent Gaussian noise.

    The ``auto`` design assumes some noise where the readings are too few to show theirs.
    """
    limits.check_size(
        observed.Y.size,
        limits.READINGS,
        "readings",
        "Average or thin them, or follow them with a twin.",
    )
    outputs, seen = np.array(problem.outputs), ~np.isnan(observed.Y)
    measured = seen.any(0)
    if not measured.any():
        raise DataError(
            f"The data has no reading of {listing(problem.outputs)} with all its inputs."
        )
    model = ObservationModel(
        observed.X,
        observed.Y,
        side=observed.side if observed.side.any() else 0.0,
        times=_times(problem, observed),
    )
    sd = np.full(seen.shape, np.nan) if observed.sd is None else observed.sd
    stated = np.asarray(measured & ~np.isnan(sd).all(0))
    learned = measured & ~stated
    if stated.any():
        sd = np.where(stated, sd, 1.0)
        uniform = (sd == sd[0]).all()
        model = replace(model, shape=sd[0] if uniform else sd, known=stated)
    if not learned.any():
        return replace(model, known=True)
    if blind := outputs[learned & ~(seen & (observed.side == 0)).any(0)].tolist():
        raise DataError(
            f"Every reading of {listing(blind)} is beyond a limit, so its noise cannot be learned. "
            "Give it with the setting noise."
        )
    if auto:
        unknown = learned & model.unable_to_show_noise(problem.parameters.dim)
        size = np.nan_to_num(abs(observed.Y)).max(0)
        model = replace(model, least_noise=ASSUMED_NOISE * size * unknown)
    return model


def _times(problem: Problem, observed: Observations) -> Array | None:
    """Return the rows' stamps or places, unless an input or the grid puts them in order."""
    X = observed.X[observed.places.argsort()]
    steps = np.diff(X, axis=0)
    monotone = ((steps > 0).all(0) | (steps < 0).all(0)).any()
    if monotone or (problem.curve and len(np.unique(X, axis=0)) == len(X)):
        return None
    if isinstance(labels := observed.labels, pd.DatetimeIndex) and not labels.hasnans:
        return np.asarray((labels - labels.min()).total_seconds())
    return observed.places.astype(float)


def saved_rows(observed: Observations, outliers: Array) -> dict[str, Any]:
    """Return where each row stood in its table, and the outliers, as plain values."""
    labels, zone = observed.labels, None
    values: Any
    if isinstance(labels, pd.DatetimeIndex):
        values, zone = labels.as_unit("ns").asi8, str(labels.tz or "")
    elif labels.dtype.kind in "iuf":
        values = labels.to_numpy()
    else:
        values = [str(each) for each in labels]
    name = labels.name if isinstance(labels.name, str) else None
    return {
        "labels": values,
        "name": name,
        "zone": zone,
        "places": observed.places,
        "outliers": np.flatnonzero(outliers),
    }


def reading_cells(posterior: Posterior, rows: Mapping[str, Any] | None) -> tuple[Array, Array]:
    """Return the row and the output of each reading of a fit, in the order of its table."""
    seen = posterior.observed.measured.seen
    order = np.arange(len(seen)) if rows is None else np.argsort(rows["places"])
    index, output = np.nonzero(seen[order])
    return order[index], output


def residual_table(posterior: Posterior, rows: Mapping[str, Any] | None) -> pd.DataFrame:
    """Lay out a fit's residuals in the table's order. Format 1 has no `saved_rows`."""
    surrogate, fit, given = posterior.surrogate, posterior.fit, posterior.observed.measured
    problem, places = surrogate.problem, np.arange(len(given.X))
    rows = rows or {"labels": places, "name": None, "zone": None, "places": places, "outliers": []}
    labels = pd.Index(rows["labels"], name=rows["name"])
    if rows["zone"] is not None:
        labels = pd.DatetimeIndex(labels.to_numpy().view("M8[ns]"), name=labels.name)
        if rows["zone"]:
            labels = labels.tz_localize("UTC").tz_convert(_zone(rows["zone"]))
    mean = surrogate.slices(given.X).mean(fit.theta[None])[0]
    if fit.discrepancy is not None:
        mean = mean + fit.discrepancy.mean(given.X)
    measured, fitted = problem.unwarp(given.Y), problem.unwarp(expand(mean, surrogate.band))
    outlier = np.zeros(given.Y.shape, dtype=bool)
    outlier.flat[rows["outliers"]] = True
    cells = reading_cells(posterior, rows)
    own = {
        "output": np.array(problem.outputs, dtype=object)[cells[1]],
        "measured": measured[cells],
        "fitted": fitted[cells],
        "residual": (measured - problem.turned_to(fitted, measured))[cells],
        "standardised": ((given.Y - mean) / fit.scale)[cells],
        "censored": np.broadcast_to(given.side != 0, mean.shape)[cells],
        "outlier": outlier[cells],
    }
    inputs = input_columns(problem, given.X[cells[0]])
    return pd.DataFrame(inputs | beside(own, inputs), labels[cells[0]])


def _zone(name: str) -> str:
    """Return a time zone's name if pandas can read it back, and otherwise UTC."""
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name
