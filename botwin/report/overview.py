"""The one figure that says most about each kind of result."""

from typing import Any

from matplotlib.figure import Figure

from botwin.attribution import Study
from botwin.calibration import CalibrationResult, RootResult, Selection
from botwin.calibration.result import labels_of
from botwin.data.labels import Labels
from botwin.errors import SettingError
from botwin.report import answers, fits, history
from botwin.twin.base import BaseTwin
from botwin.twin.view import TwinView


def plot(result: Any, *, title: str = "") -> Figure:
    """Draw a twin, or what `calibrate`, `find_root`, `select` or `attribute` returned.

    Returns:
        A Matplotlib figure. A notebook shows it, and its ``savefig`` saves it.
    """
    if isinstance(result, BaseTwin):
        figure = history.estimates(result)
    elif isinstance(result, CalibrationResult):
        figure = fits.checked_fit(result, posterior=True)
    elif isinstance(result, RootResult):
        figure = answers.root(result)
    elif isinstance(result, Selection):
        figure = answers.selection(result)
    elif isinstance(result, Study):
        figure = answers.study(result)
    else:
        raise SettingError(f"Only a twin or a result can be drawn, not a {type(result).__name__}.")
    if title:
        figure.suptitle(title, parse_math=False)
    return with_units(figure, labels(result))


def labels(result: Any) -> Labels:
    """Return what a result's data said of itself."""
    return TwinView(result).labels if isinstance(result, BaseTwin) else labels_of(result)


def with_units(figure: Figure, known: Labels) -> Figure:
    """Add the units to the axes that show a named quantity."""
    for axis in (each for ax in figure.get_axes() for each in (ax.xaxis, ax.yaxis)):
        text = axis.get_label_text()
        if unit := known.units.get(text.removesuffix(", fitted").removesuffix(", simulated")):
            axis.set_label_text(f"{text} ({unit})", parse_math=False)
    return figure
