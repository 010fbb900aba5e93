"""Any function of the outputs, with its uncertainty and where that comes from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from botwin import display
from botwin.analysis.shares import Expansion
from botwin.analysis.sources import Askable, as_source, labels_in
from botwin.calibration.questions.asking import (
    Asking,
    draw_count,
    make_runs,
    verdict,
    virtual_note,
)
from botwin.calibration.questions.functional import Functional, bounded
from botwin.calibration.questions.needs import need_of_function, relative_error
from botwin.calibration.questions.paths import Paths
from botwin.calibration.questions.scenario import scenario_of
from botwin.calibration.questions.source import Source, Worlds
from botwin.calibration.questions.target import RowsTarget
from botwin.data.labels import Labels
from botwin.data.tables import Table
from botwin.display import Readable, Summary
from botwin.errors import BotwinWarning, SettingError, warn
from botwin.models.threads import serial_blas
from botwin.problem.identity import digest
from botwin.problem.ranges import Array
from botwin.problem.settings import check_count, check_number, check_probability
from botwin.simulation.workers.dispatch import Workers

DISCREPANCY, CHANCE, EMULATOR = "the simulator's own error", "chance", "the emulator"
_WORTH_NAMING = 0.005  # of the variance


@dataclass(frozen=True, eq=False)
class Asked:
    """What a quantity was worked out from.

    Attributes:
        source: The source, as it then stood.
        function: The user's.
        inputs: The user's table.
        worlds: The draws of all that is unknown.
        values: The quantity in each, without the emulator's error.
        bands: The ``3 x n x m`` 5%, 50% and 95% quantiles of the outputs.
        rows: Their inputs.
        leading: The index of the output that it depends on most.
        labels: What the source's data said of itself.
    """

    source: Source
    function: Callable[[pd.DataFrame], Any]
    inputs: Table | None
    worlds: Worlds
    values: Array
    bands: Array
    rows: pd.DataFrame
    leading: int
    labels: Labels

    @property
    def inputs_named(self) -> list[str]:
        """The columns that place a row: its time, or its inputs."""
        problem = self.source.problem
        return [problem.dynamics.time] if problem.dynamics else list(problem.inputs.free)


@dataclass(frozen=True, eq=False)
class Quantity(Readable):
    """What is known of a function of the outputs. It can be a submodel of `attribute`.

    Attributes:
        estimate: Its median.
        shares: Each free parameter's share of its variance: the Shapley effect, which allows for
            their correlation. With the next three, they add up to 1.
        discrepancy_share: The share of what the simulator gets wrong, if that is modelled.
        chance_share: That of a random system's own scatter, which no measurement can remove.
        emulator_share: That of the emulator's error.
        verified: Whether the last runs tested the emulator for this quantity, and it passed.
        runs: The simulator runs that were made for it.
        warnings: The warnings that were issued about it.
    """

    estimate: float
    shares: dict[str, float]
    discrepancy_share: float = field(repr=False)
    chance_share: float = field(repr=False)
    emulator_share: float = field(repr=False)
    verified: bool
    runs: pd.DataFrame = field(repr=False)
    warnings: tuple[BotwinWarning, ...] = field(repr=False)
    _draws: Array = field(repr=False)
    _notes: tuple[str, ...] = field(repr=False)
    _asked: Asked = field(repr=False)

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return its central credible interval."""
        return central_interval(self._draws, level)

    def probability(self, *, above: float | None = None, below: float | None = None) -> float:
        """Return the probability that it is above a value, below one, or between the two."""
        if above is None and below is None:
            raise SettingError("Give a value to compare with, as in probability(above=80).")
        holds = np.ones(len(self._draws), dtype=bool)
        if above is not None:
            holds &= self._draws > check_number("above", above)
        if below is not None:
            holds &= self._draws < check_number("below", below)
        return float(holds.mean())

    def sample(self, count: int = 2000, *, seed: int | None = None) -> Array:
        """Return draws of it. There are at most 2,000 different ones."""
        rng = np.random.default_rng(0 if seed is None else check_count("seed", seed, 0))
        return np.resize(rng.permutation(self._draws), check_count("count", count))

    @property
    def _fingerprint(self) -> str:
        return digest(self._draws.astype("<f4"))

    def _summary(self) -> Summary:
        value, low, high = display.distinct(self.estimate, *self.interval(0.9))
        headline = f"It is about {value}, and between {low} and {high} with a probability of 90%."
        shares = {k: f"{v:.0%}" for k, v in all_shares(self).items()}
        table = pd.DataFrame({"share of its variance": shares})
        cost = f"That took {display.runs(len(self.runs))}."
        return Summary(headline, table, [*self.warnings, " ".join([cost, *self._notes])])


def quantity(
    source: Askable,
    function: Callable[[pd.DataFrame], Any],
    inputs: Table | None = None,
    *,
    budget: int | None = None,
    seed: int | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> Quantity:
    """Work out any function of the outputs, such as a peak, a total or the time to a threshold.

    The simulator is run at the rows that matter to it and at draws of the parameters, until the
    emulator's error is small beside the quantity's own uncertainty. The runs are kept for later
    questions, and the source is not changed.

    Args:
        source: What `calibrate` returned, or a twin.
        function: Gets a DataFrame of the inputs and one draw of every output, with no noise, and
            returns a number. Any other columns of ``inputs`` are there too.
        inputs: A table, as for the source's ``predict``. By default a curve's grid, or the record
            of a dynamic calibration.
        budget: The most runs to make. By default 20 and 4 for each parameter, or 200 for a random
            system.
        seed: Another gives other draws and runs. By default it comes from the source.
        workers: As for `calibrate`. One run is proposed for each.
        progress: Show a progress bar on standard error.

    Examples:
        >>> import botwin as bt
        >>> from botwin.examples import sine
        >>> result = bt.calibrate(sine.problem(), sine.measure(0.6, 20, seed=0), seed=0)
        >>> rise = quantity(result, lambda rows: rows["y"].diff().max(), {"x": [0.2, 0.4]})
        >>> round(rise.estimate, 1), rise.probability(above=1.0)
        (1.7, 1.0)
    """
    asked = as_source(source)
    asking = Asking.of(asked, budget, seed, workers, progress)
    found = worked_out(asked, function, inputs, asking, labels_in(source))
    warn(*found.warnings)
    return found


def worked_out(
    source: Source,
    function: Callable[[pd.DataFrame], Any],
    inputs: Table | None,
    asking: Asking,
    labels: Labels,
) -> Quantity:
    """Do `quantity`, and issue no warning."""
    checked, scenario = Functional("the function", function), scenario_of(source, inputs)
    worlds = source.worlds(draw_count(scenario), asking.seed)
    target = RowsTarget(
        lambda paths, rng: need_of_function(paths, checked, rng),
        scenario,
        worlds,
        asking.seed,
        [checked],
    )
    made, rng = make_runs(target, asking), np.random.default_rng([asking.seed, 14])
    with serial_blas():
        paths = target.paths(scenario.rows(), worlds)
        values = checked.values(paths)
        draws = checked.with_errors(paths, values, rng)
        error = relative_error(values, draws) * paths.reducible if paths.reducible else 0.0
        draws = np.where(np.isnan(draws), values, draws)
        *shares, added, emulator = _shares(source, paths, checked, values, draws, rng)
        if source.random:
            realised = checked.realised(paths, rng)
            draws = np.where(np.isnan(realised), draws, realised)
    judged = verdict(target, made, error, "the quantity")
    bands = source.problem.unwarp_bounds(np.quantile(paths.mean, [0.05, 0.5, 0.95], axis=0), 1)
    bands = np.where(paths.blank, np.nan, bands)
    return Quantity(
        estimate=float(np.quantile(draws, 0.5, method="inverted_cdf")),
        shares=dict(zip(source.problem.parameters.free, shares, strict=True)),
        discrepancy_share=0.0 if source.random else added,
        chance_share=added if source.random else 0.0,
        emulator_share=emulator,
        verified=judged.verified,
        runs=judged.runs,
        warnings=judged.warnings,
        _draws=draws,
        _notes=(*judged.notes, *virtual_note(source, target)),
        _asked=Asked(
            source,
            function,
            inputs,
            worlds,
            values,
            bands,
            paths.rows.table,
            int(target.need.effects.argmax()),
            labels,
        ),
    )


def central_interval(draws: Array, level: float) -> tuple[float, float]:
    """Return the central interval of some draws, which may be infinite."""
    level = check_probability("level", level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
    return float(low), float(high)


def asked_of(found: Quantity) -> Asked:
    """Return what a quantity was worked out from."""
    return found._asked


def all_shares(found: Quantity) -> dict[str, float]:
    """Return the parameters' shares, the greatest first, and then any others that are not tiny."""
    others = {
        DISCREPANCY: found.discrepancy_share,
        CHANCE: found.chance_share,
        EMULATOR: found.emulator_share,
    }
    own = dict(sorted(found.shares.items(), key=lambda pair: -pair[1]))
    return own | {name: each for name, each in others.items() if each >= _WORTH_NAMING}


def _shares(
    source: Source,
    paths: Paths,
    function: Functional,
    values: Array,
    draws: Array,
    rng: np.random.Generator,
) -> list[float]:
    """Return the shares of the parameters, and then those of the discrepancy and the emulator.

    A discrepancy is correlated with the parameters, since it makes up for them where there are
    readings. Its share is only what would be left if they were known.

    Args:
        source: The source.
        paths: The outputs in ``g`` worlds.
        function: The quantity.
        values: Its ``g`` values.
        draws: The same, with the emulator's error.
        rng: Chooses the orders of many parameters.
    """
    simulated = values
    if paths.discrepancy.any():
        simulated = function.values(paths, 1.0, discrepancy=False)
        simulated = np.where(np.isnan(simulated), values, simulated)
    simulated, values, draws = np.split(bounded(np.concatenate([simulated, values, draws])), 3)

    theta = paths.worlds.parameters_over(paths.rows)
    expansion = Expansion(source.problem.parameters.difference(theta, source.theta))
    of_parameters = simulated + expansion.fitted(values - simulated)
    by_parameter = of_parameters.var() * expansion.shapley_shares(of_parameters, rng)
    variances = np.append(by_parameter, [(values - of_parameters).var(), (draws - values).var()])
    return (variances / (variances.sum() or 1.0)).tolist()
