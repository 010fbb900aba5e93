"""What a calibration returns."""

from dataclasses import dataclass, field

import pandas as pd

from botwin.models import Emulator, EmulatorDiagnostics
from botwin.problem.errors import BotwinWarning


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """An estimate, in the user's names and units.

    Attributes:
        estimate: The parameters that fit best, the fixed ones included.
        noise: The standard deviation of each output's noise: as given, or from the residuals.
        converged: Whether more runs could no longer change the estimate.
        missing: How many readings were left out for gaps in the data.
        runs: The simulator runs, with ``error`` giving the reason where one failed.
        diagnostics: The emulator's cross-validation.
        emulator: The BoTorch model, on the unit cube of the free inputs and parameters.
        warnings: The warnings that were issued about this result.
    """

    estimate: dict[str, float]
    noise: dict[str, float]
    converged: bool
    missing: int = field(repr=False)
    runs: pd.DataFrame = field(repr=False)
    diagnostics: EmulatorDiagnostics = field(repr=False)
    emulator: Emulator = field(repr=False)
    warnings: tuple[BotwinWarning, ...] = field(repr=False)
