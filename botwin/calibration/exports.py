"""A calibration's chains and each reading's log likelihood, for ArviZ."""

import math
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np

from botwin.calibration.inference.posterior import Posterior
from botwin.data.tables import beside
from botwin.errors import require
from botwin.problem.ranges import Array

_MOST_CELLS = 40_000_000  # draws x readings, beyond which fewer chains are exported
_AT_ONCE = 2_000_000  # of those


def inference_data(posterior: Posterior, cells: tuple[Array, Array]) -> Any:
    """Return ArviZ's ``InferenceData``, given the row and the output of each reading in order."""
    arviz = require("arviz", extra="arviz", purpose="Exporting to ArviZ")
    problem, observed = posterior.surrogate.problem, posterior.observed
    space, used = problem.parameters, observed.seen[cells]
    rows, outputs = (each[used] for each in cells)
    chains = posterior.longer_chains()
    chains = chains[: max(4, _MOST_CELLS // (chains.shape[1] * len(rows)))]
    draws = chains.reshape(-1, chains.shape[-1])

    values = space.from_cube(posterior.parameters(draws))
    columns = {name: values[name] for name in space.free}
    if draws.shape[1] > space.dim:
        names = [f"{name}_noise" for name in problem.outputs]
        columns |= beside(dict(zip(names, posterior.noise(draws).T, strict=True)), space)
    parts = np.array_split(draws, math.ceil(len(draws) * observed.Y.size / _AT_ONCE))
    pointwise = (posterior.pointwise(each) for each in parts if len(each))
    logs = [each[:, rows, outputs] for each in pointwise if each is not None]

    name = problem.outputs[0] if len(problem.outputs) == 1 else "readings"
    groups = {
        "posterior": {key: each.reshape(chains.shape[:2]) for key, each in columns.items()},
        "observed_data": {name: problem.unwarp(observed.measured.Y)[rows, outputs]},
    }
    if logs:
        groups["log_likelihood"] = {name: np.vstack(logs).reshape(*chains.shape[:2], -1)}
    index = "reading" if "reading" not in (*space, name) else "reading_"
    labels = {"dims": {name: [index]}, "coords": {index: np.flatnonzero(used)}}
    with catch_warnings():
        filterwarnings("ignore", ".*[Cc]hain", UserWarning)  # that they outnumber their draws
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)
