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
    """Return the best feasible decision, by grids that close in on it.

    A few draws stand for them all. Their margin is corrected at the best so far.
    """
    low, high = np.array([*ask.decisions.values()], dtype=float).T
    bounds, few, correction, point = (low, high), draws[:100], 0.0, None
    for side in (17, 7, 7, 7, 7) if len(low) == 1 else (9, 5, 5, 5, 5, 5, 5):
        grid = itertools.product(*np.linspace(low, high, side).T)
        points = [dict(zip(ask.decisions, each, strict=True)) for each in grid]
        outcomes = [outcome(case, ask, each, few) for each in points]
        merits = [(min(margin + correction, 0), value) for value, margin, _ in outcomes]
        index = max(range(len(points)), key=merits.__getitem__)
        point = points[index]
        correction = outcome(case, ask, point, draws[:2000])[1] - outcomes[index][1]
        step, centre = (high - low) / (side - 1), np.array([*point.values()])
        low, high = (np.clip(centre + sign * step, *bounds) for sign in (-1, 1))
    return point


def readings(case, table, draws):
    """Return what each draw would read at a table's rows, over the noise: ``draws x rows x m``."""
    noise = case.noise | case.virtual
    found = [case.simulate(table, each) for each in draws]
    columns = []
    for name, sd in noise.items():
        read = table["output"] == name if "output" in table else name in case.noise
        columns.append(np.array([each[name] for each in found]) * np.asarray(read) / sd)
    return np.stack(columns, axis=-1)


def fall(target, signals, rng):
    """Return the share of the variance of ``draws x t`` values that ``draws x k`` signals remove.

    Simulated readings reweigh the other draws. If too few keep any weight, the posterior is narrow
    enough for a linear estimate, which is used where it does better.
    """
    target = (target - target.mean(0)) / target.std(0)
    signals = signals - signals.mean(0)
    readings = signals[:1000] + rng.standard_normal(signals[:1000].shape)
    logs = readings @ signals.T - (signals**2).sum(1) / 2
    np.fill_diagonal(logs, -np.inf)
    weights = np.exp(logs - logs.max(1, keepdims=True))
    by_weights = weights @ target / weights.sum(1, keepdims=True)
    precision = signals.T @ signals + len(signals) * np.eye(signals.shape[1])
    by_line = readings @ np.linalg.solve(precision, signals.T @ target)
    left = [((target[:1000] - each) ** 2).mean(0) for each in (by_weights, by_line)]
    return float(1 - (np.min(left, axis=0) / (target[:1000] ** 2).mean(0)).mean())
