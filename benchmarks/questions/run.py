"""Quantities, decisions and the next measurements, against brute force on the true simulator."""

import time

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.harness import across, arguments, show
from benchmarks.questions import reference
from benchmarks.questions.cases import CASES


def timed(question, *given, **named):
    start = time.process_time()
    return question(*given, **named), time.process_time() - start


def labels(name, which):
    return {"case": f"{name}: {which}", "held out": CASES[name].held_out}


def one_quantity(name, which, seed):
    case = CASES[name]
    source, (function, table) = case.source(seed), case.quantities[which]
    found, seconds = timed(bt.quantity, source, function, table)
    exact = reference.values(case, [function], table, reference.draws_of(source, 4000))[:, 0]
    off = abs(found.interval(0.9) - np.quantile(exact, [0.05, 0.95])).max() / exact.std()
    runs, warned = len(found.runs), bool(found.warnings)
    return labels(name, which) | {"off": off, "runs": runs, "warned": warned, "seconds": seconds}


def one_decision(name, which, seed):
    case = CASES[name]
    source, ask = case.source(seed), case.decisions[which]
    found, seconds = timed(bt.decide, source, **vars(ask))
    draws = reference.draws_of(source, 4000)
    centre = {name: float(np.mean(ends)) for name, ends in ask.decisions.items()}
    chosen, middle, best = (
        reference.outcome(case, ask, each, draws)
        for each in (found.decision, centre, reference.best(case, ask, draws))
    )
    binds = ask.margin is not None and 0.93 < best[2] < 0.97
    return labels(name, which) | {
        "gain": 1 - (best[0] - chosen[0]) / abs(best[0] - middle[0]),
        "holds": chosen[2] if binds else np.nan,
        "runs": len(found.runs),
        "warned": bool(found.warnings),
        "seconds": seconds,
    }


def one_choice(name, which, seed):
    """``which`` is a quantity, or the parameters. Three rows are chosen, or else one schedule."""
    case = CASES[name]
    source, rng = case.source(seed), np.random.default_rng(seed)
    draws, schedules = reference.draws_of(source, 4000), isinstance(case.candidates, dict)
    target, values, count = None, pd.DataFrame(draws).to_numpy(), 1 if schedules else 3
    if which in case.quantities:
        function, table = case.quantities[which]
        target = bt.quantity(source, function, table)
        values = reference.values(case, [function], table, draws)
    found, seconds = timed(bt.next_measurements, source, case.candidates, count, target=target)

    if schedules:
        signals = [reference.readings(case, each, draws) for each in case.candidates.values()]
        chosen = [[*case.candidates].index(found["schedule"].iloc[0])]
    else:
        signals = [*reference.readings(case, case.candidates, draws).swapaxes(0, 1)]
        chosen = found.index.tolist()

    def fall(indices):
        together = np.hstack([signals[i].reshape(len(draws), -1) for i in indices])
        return reference.fall(values, together, np.random.default_rng(seed))

    def best_with(others):
        return max(set(range(len(signals))) - set(others), key=lambda i: fall([*others, i]))

    best = []
    for _ in range(count):
        best.append(best_with(best))
    if count > 1:  # the first was chosen with no regard for the rest
        best = [*best[1:], best_with(best[1:])]
    most = max(fall(best), fall(chosen))
    at_random = np.mean([fall(rng.choice(len(signals), count, replace=False)) for _ in range(12)])
    return labels(name, which) | {
        "of the best": fall(chosen) / most,
        "at random": at_random / most,
        "stated less true": found["variance_removed"].iloc[-1] - fall(chosen),
        "seconds": seconds,
    }


def report(title, results, columns):
    """Show each case, and then all that were tuned on and all that were set aside."""
    columns |= {"longest, s": lambda rows: f"{rows['seconds'].max():.1f}"}
    groups = [*results.groupby("case", sort=False)]
    groups += [("set aside" if k else "for tuning", v) for k, v in results.groupby("held out")]
    cells = {name: {key: cell(rows) for key, cell in columns.items()} for name, rows in groups}
    show(title, pd.DataFrame(cells).T)


def share(mask):
    return f"{int(mask.sum())} of {len(mask)}"


def runs(rows):
    return f"{rows['runs'].median():.0f}; {rows['runs'].max()}"


def jobs(seeds, questions):
    pairs = [(name, which) for name, case in CASES.items() for which in questions(case)]
    return [(name, which, seed) for name, which in pairs for seed in seeds]


def main():
    args = arguments(__doc__, seeds=3, parts=["quantities", "decisions", "measurements"])
    if "quantities" in args.only:
        columns = {
            "within 0.3 SD": lambda rows: share(rows["off"] < 0.3),
            "worst, SD": lambda rows: f"{rows['off'].max():.2f}",
            "worst with no warning": lambda rows: f"{(rows['off'] * ~rows['warned']).max():.2f}",
            "warned": lambda rows: share(rows["warned"]),
            "runs: median; most": runs,
        }
        results = across(one_quantity, jobs(args.seeds, lambda case: case.quantities))
        report("The ends of a quantity's 90% interval", results, columns)
    if "decisions" in args.only:
        columns = {
            "95% of the gain": lambda rows: share(rows["gain"] >= 0.95),
            "least gain": lambda rows: f"{rows['gain'].min():.2f}",
            "holds at 0.92 to 0.98": lambda rows: share(rows["holds"].dropna().between(0.92, 0.98)),
            "holds": lambda rows: f"{rows['holds'].min():.3f} to {rows['holds'].max():.3f}",
            "warned": lambda rows: share(rows["warned"]),
            "runs: median; most": runs,
        }
        results = across(one_decision, jobs(args.seeds, lambda case: case.decisions))
        report("Decisions in 40 runs", results, columns)
    if "measurements" in args.only:
        columns = {
            "90% of the best": lambda rows: share(rows["of the best"] >= 0.9),
            "least": lambda rows: f"{rows['of the best'].min():.2f}",
            "at random": lambda rows: f"{rows['at random'].mean():.2f}",
            "worst error in the stated share": lambda rows: (
                f"{rows['stated less true'].abs().max():.2f}"
            ),
        }

        def targets(case):
            return [] if case.candidates is None else [next(iter(case.quantities)), "parameters"]

        report(
            "The fall in variance, over the best choice's",
            across(one_choice, jobs(args.seeds, targets)),
            columns,
        )


if __name__ == "__main__":
    main()
