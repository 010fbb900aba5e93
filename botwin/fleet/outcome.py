"""A fleet whose runs have been made and whose chains have been sampled, and each unit's result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from botwin.calibration.inference.observations.checks import describe
from botwin.calibration.inference.observations.model import ObservationModel
from botwin.calibration.measurements import saved_rows
from botwin.calibration.questions.archive import Archive
from botwin.calibration.result import CalibrationResult
from botwin.data.declared import Declared
from botwin.data.labels import Labels
from botwin.errors import BotwinWarning
from botwin.fleet.design import Group
from botwin.fleet.inference import settings
from botwin.fleet.inference.chains import Draws
from botwin.fleet.inference.laplace import within_bounds
from botwin.fleet.inference.readings import Readings
from botwin.fleet.inference.response import Response
from botwin.fleet.inference.sampler import FleetSampler, effective_sizes
from botwin.fleet.members import Member
from botwin.fleet.posterior import unit_noise, unit_posterior
from botwin.models import EmulatorDiagnostics
from botwin.models.threads import serial_blas
from botwin.noise.selection import Finding
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.sampling.points import evenly
from botwin.simulation.runs import runs_table
from botwin.surrogate.surrogate import Surrogate

_FEW = 16  # draws, at which the emulator's error and the residuals are taken


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that is known of ``U`` units with ``N`` rows.

    Attributes:
        members: The units.
        readings: Their rows.
        groups: Their runs.
        draws: ``g`` draws, one sweep after another, widened for the emulator's error.
        chains: How many chains there were.
        findings: What the residuals of each output that has readings showed of the noise.
        modes: The ``2 x U x p`` modes of each unit, if it belongs and if it does not.
        belonging: Each unit's probability of belonging to the population.
        sizes: For each, the least effective sample size of its own parameters.
        at_failures: The mask of those that lie against a region in which the runs fail.
        disagreements: ``U x p``, as `Response.disagreements` returns them.
        errors: The emulator's error in each unit, in its standard errors.
        common_error: That in the population's mean and the shared parameters.
        scores: The ``N x m`` residuals at the estimates, over the scale of their noise.
    """

    members: Sequence[Member]
    readings: Readings
    groups: Sequence[Group]
    draws: Draws
    chains: int
    findings: dict[int, Finding]
    modes: Array
    belonging: Array
    sizes: Array
    at_failures: Array
    disagreements: Array
    errors: Array
    common_error: float
    scores: Array

    @classmethod
    @serial_blas()
    def of(cls, members: Sequence[Member], groups: Sequence[Group], sampler: FleetSampler) -> Self:
        """Sample chains that have settled, and widen their draws for the emulator's error."""
        draws = sampler.sample()
        chains = sampler.chains
        space = sampler.space
        response = Response.of(chains)
        errors = np.zeros(len(members))
        for group in groups:
            group.follow(draws[evenly(len(draws), _FEW)], response)
            errors[group.members] = group.target.unit_errors()
        common = float(np.linalg.norm([each.target.common_error() for each in groups]))

        median = space.confine(np.median(draws.theta, axis=0, keepdims=True))
        own = draws.theta[..., draws.population.own]
        sizes = effective_sizes(own.reshape(len(own), -1), sampler.CHAINS).reshape(own.shape[1:])
        some = draws[evenly(len(draws), len(draws) // 4 + 1)]
        around = space.confine(median + 2 * space.difference(some.theta[: 4 * _FEW], median))
        return cls(
            members,
            sampler.readings,
            groups,
            response.widened(draws, errors, common, chains.rng),
            sampler.CHAINS,
            sampler.findings,
            modes=space.confine(np.array([each.theta for each in chains.tuning.tangents])),
            belonging=some.population.belonging(some.theta).mean(0),
            sizes=sizes.min(1),
            at_failures=np.asarray(~chains.forward.runs_at(around).all(0)),
            disagreements=response.disagreements(),
            errors=errors,
            common_error=common,
            scores=chains.forward.residuals(median)[0] / draws.scales(),
        )

    @property
    def problem(self) -> Problem:
        """The user's."""
        first = self.members[0].problem
        return first.source or first

    @cached_property
    def theta(self) -> Array:
        """The units' ``g x U x p`` parameters, within the ranges."""
        return within_bounds(self.problem.parameters, self.draws.theta)

    @property
    def accurate(self) -> Array:
        """The mask of the units for which the emulator is accurate enough."""
        return self.errors <= settings.TOLERATED * settings.WORST

    @cached_property
    def factors(self) -> Array:
        """The ``U x m`` medians of each unit's level of noise over the fleet's."""
        return np.exp(np.column_stack([e.typical().factors[0] for e in self.draws.noises]))

    @cached_property
    def noise(self) -> Array:
        """The ``m`` root mean squares of the fleet's own noise, or NaN where there is none."""
        sizes = []
        for each in self.draws.noises:
            typical = each.typical()
            rows = each.model.rows
            scales = typical.model.scales(typical.values)[0, rows]
            widening = 1 / (1 - 2 * typical.values.get("tail", np.zeros((1, 1))).item())
            sizes.append(np.sqrt(np.mean(scales**2) * widening) if len(rows) else np.nan)
        return np.array(sizes)

    @cached_property
    def spikes(self) -> Array:
        """The ``N x m`` mask of the gross errors, whether or not they are used."""
        factors = self.factors[self.readings.owners]
        spikes = np.nan_to_num(abs(self.scores)) * factors.clip(max=1) > settings.SPIKE
        spikes &= (self.readings.pooled.side == 0) & (factors != 1)
        for j, found in self.findings.items():
            spikes[:, j] |= found.outliers
        return spikes

    @cached_property
    def noise_of_units(self) -> Array:
        """The ``U x m`` standard deviations of the noise: the fleet's, or else the residuals'."""
        counted = ~self.spikes & (self.readings.pooled.side == 0) & ~np.isnan(self.scores)
        squares = np.where(counted, self.scores * self.draws.scales(), 0.0) ** 2
        adder = self.readings.adder(np.arange(len(squares)))
        own = np.sqrt(adder @ squares / (adder @ counted.astype(float)).clip(1))
        return np.where(self.factors == 1, self.noise, own)

    def describe_noise(self) -> list[str]:
        """Say which noise model the units share, in a sentence for each kind."""
        models = []
        for each in self.draws.noises:
            medians = {name: float(np.median(draws)) for name, draws in each.values.items()}
            models.append(each.model.having(**medians))
        pooled = self.readings.pooled
        observed = ObservationModel(pooled.X, pooled.Y, side=pooled.side, noises=tuple(models))
        return describe(self.members[0].problem, observed)

    def group_of(self, unit: int) -> Group:
        """Return the group that a unit is in."""
        return next(each for each in self.groups if unit in each.members)


class Results:
    """Builds each unit's `CalibrationResult`.

    Args:
        outcome: What is known of the units.
        declared: What the user has said of the readings.
        labels: What the data has said of itself.
        archive: The runs of questions, which the units share.
        seed: The fleet's.
    """

    def __init__(
        self, outcome: Outcome, declared: Declared, labels: Labels, archive: Archive, seed: int
    ) -> None:
        self.outcome = outcome
        self.declared = declared
        self.labels = labels
        self.archive = archive
        self.seed = seed
        self._emulated: dict[Surrogate, tuple[pd.DataFrame, EmulatorDiagnostics]] = {}

    def of(
        self, unit: int, warnings: Sequence[BotwinWarning], note: str, noise: Array
    ) -> CalibrationResult:
        """Return one unit's, given its warnings, and a note and the ``m`` noises of its fleet."""
        outcome = self.outcome
        member = self.outcome.members[unit]
        group = outcome.group_of(unit)
        rows = member.rows
        problem = outcome.problem
        surrogate = group.surrogate
        verification = group.target.verification
        counted = np.isin(problem.outputs, self.declared.counted)
        posterior = unit_posterior(
            surrogate,
            ObservationModel(rows.X, rows.Y, side=rows.side, counted=counted),
            [unit_noise(each, unit) for each in outcome.draws.noises],
            outcome.theta[:, unit],
            outcome.modes[:, unit],
            chains=outcome.chains,
            seed=self.seed,
            inflation=verification.inflation(1.0),
        )
        if surrogate not in self._emulated:
            table = runs_table(surrogate.problem, surrogate.runs)
            self._emulated[surrogate] = table, surrogate.diagnose()
        runs, diagnostics = self._emulated[surrogate]

        observed = posterior.observed
        fit = posterior.fit
        sizes = np.where(observed.virtual, noise, observed.typical(fit.residuals, fit.scale))
        accurate = bool(outcome.accurate[unit])
        return CalibrationResult(
            estimate=problem.parameters.point(fit.theta),
            noise=dict(zip(problem.outputs, sizes.tolist(), strict=True)),
            converged=accurate,
            missing=member.missing,
            runs=runs,
            diagnostics=diagnostics,
            warnings=tuple(warnings),
            _posterior=posterior,
            verified=accurate and not verification.lacking,
            _notes=(note, *describe(member.problem, observed)),
            _rows=saved_rows(rows, outcome.spikes[outcome.readings.rows_of(unit)]),
            _declared=self._of_new_readings(observed.virtual, noise),
            _labels=self.labels,
            _archive=self.archive,
        )

    def _of_new_readings(self, virtual: Array, noise: Array) -> Declared:
        """Return what is known of those. An output that the unit lacks has the fleet's noise."""
        known: dict[str, float | str] = {}
        for name, lacking, size in zip(self.outcome.problem.outputs, virtual, noise, strict=True):
            stated = self.declared.noise.get(name, np.nan)
            if isinstance(stated, str) or (lacking and np.isnan(size)):
                known[name] = stated
            else:
                known[name] = float(size) if lacking else np.nan
        return replace(self.declared, noise=known, by_name=False, models={})
