"""GPyTorch and BoTorch models."""

from botwin.models.diagnostics import EmulatorDiagnostics
from botwin.models.emulator import Emulator

__all__ = ["Emulator", "EmulatorDiagnostics"]
