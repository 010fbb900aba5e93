"""Time and memory for 50 and 500 units: one calibration, and a day's ``botwin run``."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.fleets import plant
from benchmarks.harness import arguments, show

SIZES = 50, 500
DAYS = 2, 3, 4, 5, 6  # the first call takes so many, and each later one a day more
CALIBRATE = """
import sys, warnings, botwin as bt
from benchmarks.fleets.cases import {case} as case
warnings.simplefilter("ignore")
data, truth = case.fleet(int(sys.argv[1]), 0)
fleet = bt.calibrate_fleet(case.problem(), data, unit="serial", shared=case.shared, seed=0)
print(len(fleet.runs), "runs;", len(fleet.units), "units")
"""


def measured(arguments, folder=None):
    """Run Python with one thread. Return its seconds, its peak megabytes and its first line."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, stdout=output, env=environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise RuntimeError(f"{arguments} ended with {status}.")
        output.seek(0)
        said = next(each for each in output if " runs" in each and "Provisional" not in each)
    return {"seconds": round(seconds, 1), "MB": round(usage.ru_maxrss / 1024), "said": said.strip()}


def days_of(units):
    """Yield the cost of a fleet's first call, and then of one for each later day."""
    with tempfile.TemporaryDirectory() as name:
        plant.write_project(folder := Path(name))
        for days in DAYS:
            plant.readings(units, days).to_csv(folder / "data.csv", index=False)
            what = f"the first {days} days" if days == DAYS[0] else f"day {days}"
            yield (
                what,
                measured(["-m", "botwin", "run", "twin.toml", "data.csv", "--final"], folder),
            )
        yield "status", measured(["-m", "botwin", "status", "twin.toml"], folder)


def alarms(units=60, days=40):
    """Follow a fleet in which one pump jumps and every tenth wears, and count what it says."""
    with tempfile.TemporaryDirectory() as name:
        plant.write_project(folder := Path(name))
        plant.readings(units, days, seed=1).to_csv(folder / "data.csv", index=False)
        command = [
            sys.executable,
            "-m",
            "botwin",
            "run",
            "twin.toml",
            "data.csv",
            "--final",
            "--json",
        ]
        summary = json.loads(
            subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
        )
    ranked = [int(each["unit"][1:]) for each in summary["units"]]
    counts = {int(each["unit"][1:]): each["alarms"] for each in summary["units"]}
    worn = [each for each in ranked if each % 10 == 5]
    print(
        f"\n{units} units for {days} days, on {summary['runs']} runs. The jump had {counts.pop(0)} "
        f"alarms, and the other {(units - 1) * (days - 1):,} batches had {sum(counts.values())}. "
        f"The worn pumps are ranked {[ranked.index(each) + 1 for each in worn]}."
    )


def main():
    args = arguments(__doc__, parts=["calibration", "run", "alarms"])
    rows = {}
    if "alarms" in args.only:
        alarms()
    for units in SIZES:
        for case in ("PUMP", "DOSE") if "calibration" in args.only else ():
            code = CALIBRATE.format(case=case)
            rows[f"calibrate_fleet, {case.lower()}", units] = measured(["-c", code, str(units)])
        for what, cost in days_of(units) if "run" in args.only else ():
            rows[what, units] = cost
    if not rows:
        return
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["job", "units"])
    show("Each in a process of its own, start-up included", table.sort_index(level="job"))


if __name__ == "__main__":
    main()
