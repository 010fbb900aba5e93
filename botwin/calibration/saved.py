"""Measurements and fits, to and from their records."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.models.field.discrepancy import Discrepancy, DiscrepancyKernel
from botwin.noise.counts import Counts
from botwin.noise.growth import Growth
from botwin.noise.model import Noise
from botwin.noise.series import Axis
from botwin.storage.records import Record, pack, unpack
from botwin.surrogate.discrepancies import Discrepancies


def measurements_record(observed: ObservationModel) -> Record:
    """Return measurements with their noise."""
    noises = [_noise_record(each) for each in observed.noises]
    given = observed.given and measurements_record(observed.given)
    belief = np.where(observed.known, math.inf, 0.0).tolist()
    return pack("measurements", observed, prior_sample_size=belief, noises=noises, given=given)


def measurements_from(record: Record) -> ObservationModel:
    """Undo `measurements_record`."""
    values = unpack("measurements", record)
    noises = [_noise_from(each) for each in values["noises"]]
    if noises:
        values["counted"] = np.array([isinstance(each, Counts) for each in noises])
    values["given"] = values["given"] and measurements_from(values["given"])
    values["noises"] = tuple(noises)
    values["known"] = np.isinf(values.pop("prior_sample_size"))
    return ObservationModel(**values)


def _noise_record(noise: Noise) -> Record:
    if isinstance(noise, Counts):
        return pack("counts", noise)
    axis = noise.axis and pack("axis", noise.axis)
    growth = noise.growth and pack("growth", noise.growth)
    return pack("noise", noise, axis=axis, growth=growth)


def _noise_from(record: Record) -> Noise:
    if "readings" in record:
        return Counts(**unpack("counts", record))
    values = unpack("noise", record)
    values["axis"] = values["axis"] and Axis(**unpack("axis", values["axis"]))
    values["growth"] = values["growth"] and Growth(**unpack("growth", values["growth"]))
    return Noise(**values)


def fit_record(fit: Estimate) -> Record:
    """Return a fit, with a record of any discrepancy for each output."""
    records, whole = None, fit.discrepancy
    if whole is not None:
        outputs = zip(whole.parts, whole.hyperparameters, whole.seen.T, whole.weights, strict=True)
        records = [
            pack("discrepancy", kernel, factor=factor, seen=seen, weights=weights, **part.parts())
            for part, (kernel, factor), seen, weights in outputs
        ]
    return pack("fit", fit, discrepancy=records)


def fit_from(record: Record, tensor: Callable[[Any], Tensor]) -> Estimate:
    """Undo `fit_record`."""
    values = unpack("fit", record)
    values["discrepancy"] = values["discrepancy"] and discrepancies_from(
        values["discrepancy"], tensor
    )
    values["others"] = tuple(values["others"])
    return Estimate(**values)


def discrepancies_from(records: list[Record], tensor: Callable[[Any], Tensor]) -> Discrepancies:
    """Rebuild the outputs' discrepancies."""
    parts = []
    for each in (records := [unpack("discrepancy", each) for each in records]):
        kernel = DiscrepancyKernel(each["variance"], each["rate"], tuple(each["periodic"]))
        tensors = (tensor(each[name]) for name in ("inducing", "root", "features", "noise"))
        parts.append(Discrepancy.from_parts(kernel, *tensors))
    return Discrepancies(
        parts,
        [(part.kernel, each["factor"]) for part, each in zip(parts, records, strict=True)],
        np.column_stack([each["seen"] for each in records]),
        [tensor(each["weights"]) for each in records],
    )
