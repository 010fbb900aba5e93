"""What a calibration returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from botorch.models.model import Model
from torch import Tensor

from botwin import display
from botwin.calibration import dynamic
from botwin.calibration.exports import inference_data
from botwin.calibration.inference.combinations import Combination, determined
from botwin.calibration.inference.posterior import Posterior
from botwin.calibration.measurements import reading_cells, residual_table
from botwin.calibration.questions.archive import Archive
from botwin.calibration.questions.asking import sample_outputs
from botwin.calibration.questions.fitted import Fitted
from botwin.calibration.questions.realisations import predict_anew
from botwin.calibration.questions.scenario import Scheduled, scenario_of
from botwin.calibration.readings import ReadingsModel, log_posterior
from botwin.calibration.synthetic.posterior import RandomPosterior
from botwin.data.declared import Declared
from botwin.data.labels import Labels
from botwin.data.observations import predict_rows, problem_table, read_inputs
from botwin.data.tables import Table, beside
from botwin.display import Readable, Summary
from botwin.errors import BotwinWarning, DataError, SettingError, listing
from botwin.models import EmulatorDiagnostics
from botwin.problem.problem import Problem
from botwin.problem.randomness import MEANINGS, NUMERICAL
from botwin.problem.settings import check_count, check_probability
from botwin.sampling.smc import effective_size
from botwin.simulation.workers.dispatch import Workers
from botwin.storage.store import Store
from botwin.surrogate.surrogate import AnyEmulator


@dataclass(frozen=True, eq=False)
class CalibrationResult(Readable):
    """An estimate and its posterior, in the user's names and units.

    The posterior is sampled on the emulator when it is first needed, and costs no simulator runs.

    Attributes:
        estimate: The parameters that fit best, the fixed ones included. For a random system they
            are the posterior's medians.
        noise: The standard deviation of each output's noise: as given, or from the residuals.
            Where it varies, this is its root mean square. It is NaN for an output that has neither.
            For a random system it is the sensors' alone.
        converged: Whether more runs could no longer change the estimate.
        missing: How many readings were left out for gaps in the data.
        runs: The simulator runs, with ``error`` giving the reason where one failed.
        diagnostics: The emulator's cross-validation.
        warnings: The warnings that were issued about this result.
        verified: Whether the last runs, at the estimate and in the posterior, were predicted
            beforehand to well within the estimate's standard errors.
        least_squares: The estimate under independent Gaussian noise, if the noise model that was
            chosen has moved it by over a standard error. Otherwise None.
    """

    estimate: dict[str, float]
    noise: dict[str, float]
    converged: bool
    missing: int = field(repr=False)
    runs: pd.DataFrame = field(repr=False)
    diagnostics: EmulatorDiagnostics = field(repr=False)
    warnings: tuple[BotwinWarning, ...] = field(repr=False)
    _posterior: Posterior = field(repr=False)
    verified: bool = field(default=False, repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)
    _rows: dict[str, Any] | None = field(default=None, repr=False)
    _declared: Declared = field(default_factory=Declared, repr=False)
    _labels: Labels = field(default_factory=Labels, repr=False)
    least_squares: dict[str, float] | None = field(default=None, repr=False)
    _archive: Archive = field(default_factory=Archive, repr=False)

    @property
    def problem(self) -> Problem:
        """The problem that was calibrated."""
        return self._posterior.surrogate.problem

    @cached_property
    def emulator(self) -> AnyEmulator:
        """The BoTorch model, on the unit cube of the free inputs and parameters.

        It is accurate where the runs are: in the posterior, at inputs like the measured ones.
        For a curve its outputs are scores, and `readings_model` gives the readings themselves. A
        model of your own is its attribute ``model``.
        """
        return self._posterior.surrogate.plain_emulator()

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each reading, under its label in the data.

        The columns are its inputs, ``output``, ``measured``, ``fitted``, ``residual`` (their
        difference), ``standardised`` (over the noise's scale there), ``censored`` and ``outlier``.
        """
        table, source = residual_table(self._posterior, self._rows), self.problem.source
        if source and source.dynamics and (name := source.dynamics.experiment) in table:
            labels = pd.unique(self.problem.forcing.experiments)
            table[name] = labels[table[name].round().astype(int) - 1]
        return table

    @property
    def ess(self) -> dict[str, float]:
        """For each free parameter, the effective size of the sample behind `interval`."""
        sizes = effective_size(self._posterior.parameters(self._posterior.chains))
        return dict(zip(self.problem.parameters.free, sizes.tolist(), strict=True))

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each separate mode of the posterior: its parameters and ``probability``."""
        space, (theta, shares) = (
            self.problem.parameters,
            zip(*self._posterior.weighed_modes, strict=True),
        )
        columns = space.from_cube(np.array(theta)) | beside({"probability": shares}, space)
        return pd.DataFrame(columns).rename_axis("mode")

    @property
    def combinations(self) -> pd.DataFrame:
        """Products or sums that the data determines, of parameters that it does not.

        There is a row for each, under a formula such as ``R1·C``, with its ``estimate`` and its
        standard deviation ``sd``.
        """
        rows = {each.formula: [each.median, each.deviation] for each in self._combinations}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "sd"])

    @cached_property
    def _combinations(self) -> list[Combination]:
        space, posterior = self.problem.parameters, self._posterior
        theta = posterior.sample(space, 2000, posterior.generator())
        gaps = space.difference(theta[:, None], posterior.modes) / space.widths
        # Between separate modes, any curve through them all would seem to be determined.
        own = theta[(gaps**2).sum(-1).argmin(1) == 0]
        return determined(space, own) if len(own) > 10 * space.dim else []

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return each parameter's central credible interval, stretched to reach the estimate.

        That of a periodic parameter is given around the estimate, so it may pass a bound.
        """
        return self._posterior.intervals(self.problem.parameters, check_probability("level", level))

    def sample(self, count: int = 4000, *, seed: int | None = None) -> pd.DataFrame:
        """Return posterior draws, a column for each parameter. Another ``seed`` gives others."""
        seed = None if seed is None else check_count("seed", seed, 0)
        space, rng = self.problem.parameters, self._posterior.generator(seed)
        theta = self._posterior.sample(space, check_count("count", count), rng)
        return pd.DataFrame(space.from_cube(theta))

    def predict(
        self, inputs: Table | None = None, *, level: float = 0.9, noise: bool = True
    ) -> pd.DataFrame:
        """Predict the system: ``y``, ``y_lower`` and ``y_upper`` for each output.

        The interval allows for the parameters, the emulator, any discrepancy, and the noise. For a
        random system it is that of a new realisation.

        Args:
            inputs: A table with a column for each input. Not needed if there are none. It may
                have the column of standard deviations that the data had. For a problem with a time
                it has that and the forcing, and goes on from the data's earlier rows. Rows that
                the data did not have cost a run for each parameter, and one more.
            level: The interval's coverage.
            noise: False for an interval on the system's mean instead of on a new measurement.
        """
        level = check_probability("level", level)
        predict = partial(self._posterior.predict, level=level, noise=noise)
        if self.problem.source is not None and isinstance(self._posterior, RandomPosterior):
            scenario, sensing = scenario_of(source_of(self), inputs), self._posterior.sensing
            if isinstance(scenario, Scheduled):
                return predict_anew(scenario, level, sensing if noise else None)
        if self.problem.source is not None:
            found = dynamic.predict(self._posterior, inputs, self._declared, level, noise=noise)
            if found is not None:
                return found
            predict = partial(dynamic.at_times, self._posterior, level=level, noise=noise)
        return predict_rows(self.problem, inputs, predict, self._declared)

    def sample_outputs(
        self,
        inputs: Table | None = None,
        count: int = 1000,
        *,
        budget: int | None = None,
        seed: int | None = None,
        workers: Workers = 1,
    ) -> pd.DataFrame:
        """Return joint draws of the outputs, with no noise.

        They allow for the parameters, any discrepancy, and the emulator. Where that is not
        accurate enough, the simulator is run. For a random system each draw is a new realisation.

        Args:
            inputs: As for `predict`. By default a curve's grid, or a dynamic problem's record.
            count: How many draws.
            budget: The most simulator runs to make for this. By default 20 and 4 for each
                parameter, or 200 for a random system. They are kept for later questions.
            seed: Another gives other draws.
            workers: What makes the runs, as for `calibrate`.

        Returns:
            The rows of one draw after another: its number ``draw``, the inputs and the outputs.
        """
        return sample_outputs(source_of(self), inputs, count, budget, seed, workers)

    def readings_model(self, inputs: Table | None = None) -> Model:
        """Return a BoTorch model of the simulator's readings, all in the user's units.

        Its columns are the free parameters, in the problem's order. It is accurate in the
        posterior, and at inputs like the measured ones.

        Args:
            inputs: A table with a column for each input. The model then has every output of the
                first row, then of the second, and so on. By default it has one for each row of
                `residuals`.
        """
        posterior, problem = self._posterior, self.problem
        if inputs is None:
            cells = reading_cells(posterior, self._rows)
            return ReadingsModel(posterior, posterior.observed.X, cells)
        if problem.source is not None:
            raise SettingError(
                "The emulator of a problem with a time knows only the record that it was "
                "calibrated to. Leave the inputs out, or use predict."
            )
        X = read_inputs(problem, problem_table(problem, inputs, self._declared, outputs=False))
        if np.isnan(X).any() or not len(X):
            raise DataError("The inputs must have one row or more, with no gaps.")
        rows, outputs = np.indices((len(X), len(problem.outputs)))
        return ReadingsModel(posterior, X, (rows.ravel(), outputs.ravel()))

    def log_posterior(self, parameters: Any) -> Tensor:
        """Return the log density that `sample` draws from, up to a constant. It is differentiable.

        Args:
            parameters: A ``... x p`` tensor of the free parameters, in the problem's order and in
                the user's units. The density is in those units too, and is −inf beyond the ranges.
                For a random system it is also −inf far from the runs that are like the data.
        """
        return log_posterior(self._posterior, parameters)

    def to_arviz(self) -> Any:
        """Return the chains as ArviZ's ``InferenceData``, with the noise if it was learned.

        There are hundreds, each of a few dozen steps. They are not joined, so that R-hat shows
        when they are frozen. Each reading has its log likelihood, for ``loo`` and ``compare``.
        """
        return inference_data(self._posterior, reading_cells(self._posterior, self._rows))

    def _summary(self) -> Summary:
        ending = "More would not change it." if self.converged else "More could change it."
        if count := len(self.warnings):
            ending = (
                f"Read its {'warning' if count == 1 else f'{count} warnings'} before you use it."
            )
        space = self.problem.parameters
        virtual = np.array(self.problem.outputs)[self._posterior.observed.virtual].tolist()
        noise = {name: each for name, each in self.noise.items() if name not in virtual}
        notes = [*display.held(self.estimate, space.free)]
        if noise and not self._posterior.random:
            notes.append(f"Noise: {display.values(noise)}.")
        elif any(noise.values()):
            notes.append(f"The sensors' noise: {display.values(noise)}.")
        if self.problem.stochastic and not self._posterior.random:
            notes.append(MEANINGS[NUMERICAL])
        if virtual:
            notes.append(
                f"With no readings, and so known only from the simulator: {listing(virtual)}."
            )
        notes += [f"Missing readings that were left out: {self.missing}."] * bool(self.missing)
        if len(modes := self._posterior.weighed_modes) > 1:
            listed = "; ".join(
                f"{display.values(space.unknowns(space.point(theta)))} ({share:.0%})"
                for theta, share in modes
            )
            notes += [f"The posterior has {len(modes)} modes: {listed}."]
        notes += map(str, self._combinations)
        table = display.estimates(space.unknowns(self.estimate), self.interval(0.9))
        if self.least_squares is not None:
            plain = space.unknowns(self.least_squares)
            table["least squares"] = [
                display.distinct(plain[name], *self.interval(0.9)[name])[0] for name in plain
            ]
            notes.append(
                "The noise model moves the estimate by over a standard error from that of least "
                "squares. If the pattern in the residuals is the simulator's, and not the noise's, "
                'neither is sure. noise_model="gaussian" gives the intervals of least squares.'
            )
        notes += self._notes
        headline = f"An estimate from {display.runs(len(self.runs))}. {ending}"
        return Summary(headline, table, [*self.warnings, *notes])


def housed(result: CalibrationResult, labels: Labels, store: Store | None) -> CalibrationResult:
    """Return a result that shows what its data said of itself, and saves its questions' runs."""
    return replace(result, _labels=labels, _archive=Archive(store))


def source_of(result: CalibrationResult) -> Fitted:
    """Return a result as the source of a question."""
    return Fitted(result._posterior, result._declared, result._archive, result.warnings)


def labels_of(result: object) -> Labels:
    """Return those of a calibration. Other results have none."""
    return result._labels if isinstance(result, CalibrationResult) else Labels()


def checks_of(result: CalibrationResult) -> tuple[str, ...]:
    """Return what a result's summary says of its noise model and its verification."""
    return result._notes


def posterior_of(result: CalibrationResult) -> Posterior:
    """Return the posterior behind a result, with its measurements and its surrogate."""
    return result._posterior
