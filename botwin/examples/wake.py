"""One turbine's wake on another, with two years of measurements from La Haute Borne.

The data is ENGIE's, under the Etalab Open Licence 2.0: see ``data/LICENSE.md``.
"""

import math
from collections.abc import Iterator
from importlib.resources import files

import pandas as pd

from botwin.examples.farm import deficit
from botwin.problem.problem import Problem

BEARING = 330.6  # degrees: a wind from here blows from R80711 straight to R80790
SPACING = 5.14  # rotor diameters
THRUST = 0.8


def power_ratio(direction: float, decay: float, offset: float) -> float:
    """Return the downwind turbine's power over the upwind one's, by Jensen's model.

    Args:
        direction: Where the wind comes from, in degrees, as the vane reads it.
        decay: How fast the wake widens: the growth of its radius with distance.
        offset: The degrees to add to the vane's reading to get the true direction.
    """
    angle = math.radians(direction + offset - BEARING)
    along, across = SPACING * math.cos(angle), SPACING * math.sin(angle)
    return float(1 - deficit(along, across, decay, THRUST)) ** 3


def problem() -> Problem:
    """Return the wake with its decay and the vane's offset unknown."""
    return Problem(
        power_ratio,
        inputs={"direction": (280, 350)},
        parameters={"decay": (0.02, 0.2), "offset": (-10, 45)},
        outputs=["power_ratio"],
    )


def measurements() -> pd.DataFrame:
    """Return the ten-minute readings of 2014 and 2015 with the wind near the turbines' line."""
    with (files("botwin.examples") / "data" / "la_haute_borne_wake.csv").open("rb") as file:
        table = pd.read_csv(file, parse_dates=["time"])
    return table.assign(power_ratio=table["downwind_kw"] / table["upwind_kw"])


def stream(*, first_days: int = 15) -> Iterator[tuple[pd.Timestamp, pd.DataFrame]]:
    """Yield the first days that have data as one batch, then a day to a batch, with dates."""
    table = measurements()
    days = table["time"].dt.normalize()
    days = days.clip(lower=days.unique()[first_days - 1])
    for day in days.unique():
        yield day, table[days == day]
