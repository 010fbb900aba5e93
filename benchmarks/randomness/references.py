"""Reference posteriors, which share no inference with the library.

Where the likelihood is known, `on_grid` evaluates it over the part of the unit cube that holds the
posterior. With more parameters, `by_importance` suits a posterior that is nearly normal, and
`by_tempering` one that is not. Where it is not known, `LongABC` makes one very long table of runs,
and uses it for every data set.
`coverage` checks a reference as any other method is checked.
"""

import os
import zlib
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from benchmarks.randomness.cases import by_name, from_cube

DRAWS = 4000
NEGLIGIBLE = 12.0  # A cell this far below the greatest log density holds no mass worth keeping.


def on_grid(log_likelihood, ranges, rng, *, cells=64, count=DRAWS):
    """Draw from an exact posterior of a few parameters, under a prior that is uniform in the cube.

    The grid shrinks to the box that holds the mass, until the mass fills most of it, and grows
    where it cuts the mass off. A draw is a cell, chosen by its density, and a uniform point in it.

    Args:
        log_likelihood: Takes each parameter by name, as an array along an axis of its own, and
            returns the log likelihood of all their combinations.
        ranges: The parameters' ranges.
        rng: The source of the draws.
        cells: How many cells there are along each axis.
        count: How many draws to return.
    """
    p = len(ranges)
    low, high = np.zeros(p), np.ones(p)
    for _ in range(50):
        step = (high - low) / cells
        centres = low + step * (np.arange(cells)[:, None] + 0.5)
        axes = np.meshgrid(*from_cube(ranges, centres).T, indexing="ij", sparse=True)
        logs = log_likelihood(**dict(zip(ranges, axes, strict=True)))
        held = np.argwhere(logs > logs.max() - NEGLIGIBLE)
        first, last = held.min(axis=0), held.max(axis=0)
        cut_below = (first == 0) & (low > 0)
        cut_above = (last == cells - 1) & (high < 1)
        if cut_below.any() or cut_above.any():
            low = np.maximum(low - cut_below * step * cells / 2, 0)
            high = np.minimum(high + cut_above * step * cells / 2, 1)
        elif np.any(last - first < 0.6 * cells):
            high = np.minimum(low + step * (last + 3), 1)
            low = np.maximum(low + step * (first - 2), 0)
        else:
            break
    else:
        raise RuntimeError("The grid did not settle on the posterior. Give it more cells.")
    chosen = rng.choice(logs.size, count, p=_normalised(logs.ravel()))
    corners = np.column_stack(np.unravel_index(chosen, logs.shape))
    return from_cube(ranges, low + step * (corners + rng.random((count, p))))


def by_importance(log_density, start, rng, *, count=DRAWS, steps=25):
    """Draw from a density with one mode, by adaptive importance sampling and Metropolis steps.

    A Student proposal starts from Laplace's approximation, and takes the moments of its own
    weighted draws. Resampling repeats some of those. So each then makes independence Metropolis
    steps with the same proposal, which part the copies and leave the density as it is.

    Args:
        log_density: Maps ``n x p`` points to their n log densities, apart from a constant.
        start: Where the search for the mode starts.
        rng: The source of the draws.
        count: How many draws to return.
        steps: How many Metropolis steps each makes.
    """
    mode = optimize.minimize(lambda point: -log_density(point[None])[0], start, method="BFGS")
    mean, covariance = mode.x, mode.hess_inv
    for _ in range(4):
        proposal = stats.multivariate_t(mean, covariance, df=10)
        points = proposal.rvs(2 * count, random_state=rng)
        logs = log_density(points) - proposal.logpdf(points)
        weights = _normalised(logs)
        mean = weights @ points
        covariance = np.cov(points.T, aweights=weights)
    chosen = rng.choice(len(points), count, p=weights)
    points, logs = points[chosen], logs[chosen]
    for _ in range(steps):
        offers = proposal.rvs(count, random_state=rng)
        offered = log_density(offers) - proposal.logpdf(offers)
        taken = offered - logs > -rng.exponential(size=count)
        points[taken] = offers[taken]
        logs[taken] = offered[taken]
    return points


def by_tempering(log_likelihood, ranges, rng, *, count=DRAWS, steps=40):
    """Draw from an exact posterior by sequential Monte Carlo, from a prior uniform in the cube.

    Each stage raises the likelihood's power until half of the effective sample is left, resamples,
    and makes differential-evolution Metropolis steps, whose sizes span two decades.

    Args:
        log_likelihood: Takes n values of each parameter by name, and returns n log likelihoods.
        ranges: The parameters' ranges.
        rng: The source of the draws.
        count: How many draws to return.
        steps: How many Metropolis steps a stage makes. The last makes five times as many.
    """

    def evaluate(cube):
        return log_likelihood(**by_name(ranges, from_cube(ranges, cube)))

    cube = rng.random((count, len(ranges)))
    logs = evaluate(cube)
    power = 0.0
    while power < 1:
        rise = 1 - power
        while np.sum(_normalised(rise * logs) ** 2) > 2 / count:
            rise *= 0.8
        power = 1.0 if rise == 1 - power else power + rise
        chosen = rng.choice(count, count, p=_normalised(rise * logs))
        cube, logs = cube[chosen], logs[chosen]
        for _ in range(steps if power < 1 else 5 * steps):
            sizes = 10 ** rng.uniform(-2, 0, (count, 1))
            offers = cube + sizes * (cube[rng.permutation(count)] - cube[rng.permutation(count)])
            inside = np.all((offers >= 0) & (offers <= 1), axis=1)
            offered = evaluate(offers.clip(0, 1))
            taken = inside & (power * (offered - logs) > -rng.exponential(size=count))
            cube[taken] = offers[taken]
            logs[taken] = offered[taken]
    return from_cube(ranges, cube)


def _normalised(logs):
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


class LongABC:
    """Rejection ABC on one long table, with learned summaries and a regression adjustment.

    A network is fitted to the table to give each parameter's posterior mean and log SD from a
    run's features. Those are the summaries, as in semi-automatic ABC. The nearest runs are kept.
    Their errors about the network's mean, over its SD, are corrected by a local linear regression,
    and are put about the data's own mean with the data's own SD. So the network only ranks and
    scales the runs, and the spread comes from the table. A draw beyond a bound is reflected, since
    the table is already cut off there, and to drop it would narrow the intervals.

    The table is built when it is first needed. If ``BOTWIN_BENCHMARK_CACHE`` names a folder, it is
    kept there, under a name that changes with the simulator, the ranges and the features.

    Args:
        name: The start of the cached file's name.
        ranges: The parameters' ranges. The prior is uniform in their cube.
        simulate: Takes ``rng`` and an array of n values for each parameter, and returns n runs.
        features: Maps n runs to ``n x k`` numbers that say what the runs say of the parameters.
        read: Maps the data to the form of ``simulate``'s result, with n = 1.
        runs: The length of the table.
    """

    KEPT = 1500
    CHUNK = 10_000

    def __init__(self, name, ranges, simulate, features, read, runs=300_000):
        self.name = name
        self.ranges = ranges
        self.simulate = simulate
        self.features = features
        self.read = read
        self.runs = runs

    def __call__(self, data, rng):
        table = self.table
        observed = _summarise(table, self.features(self.read(data)))[0]
        gaps = table["summaries"] - observed
        gaps = gaps / table["summaries"].std(axis=0)
        distances = np.einsum("ij,ij->i", gaps, gaps)
        # Counts give equal runs, and ties among them are broken at random.
        distances = distances + 1e-12 * rng.random(len(distances))
        near = np.argpartition(distances, self.KEPT)[: self.KEPT]
        cube = self._adjusted(near, gaps[near], observed)
        reflected = np.abs((cube + 1) % 2 - 1)
        return from_cube(self.ranges, rng.permutation(reflected))

    @cached_property
    def table(self):
        """The runs' points in the cube and their summaries, with the network's weights."""
        folder = os.environ.get("BOTWIN_BENCHMARK_CACHE")
        if not folder:
            return self._build()
        path = Path(folder) / f"{self.name}-{self.runs}-{self._fingerprint():08x}.npz"
        if path.exists():
            with np.load(path) as saved:
                return dict(saved)
        table = self._build()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, **table)
        partial.replace(path)
        return table

    def _adjusted(self, near, gaps, observed):
        means, log_sds = np.split(self.table["summaries"][near], 2, axis=1)
        errors = (self.table["cube"][near] - means) / np.exp(log_sds)
        design = np.column_stack([np.ones(len(near)), gaps])
        slopes = np.linalg.lstsq(design, errors, rcond=1e-4)[0][1:]
        errors = errors - gaps @ slopes
        mean, log_sd = np.split(observed, 2)
        return mean + np.exp(log_sd) * errors

    def _run(self, cube, rng):
        values = by_name(self.ranges, from_cube(self.ranges, cube))
        return self.features(self.simulate(**values, rng=rng))

    def _fingerprint(self):
        rng = np.random.default_rng(0)
        features = self._run(rng.random((20, len(self.ranges))), rng)
        return zlib.crc32(features.astype(np.float32).tobytes())

    def _build(self):
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        cube = rng.random((self.runs, len(self.ranges)))
        chunks = np.array_split(cube, max(self.runs // self.CHUNK, 1))
        features = np.concatenate([self._run(chunk, rng) for chunk in chunks])
        table = {"cube": cube, "centre": features.mean(axis=0), "scale": features.std(axis=0)}
        table |= _fit_network(_standardise(table, features), cube, rng)
        parts = np.array_split(features, len(chunks))
        table["summaries"] = np.concatenate([_summarise(table, part) for part in parts])
        return table


def _standardise(table, features):
    """Standardise the features, and draw in their tails."""
    return np.arcsinh((features - table["centre"]) / table["scale"])


def _summarise(table, features):
    """Return the network's p means and then its p log SDs, in the cube, for each run."""
    values = _standardise(table, features)
    for layer in range(3):
        values = values @ table[f"weight{layer}"].T + table[f"bias{layer}"]
        values = values * (1 + np.tanh(values / 2)) / 2  # SiLU
    return values @ table["weight3"].T + table["bias3"]


def _fit_network(features, cube, rng, *, width=64, steps=8000, batch=512):
    """Fit a normal density of each parameter given the features, and return its weights."""
    import torch

    inputs = torch.as_tensor(features, dtype=torch.float32)
    targets = torch.as_tensor(cube, dtype=torch.float32)
    sizes = [features.shape[1], width, width, width, 2 * cube.shape[1]]
    with torch.random.fork_rng():
        torch.manual_seed(int(rng.integers(2**31)))
        layers = [torch.nn.Linear(sizes[i], sizes[i + 1]) for i in range(4)]
    silu = torch.nn.SiLU()
    network = torch.nn.Sequential(layers[0], silu, layers[1], silu, layers[2], silu, layers[3])
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for _ in range(steps):
        chosen = torch.as_tensor(rng.integers(len(cube), size=batch))
        mean, log_sd = network(inputs[chosen]).chunk(2, dim=1)
        errors = (targets[chosen] - mean) / log_sd.exp()
        loss = (log_sd + errors.square() / 2).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    weights = {}
    for index, layer in enumerate(layers):
        weights[f"weight{index}"] = layer.weight.detach().double().numpy()
        weights[f"bias{index}"] = layer.bias.detach().double().numpy()
    return weights


def interaction(own, other, interval):
    """Estimate the two rates in ``d log(own) / dt = constant + slope * other`` from counts.

    The changes of the log are regressed on the other count, each weighted by its own count, to
    which its precision is proportional. An extinct population has no weight.

    Args:
        own: ``n x times`` counts.
        other: ``n x times`` counts that drive them.
        interval: The time between counts.

    Returns:
        ``n x 3``: the constant, the slope times the weighted mean of ``other``, and its log.
    """
    growth = np.diff(np.log(own + 0.5)) / interval
    driver = (other[:, 1:] + other[:, :-1]) / 2
    weights = np.sqrt(own[:, 1:] * own[:, :-1]) + 1e-9
    weights = weights / weights.sum(axis=1, keepdims=True)
    level = np.sum(weights * driver, axis=1)
    centred = driver - level[:, None]
    slope = np.sum(weights * centred * growth, axis=1) / (np.sum(weights * centred**2, axis=1) + 1)
    constant = np.sum(weights * growth, axis=1) - slope * level
    return np.column_stack([constant, slope * level, np.log1p(level)])


def coverage(case, count=100, probability=0.9, seed=0):
    """Return how often the reference's central intervals hold the truth, for each parameter."""
    held = []
    for rng in np.random.default_rng(seed).spawn(count):
        truth = case.truth(rng)
        draws = case.reference(case.measure(truth, rng), rng)
        ranks = np.mean(draws < list(truth.values()), axis=0)
        held.append(np.abs(ranks - 0.5) <= probability / 2)
    return dict(zip(case.problem.parameters, np.mean(held, axis=0).tolist(), strict=True))
