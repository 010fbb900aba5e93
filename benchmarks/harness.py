"""Seeds across processes, error bars and tables."""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import botwin as bt


def arguments(description, seeds=0, parts=(), files=()):
    parser = argparse.ArgumentParser(description=description)
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds)
        parser.add_argument("--first-seed", type=int, default=0)
    for name in files:
        parser.add_argument(f"--{name}", metavar="PATH")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--device", default=device(), help="where botwin fits its models")
    args = parser.parse_args()
    os.environ["BOTWIN_BENCHMARK_DEVICE"] = args.device  # which worker processes inherit
    if seeds:
        args.seeds = range(args.first_seed, args.first_seed + args.seeds)
    return args


def device():
    return os.environ.get("BOTWIN_BENCHMARK_DEVICE", "cpu")


def quiet():
    warnings.simplefilter("ignore", bt.BotwinWarning)


def across(function, jobs, threads=1):
    """Call ``function`` on each tuple of arguments, in as many processes as fill the cores."""
    os.environ["OMP_NUM_THREADS"] = str(threads)
    context, processes = multiprocessing.get_context("spawn"), max(os.cpu_count() // threads, 1)
    with ProcessPoolExecutor(processes, mp_context=context, initializer=quiet) as pool:
        futures = [pool.submit(function, *job) for job in jobs]
        return pd.DataFrame([future.result() for future in futures])


def mean_and_error(values):
    """Format a mean with its standard error."""
    values = np.asarray(values, dtype=float)
    values = values[~np.isnan(values)]
    if not len(values):
        return "–"
    if len(values) < 2 or not np.isfinite(values).all() or values.min() == values.max():
        return f"{values.mean():.3g}"
    error = values.std(ddof=1) / np.sqrt(len(values))
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def show(title, table):
    """Print a DataFrame as a Markdown table."""
    table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    print(
        f"\n### {title}\n",
        *("| " + " | ".join(map(str, line)) + " |" for line in lines),
        sep="\n",
        flush=True,
    )


def summarise(title, results, by):
    """Print the mean and standard error of every other column, for each group."""
    show(title, results.groupby(by, sort=False).agg(mean_and_error))


def seconds(function, repeats=5):
    """Return the median time of a call after one to warm up, and its last result."""
    times, result = [], function()
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
