"""What a calibration returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import pandas as pd

from botwin import display
from botwin.calibration import dynamic
from botwin.calibration.inference.posterior import Posterior
from botwin.calibration.measurements import residual_table
from botwin.data.declared import Declared
from botwin.data.labels import Labels
from botwin.data.observations import predict_rows
from botwin.data.tables import Table, beside
from botwin.display import Readable, Summary
from botwin.errors import BotwinWarning, require
from botwin.models import Emulator, EmulatorDiagnostics
from botwin.problem.problem import Problem
from botwin.problem.settings import check_count, check_probability
from botwin.sampling.smc import effective_size


@dataclass(frozen=True, eq=False)
class CalibrationResult(Readable):
    """An estimate and its posterior, in the user's names and units.

    The posterior is sampled on the emulator when it is first needed, and costs no simulator runs.

    Attributes:
        estimate: The parameters that fit best, the fixed ones included.
        noise: The standard deviation of each output's noise: as given, or from the residuals.
            Where it varies, this is its root mean square.
        converged: Whether more runs could no longer change the estimate.
        missing: How many readings were left out for gaps in the data.
        runs: The simulator runs, with ``error`` giving the reason where one failed.
        diagnostics: The emulator's cross-validation.
        warnings: The warnings that were issued about this result.
        verified: Whether the last runs, at the estimate and in the posterior, were predicted
            beforehand to well within the estimate's standard errors.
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

    @property
    def problem(self) -> Problem:
        """The problem that was calibrated."""
        return self._posterior.surrogate.problem

    @cached_property
    def emulator(self) -> Emulator:
        """The BoTorch model, on the unit cube of the free inputs and parameters.

        It is accurate where the runs are: in the posterior, at inputs like the measured ones.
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
        sizes = effective_size(self._posterior.theta(self._posterior.chains))
        return dict(zip(self.problem.parameters.free, sizes.tolist(), strict=True))

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each separate mode of the posterior: its parameters and ``probability``."""
        space, (theta, shares) = self.problem.parameters, zip(*self._posterior.modes, strict=True)
        columns = space.from_cube(np.array(theta)) | beside({"probability": shares}, space)
        return pd.DataFrame(columns).rename_axis("mode")

    def interval(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """Return each parameter's central credible interval, stretched to reach the estimate.

        That of a periodic parameter is given around the estimate, so it may pass a bound.
        """
        tail = (1 - check_probability("level", level)) / 2
        return self.problem.parameters.intervals(self._posterior.quantiles(tail))

    def sample(self, count: int = 4000, *, seed: int | None = None) -> pd.DataFrame:
        """Return posterior draws, a column for each parameter. Another ``seed`` gives others."""
        seed = None if seed is None else check_count("seed", seed, 0)
        theta = self._posterior.theta(self._posterior.draws(check_count("count", count), seed))
        return pd.DataFrame(self.problem.parameters.from_cube(theta))

    def predict(
        self, inputs: Table | None = None, *, level: float = 0.9, noise: bool = True
    ) -> pd.DataFrame:
        """Predict the system: ``y``, ``y_lower`` and ``y_upper`` for each output.

        The interval allows for the parameters, the emulator, any discrepancy, and the noise.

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
        if self.problem.source is not None:
            found = dynamic.predict(self._posterior, inputs, self._declared, level, noise=noise)
            if found is not None:
                return found
            predict = partial(dynamic.at_times, self._posterior, level=level, noise=noise)
        return predict_rows(self.problem, inputs, predict, self._declared)

    def to_arviz(self) -> Any:
        """Return the chains as ArviZ's ``InferenceData``, with the noise if it was learned.

        There are hundreds, each of a few dozen steps. They are not joined, so that R-hat shows
        when they are frozen.
        """
        arviz = require("arviz", extra="arviz", purpose="Exporting to ArviZ")
        posterior, space = self._posterior, self.problem.parameters
        chains = posterior.longer_chains()
        draws = chains.reshape(-1, chains.shape[-1])
        columns = {
            k: v for k, v in space.from_cube(posterior.theta(draws)).items() if k in space.free
        }
        if draws.shape[1] > space.dim:
            names = [f"{name}_noise" for name in self.problem.outputs]
            columns |= beside(dict(zip(names, posterior.noise(draws).T, strict=True)), space)
        variables = {name: values.reshape(chains.shape[:2]) for name, values in columns.items()}
        with catch_warnings():
            filterwarnings("ignore", ".*[Cc]hain", UserWarning)  # that they outnumber their draws
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=variables)
            return arviz.from_dict({"posterior": variables})

    def _summary(self) -> Summary:
        ending = "More would not change it." if self.converged else "More could change it."
        if count := len(self.warnings):
            ending = (
                f"Read its {'warning' if count == 1 else f'{count} warnings'} before you use it."
            )
        space = self.problem.parameters
        notes = [*display.held(self.estimate, space.free), f"Noise: {display.values(self.noise)}."]
        notes += [f"Missing readings that were left out: {self.missing}."] * bool(self.missing)
        if len(modes := self._posterior.modes) > 1:
            listed = "; ".join(
                f"{display.values(space.unknowns(space.point(theta)))} ({share:.0%})"
                for theta, share in modes
            )
            notes += [f"The posterior has {len(modes)} modes: {listed}."]
        notes += self._notes
        table = display.estimates(space.unknowns(self.estimate), self.interval(0.9))
        headline = f"An estimate from {display.runs(len(self.runs))}. {ending}"
        return Summary(headline, table, [*self.warnings, *notes])


def labelled(result: CalibrationResult, labels: Labels) -> CalibrationResult:
    """Return a result whose figures and report show what its data said of itself."""
    return replace(result, _labels=labels)


def labels_of(result: object) -> Labels:
    """Return those of a calibration. Other results have none."""
    return result._labels if isinstance(result, CalibrationResult) else Labels()


def checks_of(result: CalibrationResult) -> tuple[str, ...]:
    """Return what a result's summary says of its noise model and its verification."""
    return result._notes


def posterior_of(result: CalibrationResult) -> Posterior:
    """Return the posterior behind a result, with its measurements and its surrogate."""
    return result._posterior
