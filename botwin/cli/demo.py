"""``botwin demo``: a twin with default settings on a stream that ships with the package."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase

from botwin.cli.narration import narrate
from botwin.cli.output import Output
from botwin.data.files.writing import replacing
from botwin.display import runs
from botwin.errors import BotwinWarning, SettingError
from botwin.examples import sine, wake
from botwin.report import history as figures
from botwin.report import write_report
from botwin.simulation.progress import counter
from botwin.twin import Step, Twin
from botwin.twin.status import changes
from botwin.twin.view import TwinView

_TITLES = {
    "wind": "La Haute Borne, 2014 and 2015: the wake of turbine R80711 on R80790",
    "sine": "sin(10x − 5θ), with θ changing at steps 15, 35, 60 and 80",
}
_CREDIT = " (data: ENGIE, Etalab Open Licence 2.0)"
_ABOUT = {
    "wind": "The twin learns how fast the wake widens (decay) and how many degrees the wind vane\n"
    "is off (offset), a day at a time. Data: ENGIE, Etalab Open Licence 2.0.",
    "sine": "The true theta is 0.1, then 0.3, 0.8, 0.5 and 0.7. Three measurements arrive a step.",
}


def run_demo(name: str, figure: Path, seed: int, output: Output) -> None:
    """Run a stream, tell what happens, and save its figure and its report."""
    if not figure.parent.is_dir():
        raise SettingError(f"Cannot save the figure: there is no folder {figure.parent}.")
    if figure.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise SettingError(f"Cannot save the figure as {figure}: end its name in .png or .pdf.")
    batches: Sequence[tuple[Any, Any]]
    if name == "wind":
        problem, batches, truth = wake.problem(), [*wake.stream()], None
    else:
        problem, batches = sine.problem(), [(None, each) for each in sine.stream(seed=seed)]
        truth = {"theta": [sine.truth(t)[0] for t in range(len(batches))]}
    output.say(f"{_TITLES[name]}\n{_ABOUT[name]}\n")

    twin = Twin(problem, seed=seed)
    steps: list[Step] = []
    with warnings.catch_warnings(), counter("Batches", len(batches), show=output.progress) as count:
        warnings.simplefilter("ignore", BotwinWarning)  # the narration tells of what matters
        for time, batch in batches:
            steps.append(twin.update(batch, time=time))
            count(batch)
            if not output.progress and len(steps) % 50 == 0:
                output.note(f"({len(steps)} of {len(batches)} batches)")
            for line in narrate(steps[-1], TwinView(twin).steps, routine=math.inf):
                output.say(line)

    history = twin.history
    output.say("\nIn hindsight:")
    for change in changes(TwinView(twin).steps):
        output.say(f"  {change}")
    covered = (history["coverage"] * history["rows"]).sum() / history["rows"].iloc[1:].sum()
    alarms = "1 alarm" if (count := history["alarm"].sum()) == 1 else f"{count} alarms"
    output.say(
        f"\n{len(steps)} batches, {alarms} and {runs(len(twin.runs))}. "
        f"The 90% forecast intervals held {covered:.0%} of the readings."
    )
    drawing = figures.estimates(twin, truth)
    drawing.suptitle(_TITLES[name])
    with replacing(figure) as partial:
        drawing.savefig(partial, dpi=130)
    report = write_report(
        f"botwin-{name}.html",
        twin,
        title=_TITLES[name] + _CREDIT * (name == "wind"),
        units={"direction": "degrees", "offset": "degrees"},
    )
    output.say(f"Figure: {figure}\nReport: {report}")
