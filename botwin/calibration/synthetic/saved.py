"""A synthetic likelihood, to and from its record."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from botwin.calibration.synthetic.likelihood import SyntheticLikelihood
from botwin.calibration.synthetic.regimes import Hurdle
from botwin.calibration.synthetic.region import Region
from botwin.models.gp.heteroscedastic import HeteroscedasticEmulator
from botwin.problem.ranges import Space
from botwin.storage.records import Record, pack, unpack


def likelihood_record(likelihood: SyntheticLikelihood) -> Record:
    """Return all that it takes to evaluate a likelihood, without the runs or their summaries."""
    emulator, hurdle = likelihood.emulator, likelihood.hurdle
    return pack(
        "synthetic likelihood",
        likelihood,
        emulator=None if emulator is None else pack("heteroscedastic emulator", emulator),
        region=pack("region", likelihood.region),
        support=pack("region", likelihood.support),
        hurdle=hurdle and pack("hurdle", hurdle),
    )


def likelihood_from(
    record: Record, space: Space, tensor: Callable[[Any], Tensor]
) -> SyntheticLikelihood:
    """Undo `likelihood_record`."""
    values = unpack("synthetic likelihood", record)
    values |= {k: Region(space, **unpack("region", values[k])) for k in ("region", "support")}
    values["hurdle"] = values["hurdle"] and Hurdle(**unpack("hurdle", values["hurdle"]))
    if values["emulator"] is not None:
        saved = unpack("heteroscedastic emulator", values["emulator"])
        blank = np.indices(saved["sites"].shape)[0], saved["averages"].T
        values["emulator"] = HeteroscedasticEmulator(*map(tensor, blank))
        values["emulator"].load_state_dict({name: tensor(each) for name, each in saved.items()})
    return SyntheticLikelihood(**values)
