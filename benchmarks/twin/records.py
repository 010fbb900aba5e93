"""Real records, each with a simulator that is somewhat wrong. A third were set aside by lot.

None of their files is shipped, apart from the first wake's. Each is looked for by its name under
the folders that the benchmark is given:

- ``scada_*.csv``: La Haute Borne (ENGIE), a column for each turbine's power and direction.
- ``B0047.csv``: a cell of Saha and Goebel's Battery Data Set (NASA Ames), 30 readings a cycle.
- ``pv.csv``: NREL's SERF East array, as in pvanalytics, in its near-clear hours.
- ``italy_daily.csv``: the Dipartimento della Protezione Civile's COVID-19 series.
- ``well.csv``: example 1 of Collenteur and others (2019).
- ``<site>/heads_full.csv`` and ``input_data.csv``: the wells of gwmodeling/challenge.
- ``hymod.csv``: SPOTPY's catchment. ``building.csv``: the tutorial data of darkgreybox.
- ``tclab.csv``: APMonitor's heater rig. The other heaters' files are those of pyomo-doe.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.signal import lfilter

import botwin as bt
from benchmarks.calibration.real import HEATER_RANGES, heater_readings
from benchmarks.suite.packages import runoff
from benchmarks.twin.field import CHARGE, discharge, solar_power, volts
from botwin.examples import wake
from botwin.examples.farm import deficit

TURBINES = {  # metres east and north
    "R80711": (-236.7, 592.1),
    "R80721": (-74.0, -208.5),
    "R80736": (340.3, -608.8),
    "R80790": (-29.6, 225.2),
}
ROTOR = 82.0


@dataclass(frozen=True)
class Record:
    """A problem and its readings.

    Attributes:
        table: The rows, in time order.
        labels: Each row's batch. A date is also the batch's time.
        model: Takes rows and parameters by name, and returns their outputs from the true
            simulator. For a problem with a time, the rows begin at the record's start.
    """

    problem: bt.Problem
    table: pd.DataFrame
    labels: pd.Series
    model: Callable

    def batches(self):
        dated = self.labels.dtype.kind == "M"
        for label, rows in self.table.groupby(self.labels.to_numpy()):
            yield label if dated else None, rows


def found(folders, name):
    paths = sorted(path for folder in folders for path in Path(folder).rglob(name))
    if not paths:
        raise FileNotFoundError(name)
    return paths


def daily(times, first_days):
    days = times.dt.normalize()
    return days.clip(lower=days.unique()[first_days - 1])


def monthly(dates, first):
    return dates.clip(lower=pd.Timestamp(first)).dt.to_period("M").dt.start_time


def of_points(problem, table, labels):
    def model(rows, **parameters):
        return problem.simulator(**{k: rows[k].to_numpy() for k in problem.inputs}, **parameters)

    return Record(problem, table, labels, model)


def of_series(problem, table, labels):
    def model(rows, **parameters):
        series = {name: rows[name].to_numpy() for name in problem.dynamics.series}
        if not problem.dynamics.stateful:
            return problem.simulator(**series, **parameters)
        return problem.simulator(**series, **parameters, state=None)[problem.outputs[0]]

    return Record(problem, table, labels, model)


def shadow(direction, decay, offset, *, bearing, spacing):
    angle = np.radians(np.atleast_1d(direction) + offset - bearing)
    lost = deficit(spacing * np.cos(angle), spacing * np.sin(angle), decay, wake.THRUST)
    return ((1 - lost) ** 3).reshape(np.shape(direction))


def demo_wake(_):
    table = wake.measurements()
    geometry = {"bearing": wake.BEARING, "spacing": wake.SPACING}

    def model(rows, **parameters):
        return shadow(rows["direction"].to_numpy(), **parameters, **geometry)

    return Record(wake.problem(), table, daily(table["time"], 15), model)


def other_wake(upwind, downwind, folders):
    east, north = np.subtract(TURBINES[upwind], TURBINES[downwind])
    bearing = np.degrees(np.arctan2(east, north)) % 360
    files = found(folders, "scada_*.csv")
    scada = pd.concat([pd.read_csv(each, parse_dates=["time"]) for each in files])
    first, second = scada[f"power_kw_{upwind}"], scada[f"power_kw_{downwind}"]
    direction = (scada[f"wd_deg_{upwind}"] - bearing + 180) % 360 - 180
    table = pd.DataFrame({"time": scada["time"], "direction": direction, "y": second / first})
    table = table[direction.between(-50, 20) & first.between(200, 1500) & (second > 20)]
    problem = bt.Problem(
        partial(shadow, bearing=0.0, spacing=np.hypot(east, north) / ROTOR),
        inputs={"direction": (-50, 20)},
        parameters={"decay": (0.02, 0.2), "offset": (-10, 45)},
    )
    table = table.reset_index(drop=True)
    return of_points(problem, table, daily(table["time"], 15))


def battery(folders):
    table = pd.read_csv(found(folders, "B0047.csv")[0])
    ranges = {"capacity": (0.9, 2), "resistance": (0.01, 0.4)}
    problem = bt.Problem(discharge, grid={"q": CHARGE}, parameters=ranges, outputs=["V"])
    return Record(
        problem, table, table["cycle"], lambda rows, **p: volts(rows["q"].to_numpy(), **p)
    )


def solar(folders):
    table = pd.read_csv(found(folders, "pv.csv")[0], parse_dates=["time"])
    inputs = {k: (table[k].min(), table[k].max()) for k in ("day", "hour", "clearness", "temp")}
    ranges = {"size": (1.5, 4), "clock": (-0.5, 1.5)}
    problem = bt.Problem(solar_power, inputs=inputs, parameters=ranges, outputs=["power"])
    return of_points(problem, table, daily(table["time"], 21))


def next_week(today, growth):
    return today + 7 * growth


def census(column, folders, most=11):
    """The log of a count, from its log a week before."""
    days = pd.read_csv(found(folders, "italy_daily.csv")[0], parse_dates=["date"])
    logs = np.log(days[column].clip(lower=1))
    table = pd.DataFrame({"date": days["date"], "today": logs.shift(7), "y": logs}).dropna()
    ranges = {"growth": (-0.15, 0.35)}
    problem = bt.Problem(next_week, inputs={"today": (0, most)}, parameters=ranges)
    weeks = (table["date"] - table["date"].iloc[0]).dt.days // 7
    return of_points(problem, table, weeks)


def reservoir(date, rain, evap, gain, days, factor, base, state):
    keep = np.exp(-1 / days)
    recharge = gain * (rain - factor * evap)
    level = lfilter([1 - keep], [1, -keep], recharge, zi=[keep * (state or 0.0)])[0]
    return {"head": base + level, "state": float(level[-1])}


def aquifer(table, ranges, first):
    names = {"time": "date", "forcing": ["rain", "evap"], "outputs": ["head"]}
    problem = bt.Problem(reservoir, parameters=ranges, **names)
    return of_series(problem, table, monthly(table["date"], first))


def well(folders):
    table = pd.read_csv(found(folders, "well.csv")[0], parse_dates=["date"])
    ranges = {"gain": (0.05, 1.5), "days": (10, 400), "factor": (0, 2), "base": (-18, -8)}
    return aquifer(table, ranges, "2005-12-01")


def challenge_well(site, folders):
    """Two years warm the reservoir up, three calibrate it, and ten are followed."""
    [heads] = found(folders, f"{site}/heads_full.csv")
    head = pd.read_csv(heads, index_col=0, parse_dates=True)["head"]
    head = head.groupby(level=0).mean()  # a day may have two readings
    weather = pd.read_csv(heads.with_name("input_data.csv"), index_col=0, parse_dates=True)
    weather = weather.rename(columns={"rr": "rain", "PRCP": "rain", "et": "evap", "ET": "evap"})
    table = weather[["rain", "evap"]]["2001":"2015"].fillna(0).assign(head=head["2003":])
    table = table.rename_axis("date").reset_index()
    middle, spread = head["2003":"2005"].mean(), head["2003":"2005"].std()
    ranges = {
        "gain": bt.Range(0.05 * spread, 5 * spread, log=True),
        "days": bt.Range(5, 500, log=True),
        "factor": (0, 2),
        "base": (middle - 10 * spread, middle + 5 * spread),
    }
    return aquifer(table, ranges, "2005-12-01")


def river(folders):
    table = pd.read_csv(found(folders, "hymod.csv")[0], parse_dates=["date"])
    ranges = {"cmax": (50, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99)}
    problem = bt.Problem(
        lambda date, rain, pet, **parameters: runoff(rain.tolist(), pet.tolist(), **parameters),
        parameters=ranges | {"Ks": (0.005, 0.1), "Kq": (0.1, 0.9)},
        time="date",
        forcing=["rain", "pet"],
        outputs=["Q"],
    )
    return of_series(problem, table, monthly(table["date"], "2013-12-01"))


def linear_system(A, B, start, inputs):
    """Return the states of ``x' = A x + B u`` at each row, with ``u`` held for one unit of time."""
    size = len(A)
    step = expm(np.block([[A, B], [np.zeros((B.shape[1], size + B.shape[1]))]]))[:size]
    states = [np.asarray(start, dtype=float)]
    for push in inputs[:-1] @ step[:, size:].T:
        states.append(step[:, :size] @ states[-1] + push)
    return np.array(states)


def building(folders):
    table = pd.read_csv(found(folders, "building.csv")[0], parse_dates=["time"])

    def simulator(time, heat, outside, air, exchange, envelope, loss, start):
        capacities = np.array([[air], [envelope]])
        A = np.array([[-exchange, exchange], [exchange, -exchange - loss]]) / capacities
        B = np.array([[1, 0], [0, loss]]) / capacities
        first = table["inside"][0], start
        return linear_system(A, B, first, np.column_stack([heat, outside]))[:, 0]

    ranges = {
        "air": bt.Range(20, 500, log=True),
        "exchange": bt.Range(2, 80, log=True),
        "envelope": bt.Range(50, 3000, log=True),
        "loss": (0.5, 6),
        "start": (12, 22),
    }
    names = {"time": "time", "forcing": ["heat", "outside"], "outputs": ["inside"]}
    problem = bt.Problem(simulator, parameters=ranges, **names)
    return of_series(problem, table, pd.Series(np.maximum(table.index // 24, 9)))


def heater(folders):
    table = pd.read_csv(found(folders, "tclab.csv")[0])
    first = table[["T1", "T2"]].to_numpy()[0]

    def simulator(t, Q1, Q2, **parameters):
        return heater_readings(np.column_stack([Q1, Q2]), first, **parameters)

    names = {"time": "t", "forcing": ["Q1", "Q2"], "outputs": ["T1", "T2"]}
    problem = bt.Problem(simulator, parameters=HEATER_RANGES, **names)
    return of_series(problem, table, pd.Series(np.maximum((table.index - 1) // 10, 7)))


def one_heater(file, folders):
    """One heater and its lagging thermometer, read every second."""
    table = pd.read_csv(found(folders, file)[0])
    room = table["T1"][0]

    def simulator(Time, Q1, gain, cooling, lag):
        A = np.array([[-1 / cooling, 0], [1 / lag, -1 / lag]])
        B = np.array([[gain / cooling], [0]])
        return room + linear_system(A, B, (0, 0), Q1[:, None])[:, 1]

    ranges = {"gain": (0.2, 1.5), "cooling": (60, 300), "lag": (3, 50)}
    problem = bt.Problem(simulator, parameters=ranges, time="Time", forcing=["Q1"], outputs=["T1"])
    return of_series(problem, table, pd.Series(np.maximum(table.index // 20, 14)))


RECORDS = {
    "wake of R80711 on R80790": demo_wake,
    "wake of R80790 on R80711": partial(other_wake, "R80790", "R80711"),
    "wake of R80721 on R80790": partial(other_wake, "R80721", "R80790"),
    "wake of R80736 on R80721": partial(other_wake, "R80736", "R80721"),
    "wake of R80721 on R80736": partial(other_wake, "R80721", "R80736"),
    "solar array": solar,
    "battery": battery,
    "hospital census": partial(census, "in_hospital"),
    "intensive care": partial(census, "in_icu"),
    "well": well,
    "well in Germany": partial(challenge_well, "Germany"),
    "well in the Netherlands": partial(challenge_well, "Netherlands"),
    "well in Sweden": partial(challenge_well, "Sweden_2"),
    "well in the USA": partial(challenge_well, "USA"),
    "river": river,
    "building": building,
    "heater rig": heater,
    "heater under a sine": partial(one_heater, "tclab_sine_test_5min_period.csv"),
}
# The records on which the earlier tracker's faults had been studied cannot count as unseen.
SEEN = "wake of R80711 on R80790", "well", "building", "battery"
HELD_OUT = sorted(
    np.random.default_rng(23).choice([n for n in RECORDS if n not in SEEN], 6, False).tolist()
)
# These were added later, and nothing was tuned on them either.
ADDED = {
    "wake of R80790 on R80721": partial(other_wake, "R80790", "R80721"),
    "active cases": partial(census, "active_cases", most=15),
    "second well in Sweden": partial(challenge_well, "Sweden_1"),
    "heater under a step": partial(one_heater, "tclab_step_test.csv"),
    "heater under a fast sine": partial(
        one_heater, "validation_experiment_env_2_sin_2_50_run_1.csv"
    ),
}
RECORDS |= ADDED
HELD_OUT += ADDED
