"""A made-up fleet of pumps in a twin file, with a day's readings at a time."""

import numpy as np
import pandas as pd

MODEL = """
def pump(flow, shutoff, resistance, exponent):
    return shutoff - resistance * flow**exponent
"""

TWIN_FILE = """
[simulator]
python = "model.py:pump"

[inputs]
flow = [0.1, 1.0]

[parameters]
shutoff = [30, 60]
resistance = [5, 25]
exponent = [1.5, 2.5]

[data]
outputs = "head"
unit = "serial"
time = "time"
batch = "1D"

[calibration]
shared = "exponent"
seed = 0

[monitoring]
limits = { shutoff = [40, inf] }
"""

ROWS, NOISE = 12, 0.2  # for each unit in a day
FIRST_DAY = pd.Timestamp("2025-03-01")


def write_project(folder):
    (folder / "model.py").write_text(MODEL)
    (folder / "twin.toml").write_text(TWIN_FILE)


def readings(units, days, seed=0):
    """Return so many days' rows. Every tenth pump wears, and the first loses 2 m on day 12."""
    rng = np.random.default_rng(seed)
    tables = []
    shutoff = rng.normal(47, 1.5, units)
    resistance = rng.normal(14, 1.2, units)
    wear = np.where(np.arange(units) % 10 == 5, rng.uniform(0.03, 0.1, units), 0.0)
    for day in range(days):
        rng = np.random.default_rng([seed, day])
        unit = np.tile(np.arange(units), ROWS)
        flow = rng.uniform(0.1, 1.0, len(unit))
        now = shutoff - wear * day - 2.0 * ((np.arange(units) == 0) & (day >= 12))
        head = now[unit] - resistance[unit] * flow**2 + NOISE * rng.standard_normal(len(unit))
        hours = pd.to_timedelta(np.repeat(np.arange(ROWS) * 24 / ROWS, units), "h")
        columns = {"time": FIRST_DAY + pd.Timedelta(days=day) + hours}
        columns |= {"serial": [f"P{each:03d}" for each in unit], "flow": flow, "head": head}
        tables.append(pd.DataFrame(columns).round({"flow": 4, "head": 3}))
    return pd.concat(tables, ignore_index=True)
