"""What a planner hands over when its runs are made."""

from collections.abc import Sequence
from dataclasses import dataclass

from botwin.calibration.inference.estimate import Estimate
from botwin.calibration.inference.likelihood import Widening
from botwin.errors import BotwinWarning


@dataclass(frozen=True)
class Conclusion:
    """An estimate, with what is known of how far it can be relied on.

    Attributes:
        fit: The estimate.
        converged: Whether more runs could no longer change it.
        warnings: Those that come of the design.
        verified: Whether the last runs tested the emulator in the posterior, and it passed.
        widening: What the posterior allows for the emulator's error.
        notes: Sentences for the summary.
    """

    fit: Estimate
    converged: bool
    warnings: Sequence[BotwinWarning]
    verified: bool
    widening: Widening
    notes: Sequence[str]
