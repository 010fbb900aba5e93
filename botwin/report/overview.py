"""The one figure that says most about each kind of result."""

from typing import Any

from matplotlib.figure import Figure

from botwin.analysis import Decision, Quantity, Sensitivity
from botwin.analysis.decisions import grounds_of
from botwin.analysis.measurements import Chosen, worth_of
from botwin.analysis.quantities import asked_of
from botwin.analysis.sources import labels_in
from botwin.attribution import Study
from botwin.calibration import CalibrationResult, RootResult, Selection
from botwin.data.labels import Labels
from botwin.errors import SettingError
from botwin.fleet.result import Fleet, labels_of_fleet
from botwin.report import answers, fits, fleets, history, questions
from botwin.twin.base import BaseTwin


def plot(result: Any, *, title: str = "") -> Figure:
    """Draw a twin, or what `calibrate` or any other of botwin's functions returned.

    Returns:
        A Matplotlib figure. A notebook shows it, and its ``savefig`` saves it.
    """
    if isinstance(result, BaseTwin):
        figure = history.estimates(result)
    elif isinstance(result, CalibrationResult):
        figure = fits.checked_fit(result, posterior=True)
    elif isinstance(result, Fleet):
        figure = fleets.calibrated(result)
    elif isinstance(result, RootResult):
        figure = answers.root(result)
    elif isinstance(result, Selection):
        figure = answers.selection(result)
    elif isinstance(result, Study):
        figure = answers.study(result)
    elif isinstance(result, Quantity):
        figure = questions.quantity(result)
    elif isinstance(result, Sensitivity):
        figure = questions.sensitivity(result)
    elif isinstance(result, Chosen):
        figure = questions.measurements(result)
    elif isinstance(result, Decision):
        figure = questions.decision(result)
    else:
        raise SettingError(f"Only a twin or a result can be drawn, not a {type(result).__name__}.")
    if title:
        figure.suptitle(title, parse_math=False)
    return with_units(figure, labels(result))


def labels(result: Any) -> Labels:
    """Return what a result's data said of itself."""
    if isinstance(result, Quantity):
        return asked_of(result).labels
    if isinstance(result, Chosen):
        return worth_of(result).labels
    if isinstance(result, Decision):
        return grounds_of(result).labels
    if isinstance(result, Fleet):
        return labels_of_fleet(result)
    return labels_in(result)


def with_units(figure: Figure, known: Labels) -> Figure:
    """Add the units to the axes that show a named quantity."""
    for axis in (each for ax in figure.get_axes() for each in (ax.xaxis, ax.yaxis)):
        text = axis.get_label_text()
        if unit := known.units.get(text.removesuffix(", fitted").removesuffix(", simulated")):
            axis.set_label_text(f"{text} ({unit})", parse_math=False)
    return figure
