"""A year of daily calls of ``botwin run``, with every accident and one true change."""

import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd

from benchmarks import harness
from benchmarks.unattended.commands import call, size
from benchmarks.unattended.plants import CHANGES, START, Plant

DAYS = 365


def year(kind, seed, days=DAYS):
    plant, statuses, alarms, changed = Plant(kind, seed, days), Counter(), [], []
    with tempfile.TemporaryDirectory() as folder:
        for day in range(days):
            plant.write(folder, day)
            status, said = call("run twin.toml data.csv --fail-on-alarm", folder)
            statuses[status] += 1
            if "error" in said:
                print(kind, seed, day, said["error"], flush=True)
            alarms += [day] * (status == 10)
            changed += [day] * (said.get("state") == "changed")
        megabytes = size(Path(folder, "state"))
    name, _, after = CHANGES[kind]
    found = min((day for day in alarms if day >= plant.change), default=None)
    others = [day for day in alarms if day != found]
    low, high = said["interval"][name]
    last = pd.Timestamp(said["last_time"]).tz_localize(None) - START.tz_localize(None)
    result = {
        "kind": kind,
        "seed": seed,
        "errors": sum(count for each, count in statuses.items() if each not in (0, 10, 11)),
        "not fed": statuses[11],
        "last day": last.days,
        "delay": None if found is None else found - plant.change,
        "other alarms": others,
        "changed too soon": sum(day < plant.change for day in changed),
        "error": round(said["estimate"][name] / after - 1, 4),
        "held": low <= after <= high,
        "set aside": len(said["set_aside"]),
        "runs": said["runs"],
        "MB": round(megabytes, 1),
    }
    if others:
        print(kind, seed, "alarms", alarms, "change", plant.change, plant.days, flush=True)
    return result


def main():
    args = harness.arguments(__doc__, seeds=10, parts=list(CHANGES))
    jobs = [(kind, seed) for kind in args.only for seed in args.seeds]
    print(harness.across(year, jobs).to_string(index=False))


if __name__ == "__main__":
    main()
