"""The tables of Sürer's paper on EIVAR, with its Matérn 3/2 kernel and a known noise."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import botwin as bt
from benchmarks.harness import across, arguments, device, mean_and_error, show, summarise
from botwin.acquisition import FieldEIVAR, PosteriorEIVAR, log_posterior_moments
from botwin.examples import analytic, epidemic

# The experiment, the first design, the paper's acquisitions, and how many of them are followed.
SMALL = {"sine": (analytic.sine_wave, 10, 90, 25), "3-D": (analytic.three_dimensional, 30, 150, 45)}
PAPER = {
    ("sine", "eivar", "posterior"): 11,
    ("sine", "eivar-field", "posterior"): 14,
    ("sine", "eivar-field", "field"): 21,
    ("sine", "eivar-field", "field with discrepancy"): 20,
    ("3-D", "eivar", "posterior"): 19,
    ("3-D", "eivar-field", "posterior"): 38,
    ("3-D", "eivar-field", "field"): 29,
    ("3-D", "eivar-field", "field with discrepancy"): 37,
}
THETAS = np.linspace(0, 1, 100)


def start(case, criterion, initial, count, seed, discrepancy=False, kernel="matern32"):
    data = case.measure(discrepancy=discrepancy, seed=seed)
    return data, bt.Calibration(
        case.problem,
        data,
        device=device(),
        budget=initial + count,
        initial=initial,
        criterion=criterion,
        method="paper",  # which spends no runs on a search or a check
        noise=None if discrepancy else case.noise,
        discrepancy=discrepancy,
        kernel=kernel,
        stop_early=False,
        seed=seed,
    )


def simulate(case, data, theta):
    inputs = {name: data[name].to_numpy() for name in case.problem.inputs}
    return np.vectorize(case.problem.simulator)(**inputs, theta=theta)


def on_grids(criterion, X_ref):
    """Average the criterion over the grids on which the errors are measured, as the paper does."""

    def posterior(s):
        return PosteriorEIVAR(s.model, s.field_X, s.field_Y, s.covariance, THETAS[:, None])

    def field(s):
        field = s.model, s.field_X, s.field_Y, s.covariance, s.theta, X_ref
        return FieldEIVAR(*field, noise_ref=s.noise, discrepancy_kernel=s.discrepancy_kernel)

    return {"eivar": posterior, "eivar-field": field}.get(criterion, criterion)


def errors(
    name, criterion, discrepancy, seed, count=None, kernel="matern32", papers_references=True
):
    """Return the relative MAD^p and the MAD^y after each acquisition, or only after the last."""
    make, initial, total, followed = SMALL[name]
    case, only_last = make(), count is not None or criterion == "random"
    count = count or (total if only_last else followed)
    names = list(case.problem.inputs)
    axis = np.linspace(0, 1, 100 if len(names) == 1 else 20)
    grid = pd.DataFrame(
        np.stack(np.meshgrid(*[axis] * len(names)), -1).reshape(-1, len(names)), columns=names
    )
    if papers_references:
        criterion = on_grids(criterion, grid)
    data, calibration = start(case, criterion, initial, count, seed, discrepancy, kernel)
    truth = case.mean(grid, discrepancy=discrepancy)
    exact = norm.pdf(data["y"].to_numpy(), simulate(case, data, THETAS[:, None]), case.noise).prod(
        1
    )
    posterior, field = [], []
    for run in range(1, initial + count + 1):
        [point] = calibration.ask()
        calibration.tell(point, case.problem.simulator(**point))
        if run > initial and (not only_last or run == initial + count):
            surrogate, fit = calibration._planner.surrogate, calibration._planner.estimate()
            log_mean, _ = log_posterior_moments(
                surrogate.emulator, data[names], data[["y"]], case.noise**2, THETAS[:, None]
            )
            posterior.append(abs(np.exp(log_mean.numpy()) - exact).mean() / exact.mean())
            mean = surrogate.slices(grid.to_numpy()).linearise(fit.theta)[0]
            field.append(
                abs(
                    (mean + (fit.discrepancy.mean(grid.to_numpy()) if discrepancy else 0))[:, 0]
                    - truth
                ).mean()
            )
    return {"posterior": np.array(posterior), "field": np.array(field)}


def table_1(seeds):
    rows, curves = [], {}
    for (name, criterion, metric), paper in PAPER.items():
        discrepancy, column = "discrepancy" in metric, metric.split()[0]
        for each in ("random", criterion):
            if (key := (name, each, discrepancy)) not in curves:
                curves[key] = across(errors, [(*key, seed) for seed in seeds])
        ours, random = (
            np.stack(curves[name, c, discrepancy][column]) for c in (criterion, "random")
        )
        goal = 0.05 if (name, metric) == ("3-D", "posterior") else random.mean()

        def first(curve, goal=goal):
            return (
                int(np.argmax(curve <= goal)) + 1 if (curve <= goal).any() else f"over {len(curve)}"
            )

        rows.append(
            (
                name,
                metric,
                criterion,
                paper,
                first(ours.mean(0)),
                f"{goal:.3g}",
                mean_and_error(random[:, 0]),
                mean_and_error(ours[:, min(paper, ours.shape[1]) - 1]),
            )
        )
    columns = [
        "function",
        "error",
        "criterion",
        "paper",
        "botwin",
        "goal",
        "random at the end",
        "botwin at the paper's count",
    ]
    show(
        "Table 1: acquisitions for the mean error to reach the goal",
        pd.DataFrame(rows, columns=columns).set_index("function"),
    )


def interval_score(values, best):
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    return high - low + 20 * (np.maximum(low - best, 0) + np.maximum(best - high, 0))


def acquired(case, criterion, initial, count, seed, discrepancy=False):
    data, calibration = start(case, criterion, initial, count, seed, discrepancy)
    runs, problem = calibration.run().runs[initial:], case.problem
    return (
        data,
        problem.inputs.to_cube(runs, len(runs)),
        problem.parameters.to_cube(runs, len(runs)),
    )


def table_2(name, criterion, seed):
    make, initial, count, _ = SMALL[name]
    data, _, thetas = acquired(case := make(), criterion, initial, count, seed, discrepancy=True)

    def squares(theta):
        return ((simulate(case, data, theta) - data["y"]) ** 2).sum()

    near = min(THETAS, key=squares)
    best = minimize_scalar(squares, bounds=(near - 0.02, near + 0.02)).x
    return {
        "function": name,
        "criterion": criterion,
        "interval score": interval_score(thetas, best)[0],
    }


def table_3(inputs, criterion, seed):
    _, X, thetas = acquired(
        analytic.twelve_dimensional(inputs), criterion, 50 if inputs == 2 else 30, 150, seed
    )
    width = np.diff(np.quantile(X, [0.05, 0.95], axis=0), axis=0).mean()
    return {
        "inputs": inputs,
        "criterion": criterion,
        "width of x": width,
        "score of θ": interval_score(thetas, 0.5).mean(),
    }


def table_5(criterion, seed):
    _, _, thetas = acquired(case := epidemic.experiment(), criterion, 50, 150, seed)
    best = case.problem.parameters.to_cube(case.truth, 1)[0]
    return {
        "criterion": criterion,
        **dict(zip(case.truth, interval_score(thetas, best), strict=True)),
    }


if __name__ == "__main__":
    args = arguments(__doc__, 12, ["1", "short", "2", "3", "5"])
    few, methods = args.seeds[:2], ("eivar-field", "eivar", "lhs", "variance", "imspe")
    if "1" in args.only:
        table_1(args.seeds)
    if "short" in args.only:
        for kernel in ("matern32", "auto"):
            jobs = [("sine", "eivar", False, seed, 20, kernel, False) for seed in args.seeds]
            quartiles = np.quantile(
                np.concatenate(across(errors, jobs)["posterior"]), [0.5, 0.25, 0.75]
            )
            print(
                "10 + 20 runs, {}: median MAD^p {:.2g} (quartiles {:.2g}, {:.2g})".format(
                    kernel, *quartiles
                )
            )
    if "2" in args.only:
        jobs = [(name, c, seed) for name in SMALL for c in methods[:3] for seed in few]
        summarise("Table 2", across(table_2, jobs), ["function", "criterion"])
    if "3" in args.only:
        jobs = [(q, c, seed) for q in (2, 6, 10) for c in methods for seed in few[:1]]
        summarise("Table 3", across(table_3, jobs), ["inputs", "criterion"])
    if "5" in args.only:
        summarise(
            "Table 5",
            across(table_5, [(c, seed) for c in methods for seed in few[:1]]),
            "criterion",
        )
