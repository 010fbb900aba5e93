"""One self-contained HTML file."""

import base64
import os
from collections.abc import Mapping
from datetime import datetime
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from typing import Any

from jinja2 import Environment
from matplotlib.figure import Figure

from botwin.data.files.writing import replacing
from botwin.display import written
from botwin.errors import SettingError
from botwin.report.overview import labels
from botwin.report.sections import Section, sections
from botwin.version import __version__


def write_report(
    path: str | os.PathLike[str],
    *results: Any,
    title: str = "botwin report",
    units: Mapping[str, str] | None = None,
) -> Path:
    """Write a report that opens with the answer, and needs no other file, script or network.

    Args:
        path: The file, which is written whole or not at all.
        results: A twin, or what `calibrate` or any other of botwin's functions returned. Several
            follow one another.
        title: The page's heading.
        units: Those of parameters, inputs and outputs by name, besides any that the data gave.
    """
    if not isinstance(path, str | os.PathLike) or not results:
        raise SettingError(
            'Name the file and then the results, as in write_report("twin.html", twin).'
        )
    if not isinstance(units or {}, Mapping):
        raise SettingError(f'units must be like {{"loss": "W/K"}}, not {units!r}.')
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"png": _png, "written": written}
    template = environment.from_string((files("botwin.report") / "page.html").read_text("utf-8"))
    inserted = [each for each in results if isinstance(each, Section)]  # after the first answer
    results = tuple(each for each in results if not isinstance(each, Section))
    known = [labels(each).updated({"units": dict(units or {})}) for each in results]
    parts = [list(each) for each in map(sections, results, known)]
    parts[0][1:1] = inserted
    page = template.render(
        title=title,
        parts=parts,
        sources=[*dict.fromkeys(each.source for each in known if each.source)],
        now=f"{datetime.now().astimezone():%Y-%m-%d at %H:%M %Z}",
        version=__version__,
    )
    with replacing(Path(path)) as partial:
        partial.write_text(page, "utf-8", errors="replace")
    return Path(path)


def _png(figure: Figure) -> str:
    """Encode a figure as pixels, whose size does not grow with the number of steps."""
    figure.savefig(file := BytesIO(), format="png", dpi=150)
    return base64.b64encode(file.getvalue()).decode()
