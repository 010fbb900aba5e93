"""A starter with a program that reads a fixed-width deck: a hot-water tank that scales up."""

import datetime
import json
import math
import random
import sys

_SOLVER = '''"""Stands in for a legacy solver. It knows nothing of botwin, and is run as it is."""

import math

cards = open("tank.inp").read().splitlines()
volume, loss, efficiency, water = (float(cards[2][i : i + 10]) for i in range(0, 40, 10))
start, stop, step = (float(cards[4][i : i + 12]) for i in range(0, 36, 12))
loads = [[float(each) for each in line.split()] for line in open("loads.dat")]

with open("tank.out", "w") as listing:
    print("  HOT-WATER TANK\\n", file=listing)
    print("        TIME       TWATER\\n         (S)          (C)", file=listing)
    for k in range(round((stop - start) / step) + 1):
        time = start + k * step
        print(f"{time:12.1f} {water:12.5f}", file=listing)
        while len(loads) > 1 and loads[1][0] <= time:
            del loads[0]
        _, power, room = loads[0]
        rest = room + efficiency * power / loss
        water = rest + (water - rest) * math.exp(-loss * step / (4186 * volume))
    print("  NORMAL END", file=listing)
'''

_TEMPLATE = """HOT-WATER TANK
*   VOLUME      LOSS       EFF     TINIT
{volume:F10.1}{loss:F10.5}{efficiency:F10.6}{first:F10.5}
*      START        STOP        STEP
{start:F12.0}{stop:F12.0}        600.
"""

_TWIN = """# Paths are relative to this file.

[simulator]
command = [{python}, "solver.py"]  # or ["./solver"]
templates = {{ "tank.inp" = "tank.template" }}  # the deck that it reads, and what that is made from
forcing_file = "loads.dat"  # time, power and room as bare numbers. A .csv gets a heading.
# Or put a line like {{time}}, {{power}} in the template, and it is written once for each row.
results = "tank.out"  # or a file for each output: {{ water = "a.out", wall = "b.out" }}
# Each name under [data] = the solver's heading. Its own times are interpolated onto the data's.
columns = {{ time = "TIME", water = "TWATER" }}
# With no table, give how each one's lines begin. A * is any word, and ... is any text.
# columns = {{ time = "STEP * AT TIME {{}}", water = "... TWATER = {{}}" }}
# copy = ["materials.lib"]  # into each run's directory; link = [...] for large files
warmup = "10D"  # how long it takes to forget its start. Without this, each run is the whole record.
timeout = 600  # seconds for one run
version = 1    # raise it when the simulator changes, and its old runs are no longer used

[parameters]
loss = {{ low = 2, high = 30, unit = "W/K" }}
efficiency = {{ low = 0.5, high = 1 }}
first = {{ low = 20, high = 70, unit = "degC" }}  # the water's temperature at the first row
volume = 150  # litres, held fixed

[data]  # Each name is a heading in your file.
time = "time"  # or ["Date", "Time"]. Dates reach the solver as seconds from the first row.
forcing = ["power", "room"]
outputs = ["water"]
batch = "1D"
first_batches = 2
# no_data = [-999.9, "ERR"]  # what the logger writes in place of a reading

[calibration]
state = "state"
"""


def files() -> dict[str, str]:
    """Return each file's text by its name."""
    return {
        "twin.toml": _TWIN.format(python=json.dumps(sys.executable, ensure_ascii=False)),
        "tank.template": _TEMPLATE,
        "solver.py": _SOLVER,
        "data.csv": _measurements(),
    }


def _measurements() -> str:
    """Make up twelve days of readings. From the ninth, the heater is less efficient."""
    rng, lines, water, power = random.Random(0), ["time,power,room,water"], 45.0, 0
    for row in range(12 * 48):
        time = datetime.datetime(2025, 6, 1) + datetime.timedelta(minutes=30 * row)
        power = 1000 if water < rng.uniform(35, 50) else power * (water < rng.uniform(50, 65))
        room = round(18 - 3 * math.cos(2 * math.pi * row / 48), 1)
        lines.append(f"{time:%Y-%m-%d %H:%M},{power},{room},{water + rng.gauss(0, 0.2):.2f}")
        rest = room + (0.9 if time.day < 9 else 0.8) * power / 10
        water = rest + (water - rest) * math.exp(-10 * 1800 / (4186 * 150))
    return "\n".join(lines) + "\n"
