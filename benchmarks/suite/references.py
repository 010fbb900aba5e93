"""Find each case's global optimum and sample its posterior, on the true simulator.

``python -m benchmarks.suite.references [names]`` rewrites those entries of ``data/suite.json``.

Each output has an unknown noise SD under a 1/σ prior. With those integrated out, the log
posterior in the cube is the sum over the outputs of ``-n/2 log SS``, and its peak is also the
maximum of the likelihood.
"""

import argparse
import json
import time

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares
from scipy.stats import qmc

from benchmarks.suite import CASES, TWO_MODES
from benchmarks.suite.case import REFERENCES
from benchmarks.suite.peers import FAILED, Differenced

STARTS = 32
CHAINS = 4
ESS = 3000  # sampling stops when every parameter has this many effective draws,
STEPS = 400_000  # or when each chain is this long
TAILS = 6  # the degrees of freedom of the independent proposals


def log_posterior(case, u):
    if u.min() < 0 or u.max() > 1:
        return -np.inf
    errors = case.errors(u)
    value = -errors.shape[1] / 2 * np.log((errors**2).sum(axis=1)).sum()
    return value if np.isfinite(value) else -np.inf


def descend(case, u, noise, tolerance, rounds):
    """Alternate least squares with new estimates of the outputs' noise. Return the last fit."""
    for _ in range(rounds if len(case.outputs) > 1 else 1):
        residuals = Differenced(
            lambda v, noise=noise: np.nan_to_num(case.errors(v) / noise, nan=FAILED).ravel()
        )
        fit = least_squares(
            residuals, u, residuals.jacobian, (0, 1), ftol=tolerance, xtol=1e-10, max_nfev=200
        )
        u, noise = fit.x, spread(case, fit.x)[:, None]
    return fit


def spread(case, u):
    """Return each output's RMS error, with the ``p`` lost degrees of freedom shared equally."""
    errors = case.errors(u)
    return np.sqrt((errors**2).mean(axis=1) * errors.size / (errors.size - case.p))


def optimise(case, rng):
    """Return the best of many fits, polished, and the log posterior at which each one ended."""
    starts = list(qmc.Sobol(case.p, rng=rng).random(STARTS))
    starts += [case.to_cube(case.truth)] if case.truth else []
    scale = case.readings.std(axis=1, keepdims=True)
    ends = [descend(case, u, scale, 1e-6, rounds=3).x for u in starts]
    heights = np.array([log_posterior(case, u) for u in ends])
    best = ends[heights.argmax()]
    return descend(case, best, spread(case, best)[:, None], 1e-13, rounds=20), heights


class Mixture:
    """Student's t distributions of equal weight, one to a mode."""

    def __init__(self, centres, covariances):
        self.centres, self.roots = np.array(centres), np.linalg.cholesky(covariances)
        identity = np.eye(self.centres.shape[1])
        self.inverses = np.array([solve_triangular(r, identity, lower=True) for r in self.roots])
        self.volumes = np.linalg.slogdet(self.roots)[1]

    def step(self, rng):
        """Draw a mode and a normal step of its shape. The mode does not depend on the state."""
        mode = rng.integers(len(self.centres))
        return mode, self.roots[mode] @ rng.standard_normal(self.centres.shape[1])

    def log_density(self, u):
        distances = ((self.inverses @ (u - self.centres)[..., None]) ** 2).sum(axis=(1, 2))
        logs = -(TAILS + len(u)) / 2 * np.log1p(distances / TAILS) - self.volumes
        return np.logaddexp.reduce(logs)


def walk(case, u, mixture, share, steps, rng):
    """Run Metropolis-Hastings, with a ``share`` of independent proposals among random steps.

    Returns:
        The states, and the rate at which the independent proposals were accepted.
    """
    states, height, jumps = np.empty((steps, case.p)), log_posterior(case, u), []
    for i in range(steps):
        mode, step = mixture.step(rng)
        if independent := rng.random() < share:
            new = mixture.centres[mode] + step * np.sqrt(TAILS / rng.chisquare(TAILS))
            correction = mixture.log_density(u) - mixture.log_density(new)
        else:
            new, correction = u + step * rng.uniform(0.5, 3) / np.sqrt(case.p), 0
        new_height = log_posterior(case, new)
        if accepted := -rng.exponential() < new_height - height + correction:
            u, height = new, new_height
        if independent:
            jumps.append(accepted)
        states[i] = u
    return states, np.mean(jumps)


def effective_size(chains):
    """Return each parameter's ESS in ``chains x steps x p`` draws, by Geyer's monotone sequence.

    The chains are split in half, and disagreement between the halves lowers it.
    """
    chains = np.concatenate(np.split(chains, 2, axis=1))
    count, steps, _ = chains.shape
    sizes = []
    for draws in chains.transpose(2, 0, 1):
        means = draws.mean(axis=1, keepdims=True)
        power = abs(np.fft.rfft(draws - means, 2 * steps)) ** 2
        covariance = np.fft.irfft(power.mean(axis=0))[: steps // 2 * 2] / steps
        correlation = 1 - (covariance[0] - covariance) / (covariance[0] + means.var(ddof=1))
        pairs = np.minimum.accumulate(correlation.reshape(-1, 2).sum(axis=1)).clip(0)
        sizes.append(count * steps / max(2 * pairs.sum() - 1, 1))
    return np.array(sizes)


def by_mode(draws, modes):
    nearest = ((draws[:, None] - modes) ** 2).sum(axis=2).argmin(axis=1)
    return [draws[nearest == i] for i in range(len(modes))]


def sample(case, modes, rng):
    """Adapt the proposals in a warm-up that is thrown away, then sample with them held fixed."""
    noise = spread(case, modes[0])[:, None]
    residuals = Differenced(lambda u: (case.errors(u) / noise).ravel())
    slopes = [residuals.jacobian(u) for u in modes]
    mixture = Mixture(modes, [np.linalg.inv(j.T @ j + 12 * np.eye(case.p)) for j in slopes])
    u, share, seen = modes[0], 0.5, []
    for _ in range(4):
        states, rate = walk(case, u, mixture, share, 400 + 20 * case.p**2, rng)
        seen.append(states)
        groups = by_mode(np.concatenate(seen), modes)
        mixture = Mixture(
            [group.mean(axis=0) for group in groups],
            [np.atleast_2d(np.cov(group.T)) for group in groups],
        )
        u, share = states[-1], np.clip(3 * rate, 0.2, 0.9)
    last = rng.choice(np.concatenate(seen), CHAINS)
    chains = np.empty((CHAINS, 0, case.p))
    while True:
        steps = max(1000, chains.shape[1] // 8 * 2)
        more = [walk(case, u, mixture, share, steps, rng)[0] for u in last]
        chains = np.concatenate([chains, more], axis=1)
        last, sizes = chains[:, -1], effective_size(chains)
        if sizes.min() >= ESS or chains.shape[1] >= STEPS:
            return chains.reshape(-1, case.p), sizes


def solve(case, seed=0):
    """Return a case's entry in the file."""
    rng = np.random.default_rng(seed)
    fit, heights = optimise(case, rng)
    modes = [fit.x]
    if case.mirror:
        values = case.from_cube(fit.x)
        modes = sorted([fit.x, case.to_cube(values | case.mirror(**values))], key=tuple)
    modes = np.array(modes)
    draws, sizes = sample(case, modes, rng)
    noise, drops = spread(case, modes[0]), log_posterior(case, modes[0]) - heights
    entry = {
        "optimum": modes[0],
        "noise": noise,
        "chi2": ((case.errors(modes[0]) / noise[:, None]) ** 2).sum(),
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "q05": np.quantile(draws, 0.05, axis=0),
        "q95": np.quantile(draws, 0.95, axis=0),
        "ess": sizes.astype(int),
        # The share of the starts that found the optimum, and the next one's drop in log posterior.
        "found": (drops < 0.1).mean().round(2),
        "runner_up": drops[drops >= 0.1].min().round(1) if drops.max() >= 0.1 else None,
    }
    if case.mirror:
        entry |= {"modes": modes, "mode_sd": [g.std(axis=0) for g in by_mode(draws, modes)]}
    return {key: np.asarray(value).tolist() for key, value in entry.items()}


def main():
    cases = CASES | TWO_MODES
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, every case")
    names = parser.parse_args().names or list(cases)
    if unknown := [name for name in names if name not in cases]:
        parser.error(f"no such case: {', '.join(unknown)}")
    saved = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
    for name in names:
        began = time.perf_counter()
        saved[name] = solve(cases[name])
        lines = [f"{json.dumps(key)}: {json.dumps(saved[key])}" for key in cases if key in saved]
        REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        seconds = time.perf_counter() - began
        print(f"{name}: least ESS {min(saved[name]['ess'])}, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
