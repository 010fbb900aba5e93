"""What a question may be asked of."""

from typing import TypeAlias

from botwin.calibration.questions.source import Source
from botwin.calibration.result import CalibrationResult, labels_of, source_of
from botwin.data.labels import Labels
from botwin.errors import SettingError
from botwin.twin.base import BaseTwin
from botwin.twin.view import TwinView

Askable: TypeAlias = CalibrationResult | BaseTwin


def as_source(given: Askable) -> Source:
    """Return a result or a twin as the source of a question."""
    if isinstance(given, CalibrationResult):
        return source_of(given)
    if isinstance(given, BaseTwin):
        return TwinView(given).source()
    raise SettingError(
        f"The first argument must be what calibrate returned, or a twin, not {given!r:.60}."
    )


def labels_in(given: Askable) -> Labels:
    """Return what the data of a result or a twin said of itself."""
    return TwinView(given).labels if isinstance(given, BaseTwin) else labels_of(given)
