"""A twin file drafted from an FMU's own description."""

import json
import os
from pathlib import Path

from botwin.errors import SettingError
from botwin.simulation.fmu.archive import Archive
from botwin.simulation.fmu.variables import Variable

_UNKNOWNS = 8  # beyond which parameters are listed as comments

_TWIN = """# Drafted from the FMU's description. Paths are relative to this file.

[simulator]
fmu = {path}
# names = {{ inside = "zone.T" }}  # where a name in this file is not the FMU's own
# interpolate = true  # move the forcing in a straight line between rows, and do not hold it
timeout = 600  # seconds for one run
version = 1    # raise it when the FMU changes, and its old runs are no longer used

[parameters]  # Check each range. One that is left out keeps the FMU's value.
{parameters}

[data]  # Each name is a column of the data.
time = {time}  # numbers in the FMU's unit of time, or dates, which become seconds
forcing = {forcing}
outputs = {outputs}  # keep those that are measured
# batch = "1D"  # for `botwin run`: a period, or a width if the times are numbers

[calibration]
state = "state"
"""


def files(path: Path, folder: Path) -> dict[str, str]:
    """Return the text of a twin file that will stand in a folder."""
    archive = Archive(path)
    archive.check_binary(archive.kinds[0])
    parameters = {name: archive.variables[name] for name in archive.named("parameter")}
    real = {name: each for name, each in parameters.items() if each.real and not _of_solver(name)}
    if not real:
        raise SettingError(f"{path} has no real parameter, so there is nothing to calibrate.")
    unknown = sorted(real, key=lambda name: _declared(real[name]) is None)[:_UNKNOWNS]
    lines = [f"{'# ' * (name not in unknown)}{_entry(name, each)}" for name, each in real.items()]
    forcing, outputs = archive.named("input"), archive.named("output")
    text = _TWIN.format(
        path=_quoted(_from(folder, path).as_posix()),
        parameters="\n".join(lines),
        time=_quoted("time" + "_" * ("time" in [*real, *forcing, *outputs])),
        forcing=_quoted(forcing),
        outputs=_quoted(outputs),
    )
    return {"twin.toml": text}


def _of_solver(name: str) -> bool:
    """Say whether a name is of a kind that tools give their settings, like ``_cs_rel_tol``."""
    return name.startswith(("_", "$"))


def _from(folder: Path, path: Path) -> Path:
    """Return a relative path, unless the two are on different drives."""
    same = path.absolute().drive == folder.absolute().drive
    return Path(os.path.relpath(path, folder)) if same else path.absolute()


def _entry(name: str, variable: Variable) -> str:
    """Return a parameter's line. Without a range of its own, it has half to twice its value."""
    start = variable.start or 0.0
    low, high = sorted([start / 2, 2 * start]) if start else (-1.0, 1.0)
    least, most = variable.bounds
    low, high = _declared(variable) or (max(low, least), min(high, most))
    unit = variable.unit
    about = filter(None, [variable.description, f"{start:g} {unit or ''} in the FMU"])
    about_text = " ".join("; ".join(about).split())
    ends = f"low = {low!r}, high = {high!r}" + (f", unit = {_quoted(unit)}" if unit else "")
    return f"{_quoted(name)} = {{ {ends} }}  # {about_text}"


def _declared(variable: Variable) -> tuple[float, float] | None:
    """Return its own range, unless that is only the largest numbers that a tool could write."""
    low, high = variable.bounds
    return (low, high) if 0 < high - low < 1e4 * (abs(variable.start or 0) or 1) else None


def _quoted(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)
