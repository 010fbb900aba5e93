"""The starter of ``init --deck`` left for a year: its folder, and a call with nothing new."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.unattended.commands import call, size

AGES = 30, 90, 180, 365  # days


def readings(days):
    """The starter's tank, under a thermostat."""
    rng, rows, water, power = np.random.default_rng(0), [], 45.0, 0
    for row, stamp in enumerate(pd.date_range("2025-01-01", periods=48 * days, freq="30min")):
        power = 1000 if water < rng.uniform(35, 50) else power * (water < rng.uniform(50, 65))
        room = round(18 - 3 * np.cos(2 * np.pi * row / 48), 1)
        rows.append((stamp, power, room, round(water + rng.normal(0, 0.2), 2)))
        rest = room + 0.9 * power / 10
        water = rest + (water - rest) * np.exp(-10 * 1800 / (4186 * 150))
    return pd.DataFrame(rows, columns=["time", "power", "room", "water"])


def seconds(arguments, folder):
    """Return the median time that Python takes over some arguments, from a cold start."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def main():
    harness.arguments(__doc__)
    table, rows = readings(AGES[-1]), []
    with tempfile.TemporaryDirectory() as folder:
        call("init --deck", folder)
        for age in AGES:
            table[: 48 * age].to_csv(Path(folder, "data.csv"), index=False)
            status, said = call("run twin.toml data.csv --seed 0", folder)
            idle = ["-m", "botwin", "run", "twin.toml", "data.csv", "--seed", "0"]
            rows.append(
                {
                    "days": age,
                    "status": status,
                    "alarms": len(said["alarms"]),
                    "MB in all": size(Path(folder, "state")),
                    "MB of directories": size(Path(folder, "state", "runs")),
                    "idle s": seconds(idle, folder),
                    "import pandas s": seconds(["-c", "import pandas"], folder),
                    "import twin s": seconds(["-c", "import botwin.twin.twin"], folder),
                }
            )
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
