"""BoTorch acquisition functions. A model's columns are the design inputs, then the parameters."""

from botwin.acquisition.imse import CalibrationIMSE

__all__ = ["CalibrationIMSE"]
