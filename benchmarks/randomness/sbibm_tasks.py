"""Five tasks of the simulation-based inference benchmark, sbibm, and its score.

They are written from the definitions of Lueckmann, Boelts, Greenberg, Gonçalves and Macke (2021),
"Benchmarking Simulation-Based Inference". Each reference is 10,000 draws from the exact likelihood.
A prior with no bounds is cut off at five SD. `published` reads the benchmark's own observations and
reference draws from a copy of https://github.com/sbi-benchmark/sbibm.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag, toeplitz
from scipy.special import expit, xlog1py
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import botwin as bt
from benchmarks.randomness.cases import Case, realisations, uniform_truth
from benchmarks.randomness.references import by_importance, by_tempering, on_grid

DRAWS = 10_000
REACH = 5


def _numbered(stem, count):
    return [f"{stem}{index}" for index in range(1, count + 1)]


def _named(stem, values):
    return dict(zip(_numbered(stem, len(values)), values.tolist(), strict=True))


def _vector(theta):
    return np.array([theta[name] for name in _numbered("theta", len(theta))])


def _row(problem, data):
    return data[list(problem.outputs)].to_numpy()[0]


def _inside(problem, points):
    lows = [each.low for each in problem.parameters.values()]
    highs = [each.high for each in problem.parameters.values()]
    return np.all((points >= lows) & (points <= highs), axis=-1)


def _truth_from(problem, draw):
    """Return a ``truth`` that repeats ``draw(rng)`` until it is within the ranges."""

    def truth(rng):
        while True:
            values = draw(rng)
            if _inside(problem, values):
                return dict(zip(problem.parameters, values.tolist(), strict=True))

    return truth


SIR_DAYS = 17.0 * np.arange(10)
POPULATION = 1e6
TESTED = 1000


def _log_prevalence(beta, gamma):
    """Return the log of the share who are ill on each day, by Runge-Kutta steps in the logs."""
    step = 0.5

    def slopes(well, ill):
        return -beta * np.exp(ill), beta * np.exp(well) - gamma

    zero = 0 * beta * gamma
    well = zero + np.log1p(-1 / POPULATION)
    ill = zero - np.log(POPULATION)
    seen = [ill]
    for _ in SIR_DAYS[1:]:
        for _ in range(34):
            well1, ill1 = slopes(well, ill)
            well2, ill2 = slopes(well + step / 2 * well1, ill + step / 2 * ill1)
            well3, ill3 = slopes(well + step / 2 * well2, ill + step / 2 * ill2)
            well4, ill4 = slopes(well + step * well3, ill + step * ill3)
            well = well + step / 6 * (well1 + 2 * well2 + 2 * well3 + well4)
            ill = ill + step / 6 * (ill1 + 2 * ill2 + 2 * ill3 + ill4)
        seen.append(ill)
    return np.stack(seen, axis=-1)


def sir(beta, gamma, rng):
    """Return how many of 1,000 people test positive on every 17th day of an SIR epidemic.

    The epidemic is deterministic, from one case in a million people. The tests are binomial.
    """
    return rng.binomial(TESTED, np.exp(_log_prevalence(beta, gamma))).astype(float)


def _sir_case():
    medians = np.array([0.4, 0.125])
    sds = np.array([0.5, 0.2])
    parameters = {}
    for name, median, sd in zip(["beta", "gamma"], medians, sds, strict=True):
        factor = np.exp(REACH * sd)
        prior = stats.lognorm(sd, scale=median)
        parameters[name] = bt.Range(median / factor, median * factor, log=True, prior=prior)
    grid = {"t": SIR_DAYS}
    problem = bt.Problem(sir, grid=grid, parameters=parameters, outputs=["positive"])

    def reference(data, rng):
        positive = data["positive"].to_numpy()

        def log_density(beta, gamma):
            """Return the log posterior of the logs, in which the grid is even."""
            logs = _log_prevalence(beta, gamma)
            total = np.sum(positive * logs + xlog1py(TESTED - positive, -np.exp(logs)), axis=-1)
            for value, median, sd in zip([beta, gamma], medians, sds, strict=True):
                total = total - (np.log(value / median) / sd) ** 2 / 2
            return total

        return on_grid(log_density, problem.parameters, rng, cells=200, count=DRAWS)

    truth = _truth_from(problem, lambda rng: rng.lognormal(np.log(medians), sds))
    return Case("sir", problem, truth, realisations(problem, grid), reference)


LINEAR_SD = np.sqrt(0.1)


def gaussian_linear(rng, **theta):
    """Return the ten parameters plus normal noise. That and the prior have a variance of 0.1."""
    return _named("x", rng.normal(_vector(theta), LINEAR_SD))


def _gaussian_linear_case():
    bound = REACH * LINEAR_SD
    each = bt.Range(-bound, bound, prior=stats.norm(0, LINEAR_SD))
    parameters = dict.fromkeys(_numbered("theta", 10), each)
    problem = bt.Problem(gaussian_linear, parameters=parameters, outputs=_numbered("x", 10))

    def reference(data, rng):
        draws = rng.normal(_row(problem, data) / 2, LINEAR_SD / np.sqrt(2), (DRAWS, 10))
        return draws[_inside(problem, draws)]

    truth = _truth_from(problem, lambda rng: rng.normal(0, LINEAR_SD, 10))
    return Case("gaussian_linear", problem, truth, realisations(problem), reference)


# The task fixes its stimulus as white noise from this generator and seed.
STIMULUS = np.random.RandomState(42).standard_normal(100)
DESIGN = np.column_stack([np.ones(100), toeplitz(STIMULUS, np.zeros(9))])


def bernoulli_glm(rng, **theta):
    """Return the ten sufficient statistics of a neuron's spikes in 100 bins.

    The log odds of a spike are an offset plus a filter of the last nine values of a stimulus. The
    statistics are the number of spikes, and the sum of the stimulus at each lag before them.
    """
    spikes = rng.random(len(DESIGN)) < expit(DESIGN @ _vector(theta))
    return _named("x", spikes @ DESIGN)


def _bernoulli_glm_case():
    # The prior penalises the filter's second differences, and its size at long lags.
    difference = np.eye(9) - np.eye(9, k=-1)
    penalty = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    precision = block_diag(0.5, penalty.T @ penalty)
    covariance = np.linalg.inv(precision)
    prior = stats.multivariate_normal(np.zeros(10), covariance)
    bounds = _named("theta", REACH * np.sqrt(np.diag(covariance)))
    problem = bt.Problem(
        bernoulli_glm,
        parameters={name: (-bound, bound) for name, bound in bounds.items()},
        outputs=_numbered("x", 10),
        prior=prior,
    )

    def reference(data, rng):
        statistics = _row(problem, data)

        def log_density(points):
            normaliser = np.log1p(np.exp(points @ DESIGN.T)).sum(axis=1)
            return points @ statistics - normaliser + prior.logpdf(points)

        draws = by_importance(log_density, np.zeros(10), rng, count=DRAWS)
        return draws[_inside(problem, draws)]

    truth = _truth_from(problem, lambda rng: prior.rvs(random_state=rng))
    return Case("bernoulli_glm", problem, truth, realisations(problem), reference)


def _crescent(rng, count=None):
    angle = rng.uniform(-np.pi / 2, np.pi / 2, count)
    radius = rng.normal(0.1, 0.01, count)
    return radius * np.cos(angle) + 0.25, radius * np.sin(angle)


def two_moons(theta1, theta2, rng):
    """Return a point of a thin half circle, moved by the parameters' difference and sum.

    The sum's sign is lost, so the posterior is two crescents.
    """
    across, up = _crescent(rng)
    return {
        "x1": across - abs(theta1 + theta2) / np.sqrt(2),
        "x2": up + (theta2 - theta1) / np.sqrt(2),
    }


def _two_moons_case():
    parameters = dict.fromkeys(_numbered("theta", 2), (-1, 1))
    problem = bt.Problem(two_moons, parameters=parameters, outputs=_numbered("x", 2))

    def reference(data, rng):
        """Draw the noise, and solve for the parameters, which move it without stretching it."""
        x1, x2 = _row(problem, data)
        draws = np.empty((0, 2))
        for _ in range(2000):
            across, up = _crescent(rng, 5 * DRAWS)
            size = across - x1
            total = size * rng.choice([-1, 1], len(size))
            difference = x2 - up
            points = np.column_stack([total - difference, total + difference]) / np.sqrt(2)
            draws = np.vstack([draws, points[(size >= 0) & _inside(problem, points)]])
            if len(draws) >= DRAWS:
                return draws[:DRAWS]
        raise ValueError("Almost no parameters within the ranges can give this data.")

    return Case("two_moons", problem, uniform_truth(problem), realisations(problem), reference)


def _slcp_covariance(theta3, theta4, theta5):
    """Return the two variances, each with the task's jitter, and the covariance."""
    return theta3**4 + 1e-6, theta4**4 + 1e-6, np.tanh(theta5) * theta3**2 * theta4**2


def slcp(theta1, theta2, theta3, theta4, theta5, rng):
    """Return four points of a bivariate normal, one after another.

    Its mean is the first two parameters, its SDs are the squares of the next two, and its
    correlation is the tanh of the last. The signs of those two are lost, which makes four modes.
    """
    first, second, shared = _slcp_covariance(theta3, theta4, theta5)
    covariance = [[first, shared], [shared, second]]
    points = rng.multivariate_normal([theta1, theta2], covariance, 4, method="cholesky")
    return _named("x", points.ravel())


def _slcp_case():
    parameters = dict.fromkeys(_numbered("theta", 5), (-3, 3))
    problem = bt.Problem(slcp, parameters=parameters, outputs=_numbered("x", 8))
    one_mode = dict(problem.parameters) | dict.fromkeys(["theta3", "theta4"], bt.Range(0, 3))

    def reference(data, rng):
        points = _row(problem, data).reshape(4, 2)
        mean = points.mean(axis=0)
        moments = np.cov(points.T, bias=True)

        def log_likelihood(theta1, theta2, theta3, theta4, theta5):
            first, second, shared = _slcp_covariance(theta3, theta4, theta5)
            determinant = first * second - shared**2
            gap1, gap2 = mean[0] - theta1, mean[1] - theta2
            form = second * (moments[0, 0] + gap1**2) + first * (moments[1, 1] + gap2**2)
            form = form - 2 * shared * (moments[0, 1] + gap1 * gap2)
            return -2 * (np.log(determinant) + form / determinant)

        draws = by_tempering(log_likelihood, one_mode, rng, count=DRAWS)
        draws[:, 2:4] *= rng.choice([-1, 1], (DRAWS, 2))
        return draws

    return Case("slcp", problem, uniform_truth(problem), realisations(problem), reference)


TASKS: dict[str, Case] = {
    case.name: case
    for case in [
        _sir_case(),
        _gaussian_linear_case(),
        _bernoulli_glm_case(),
        _two_moons_case(),
        _slcp_case(),
    ]
}


def c2st(a, b, seed=1, count=None):
    """Return how well a classifier tells two samples apart: 0.5 if it cannot, and at most 1.

    Both are standardised by the first. The classifier has two hidden layers of ten units for each
    dimension, and its accuracy is the mean of five folds. Published scores use 10,000 draws a side.
    With fewer it finds less of a difference, so its score flatters.

    Args:
        a: ``n x p`` reference draws.
        b: ``m x p`` draws to judge.
        seed: Sets the draws that are used, the folds and the classifier.
        count: The most draws to use of each. They are always cut to the same number.
    """
    rng = np.random.default_rng(seed)
    size = min(len(a), len(b), count or len(a))
    a = rng.permutation(np.asarray(a, dtype=float))[:size]
    b = rng.permutation(np.asarray(b, dtype=float))[:size]
    points = (np.vstack([a, b]) - a.mean(axis=0)) / a.std(axis=0, ddof=1)
    labels = np.repeat([0, 1], size)
    width = 10 * a.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=seed)
    folds = KFold(5, shuffle=True, random_state=seed)
    return float(cross_val_score(classifier, points.astype(np.float32), labels, cv=folds).mean())


def published(path, name, number):
    """Read one of sbibm's own observations, in the forms that the task's `Case` uses.

    Args:
        path: A checkout of the sbibm repository.
        name: A key of ``TASKS``.
        number: Which observation, from 1 to 10.

    Returns:
        The truth by name, the data, and the published reference's ``10,000 x p`` draws.
    """
    problem = TASKS[name].problem
    folder = Path(path) / "sbibm" / "tasks" / name / "files" / f"num_observation_{number}"
    values = pd.read_csv(folder / "true_parameters.csv").to_numpy()[0]
    truth = dict(zip(problem.parameters, values.tolist(), strict=True))
    observed = pd.read_csv(folder / "observation.csv").to_numpy(dtype=float)
    if name == "sir":
        data = pd.DataFrame({"t": SIR_DAYS, "positive": observed[0]})
    else:
        data = pd.DataFrame(observed, columns=list(problem.outputs))
    draws = pd.read_csv(folder / "reference_posterior_samples.csv.bz2").to_numpy()
    return truth, data, draws
