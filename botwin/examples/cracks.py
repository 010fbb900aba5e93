"""A made-up fleet of parts with fatigue cracks, which grow by Paris' law and are inspected.

Each part has its own flaw and its own rate of growth. The exponent is the material's, and so is the
same for all.
"""

import numpy as np
import pandas as pd

from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Range

KILOCYCLES = np.arange(0.0, 305.0, 5.0)
CRITICAL = 7.0  # mm, at which a part must come out of service
NOISE = 0.03  # of the log of a measured length
_THROUGH = 60.0  # mm: the width of a part, which a crack approaches smoothly


def length(rate: float, flaw: float, exponent: float) -> dict[str, Array]:
    """Return a crack's length in mm at each of `KILOCYCLES`.

    It grows by ``rate x length^exponent`` mm in a kilocycle, slowing as it nears the part's width.
    """
    step = KILOCYCLES[1] - KILOCYCLES[0]
    lengths = [np.log(flaw)]

    def growth(log_length: float) -> float:
        now = np.exp(log_length)
        return float(rate * now ** (exponent - 1) * (1 - now / _THROUGH))

    for _ in KILOCYCLES[1:]:  # the midpoint rule, in the log
        half = lengths[-1] + step / 2 * growth(lengths[-1])
        lengths.append(lengths[-1] + step * growth(half))
    return {"length": np.exp(lengths)}


def problem() -> Problem:
    """Return the problem of one part."""
    return Problem(
        length,
        grid={"kilocycles": KILOCYCLES},
        parameters={
            "rate": Range(0.001, 0.012, log=True),
            "flaw": Range(0.5, 4.0, log=True),
            "exponent": (1.05, 1.6),
        },
        outputs=["length"],
        log_outputs=["length"],
    )


def inspections(parts: int = 40, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make up parts of different ages, each inspected every 25 kilocycles.

    Returns:
        The ``part``, ``kilocycles`` and ``length`` of each inspection; and by part, the truth.
    """
    rng = np.random.default_rng(seed)
    tables = []
    truths = {}
    for number in range(1, parts + 1):
        rate, flaw = np.exp(rng.normal(np.log([0.004, 1.5]), 0.15))
        name = f"P{number:02d}"
        truth = {"rate": rate, "flaw": flaw, "exponent": 1.3}
        rows = np.arange(1, rng.integers(2, 9) + 1) * 5
        measured = length(**truth)["length"][rows] * np.exp(rng.normal(0, NOISE, len(rows)))
        columns = {"part": name, "kilocycles": KILOCYCLES[rows], "length": measured.round(3)}
        tables.append(pd.DataFrame(columns))
        truths[name] = truth
    truth_table = pd.DataFrame.from_dict(truths, "index").rename_axis("part")
    return pd.concat(tables, ignore_index=True), truth_table
