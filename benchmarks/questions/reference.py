"""Brute force: the true simulator, at many draws of the source's own posterior.

So an error here is the question's. How good that posterior is, other benchmarks say.
"""

import itertools

import numpy as np
import pandas as pd


def draws_of(source, count):
    """Return parameters by name, which are not those that a question draws."""
    free = list(source.problem.parameters.free)
    return source.sample(count, seed=12345)[free].to_dict("records")


def default_table(case, table):
    if table is None and case.kind == "curve":
        return pd.DataFrame(case.inputs)
    return pd.DataFrame(index=[0]) if table is None else table


def values(case, functions, table, draws, decided=None):
    """Return each function's value at each draw: ``draws x functions``."""
    table, decided = default_table(case, table), decided or {}
    table = table.assign(**{k: v for k, v in decided.items() if k not in table})
    fixed = {k: v for k, v in decided.items() if k in case.parameters}
    found = [case.simulate(table, each | fixed) for each in draws]
    whole = table.take(np.tile(np.arange(len(table)), len(draws)))
    whole = whole.assign(**{k: np.concatenate([each[k] for each in found]) for k in found[0]})
    parts = (whole[i : i + len(table)] for i in range(0, len(whole), len(table)))
    return np.array([[function(rows) for function in functions] for rows in parts])


def outcome(case, ask, decided, draws):
    """Return the signed objective's risk measure, the margin's 5% quantile, and its chance."""
    table = ask.inputs(**decided) if callable(ask.inputs) else ask.inputs
    functions = ask.objective, ask.margin or (lambda rows: 1.0)
    objective, margin = values(case, functions, table, draws, decided).T
    objective = np.sort(objective if ask.maximize else -objective)
    worst = objective[: round(len(draws) * (1 - (ask.cvar or 0)))]
    return worst.mean(), np.quantile(margin, 0.05), (margin >= 0).mean()


def best(case, ask, draws):
    """Return the best feasible objective, by grids that close in on it."""
    low, high = np.array([*ask.decisions.values()], dtype=float).T
    bounds, found = (low, high), (-np.inf, -np.inf, low)
    for side in (17, 7, 7, 7) if len(low) == 1 else (9, 5, 5, 5, 5):
        for point in itertools.product(*np.linspace(low, high, side).T):
            objective, margin, _ = outcome(
                case, ask, dict(zip(ask.decisions, point, strict=True)), draws
            )
            found = max(found, (min(margin, 0), objective, point), key=lambda each: each[:2])
        step = (high - low) / (side - 1)
        low, high = (np.clip(found[2] + sign * step, *bounds) for sign in (-1, 1))
    return found[1]
