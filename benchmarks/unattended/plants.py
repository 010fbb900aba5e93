"""Two made-up plants, and the files of a logger to which things happen."""

import inspect
import math
from pathlib import Path

import numpy as np
import pandas as pd

ZONE, START = "Europe/Paris", pd.Timestamp("2025-01-01", tz="Europe/Paris")
ACCIDENTS = "ahead", "outage", "late", "code", "unrunnable", "word", "garbled"


def exchanger(flow, inlet, fouling, loss):
    if flow > 6:
        raise ArithmeticError("no convergence")
    return 80 - loss / flow - (80 - inlet) * math.exp(-1 / (0.5 + fouling) / flow)


def room(time, heat, outside, leak, gain, state):
    (T, before, rest), inside = state or (15.0, time[0], 15.0), []
    for now, power, air in zip(time.tolist(), heat.tolist(), outside.tolist(), strict=True):
        if power > 2.5:
            raise ArithmeticError("no convergence")
        T = rest + (T - rest) * math.exp(-leak * (now - before) / 3600)
        before, rest = now, air + gain * power / leak
        inside.append(T)
    return {"inside": inside, "state": (T, before, rest)}


SETTINGS = {
    "static": """[simulator]
python = "model.py:exchanger"
[inputs]
flow = [0.5, 8]
inlet = [5, 30]
[parameters]
fouling = [0, 1]
loss = [0, 5]
[data]
outputs = ["y"]
""",
    "dynamic": """[simulator]
python = "model.py:room"
[parameters]
leak = [0.02, 0.5]
gain = [0.2, 3]
[data]
forcing = ["heat", "outside"]
outputs = ["inside"]
""",
}
CHANGES = {"static": ("fouling", 0.2, 0.3), "dynamic": ("leak", 0.1, 0.125)}


class Plant:
    """Hourly rows in local time, with one change. Each accident comes on a day of its own."""

    def __init__(self, kind, seed, days, accidents=ACCIDENTS):
        self.kind, self._seed, rng = kind, seed, np.random.default_rng([seed, 25])
        self._times = pd.date_range(START, START + pd.DateOffset(days=days), freq="h")[:-1]
        self._day = np.asarray((self._times.tz_localize(None) - START.tz_localize(None)).days)
        chosen = rng.choice(np.arange(3, days - 3), len(accidents), replace=False)
        self.days = dict(zip(accidents, chosen.tolist(), strict=True))
        self.change = int(rng.integers(days // 6, days - days // 6))
        # The twin file has the zone from the start, gains it on some day, or never does.
        self._zoned = [0, int(rng.integers(3, days)), days][seed % 3]
        self._table = self._readings(rng)
        self._lines = self._logged(rng)

    def write(self, folder, day):
        """Write the twin file, and the logger's file as it stands at the end of a day."""
        folder = Path(folder)
        sources = map(inspect.getsource, (exchanger, room))
        (folder / "model.py").write_text("\n".join(["import math", *sources]))
        zone = f'timezone = "{ZONE}"\n' * (day >= self._zoned)
        rest = f'time = "time"\nbatch = "1D"\n{zone}[calibration]\nseed = {self._seed}\n'
        (folder / "twin.toml").write_text(SETTINGS[self.kind] + rest)
        lines = [line for written, line in self._lines if written <= day]
        (folder / "data.csv").write_text("\n".join([",".join(["time", *self._table]), *lines, ""]))

    def _readings(self, rng):
        n, (name, before, after) = len(self._times), CHANGES[self.kind]
        hours, odd = np.arange(n), self._day == self.days.get("unrunnable")
        weather = 10 - 7 * np.cos(hours * 2 * np.pi / 8760) + 3 * np.sin(hours * 2 * np.pi / 24)
        if self.kind == "static":
            flow = np.where(odd, rng.uniform(7, 8, n), rng.uniform(0.6, 3.5, n)).round(3)
            table = pd.DataFrame({"flow": flow, "inlet": (weather + 7).round(2)})
            values = np.where(self._day < self.change, before, after)
            rows = zip(flow.clip(max=6), table["inlet"], values, strict=True)
            table["y"] = [exchanger(*each, 2.0) for each in rows] + rng.normal(0, 0.5, n)
            return table.round(3)
        heat = rng.choice([0, 1, 2.0], n // 4 + 1).repeat(4)[:n]
        table, state, inside = pd.DataFrame({"heat": heat, "outside": weather.round(2)}), None, []
        for rows, value in ((self._day < self.change, before), (self._day >= self.change, after)):
            series = 3600.0 * hours[rows], heat[rows], table["outside"][rows]
            found, state = room(*series, **{name: value}, gain=1.0, state=state).values()
            inside += found
        table["inside"] = inside + rng.normal(0, 0.1, n)
        table.loc[odd & (hours % 24 == 12), "heat"] = 2.6  # the day is lost, so its truth is moot
        return table.round(3)

    def _logged(self, rng):
        """Return each line with the day on which it is written, in the file's order."""
        cells = self._table.astype(object)
        cells.insert(0, "time", self._times.strftime("%Y-%m-%d %H:%M"))
        written, driver = self._day.astype(float), self._table.columns[rng.integers(2)]
        row = {k: int(rng.choice(np.flatnonzero(self._day == e))) for k, e in self.days.items()}
        for accident, i in row.items():
            if accident == "ahead":
                cells.loc[i, "time"] = cells.loc[i, "time"].replace("2025", "2035")
            elif accident == "outage" and rng.random() < 0.5:
                written[i : i + 72] = np.inf
            elif accident == "outage":
                cells.loc[i : i + 71, driver] = ""
            elif accident == "late":
                written[i] += 3
            elif accident == "code":
                cells.loc[i : i + rng.integers(6), driver] = -9999
            elif accident == "word":
                cells.loc[i, cells.columns[-1]] = "ERR"
            elif accident == "garbled":  # cut short by a loss of power, with the next line after it
                cells.loc[i, "time"] = f"{cells.loc[i, 'time']},1.2,{cells.loc[i, 'time']}"
        lines = [",".join(map(str, each)) for each in cells.to_numpy()]
        return sorted(zip(written, lines, strict=True), key=lambda each: each[0])
