"""Quantities, decisions and measurements against brute force. ``--held-out`` adds those set aside."""

import time
import warnings

import numpy as np

import botwin as bt
from benchmarks.harness import across, arguments, show
from benchmarks.questions import reference
from benchmarks.questions.cases import CASES


def timed(question, *given, **named):
    start = time.process_time()
    return question(*given, **named), time.process_time() - start


def one_quantity(name, which, seed):
    case = CASES[name]
    source, (function, table) = case.source(seed), case.quantities[which]
    found, seconds = timed(bt.quantity, source, function, table)
    exact = reference.values(case, [function], table, reference.draws_of(source, 4000))[:, 0]
    off = abs(found.interval(0.9) - np.quantile(exact, [0.05, 0.95])).max() / exact.std()
    return {
        "case": f"{name}: {which}",
        "held out": case.held_out,
        "off": off,
        "runs": len(found.runs),
        "warned": bool(found.warnings),
        "seconds": seconds,
    }


def one_decision(name, which, seed):
    case = CASES[name]
    source, ask = case.source(seed), case.decisions[which]
    found, seconds = timed(bt.decide, source, **vars(ask))
    few, many = reference.draws_of(source, 200), reference.draws_of(source, 4000)
    centre = {name: float(np.mean(ends)) for name, ends in ask.decisions.items()}
    return {
        "case": f"{name}: {which}",
        "held out": case.held_out,
        "decision": found.decision,
        "holds": reference.outcome(case, ask, found.decision, many)[2] if ask.margin else np.nan,
        "runs": len(found.runs),
        "warned": [type(w).__name__ for w in found.warnings],
        "seconds": seconds,
    }
