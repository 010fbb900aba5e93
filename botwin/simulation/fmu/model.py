"""An FMU as a problem's simulator."""

import hashlib
import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from botwin.data.headings import fold
from botwin.errors import SettingError, listing, suggestion
from botwin.problem.dynamics import STATE, Adaptable
from botwin.problem.problem import Problem
from botwin.problem.settings import check_choice, check_number
from botwin.simulation.fmu.archive import Archive, opened
from botwin.simulation.fmu.runs import STEPPERS, Job, run
from botwin.simulation.fmu.variables import Variable
from botwin.simulation.workers.child import CAUTIONS


class FMU(Adaptable):
    """A Functional Mock-up Unit of FMI 2 or 3, for a `Problem` that has a time (extra: ``fmu``).

    The problem's parameters, forcing and outputs are the FMU's variables of the same names. A twin
    carries its state from batch to batch where the FMU allows that.

    Args:
        path: The file.
        names: The FMU's variable, for each of the problem's names that differs from it.
        interpolate: Move the forcing in a straight line between rows, and do not hold it.
        step: The longest step. By default it is that of the FMU's default experiment, or else a
            whole row. Model exchange with events in its state takes at most a twentieth of a row.
        kind: ``"co-simulation"`` or ``"model exchange"``. By default the first that it has.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        names: Mapping[str, str] | None = None,
        interpolate: bool = False,
        step: float | None = None,
        kind: str | None = None,
    ) -> None:
        self._path = Path(path).expanduser().absolute()
        self._stamp = self._path.stat().st_mtime_ns if self._path.is_file() else 0
        archive = opened(self._path, self._stamp)
        self._kind = check_choice(
            f"kind, for {self._path.name},", kind or archive.kinds[0], archive.kinds
        )
        archive.check_binary(self._kind)
        self._names, self._interpolate = dict(names or {}), interpolate
        self._step = None if step is None else check_number("step", step, 1e-300)

    def __repr__(self) -> str:
        return f"FMU({str(self._path)!r})"

    @property
    def _fingerprint(self) -> str:
        """A digest of the file, which only a job with saved state asks for."""
        return hashlib.sha256(self._path.read_bytes()).hexdigest()[:16]

    def adapted(self, problem: Problem) -> "Matched":
        """Find each of a problem's names among the variables."""
        archive, dynamics = opened(self._path, self._stamp), problem.dynamics
        if dynamics is None:
            raise SettingError('An FMU runs through time, so name the column of times: time="t".')
        roles = dict.fromkeys(problem.parameters, "parameter") | dict.fromkeys(
            dynamics.forcing, "input"
        )
        roles |= dict.fromkeys(problem.outputs, "output")
        for name in self._names.keys() - roles.keys():
            raise SettingError(
                f"names has {name!r}, which is not among {listing(roles)}."
                + suggestion(name, roles)
            )
        found = {n: _variable(archive, self._names.get(n, n), role) for n, role in roles.items()}
        free = [found[name] for name in problem.parameters.free]
        stateful = dynamics.warmup is None and STEPPERS[self._kind].can_carry(archive, free)
        names = tuple(dynamics.series), tuple(problem.parameters), problem.outputs
        return Matched(self, archive.unpack(), found, *names, free, stateful)


@dataclass(frozen=True, eq=False, repr=False)
class Matched:
    """An `FMU` as the function that a dynamic problem calls.

    Attributes:
        source: The FMU and its settings.
        folder: Where it was unpacked.
        variables: Its own name for each of the problem's.
        series: The time and the forcing.
        parameters: The problem's.
        outputs: The problem's.
        free: Its own names for the parameters that are calibrated.
        stateful: Whether it carries its state.
    """

    source: FMU
    folder: str
    variables: dict[str, str]
    series: tuple[str, ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    free: list[str]
    stateful: bool

    def __repr__(self) -> str:
        return repr(self.source)

    @property
    def __signature__(self) -> inspect.Signature:
        kinds = inspect.Parameter
        arguments = [kinds(STATE, kinds.KEYWORD_ONLY)] * self.stateful
        return inspect.Signature([*arguments, kinds("values", kinds.VAR_KEYWORD)])

    @property
    def units(self) -> dict[str, str | None]:
        """The unit in which the FMU has each of the problem's names."""
        variables = opened(self.source._path, self.source._stamp).variables
        units = {name: variables[own].unit for name, own in self.variables.items()}
        clocks = [each.unit for each in variables.values() if each.causality == "independent"]
        return units | {self.series[0]: next(iter(clocks), None) or "s"}

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        """Simulate some rows, after the last row of any state."""
        source, own = self.source, self.variables
        job = Job(
            file=(source._path, source._stamp),
            folder=self.folder,
            kind=source._kind,
            step=source._step,
            interpolate=source._interpolate,
            rows=np.column_stack([values[name] for name in self.series]).astype(float),
            inputs=[own[name] for name in self.series[1:]],
            outputs=[own[name] for name in self.outputs],
            parameters={own[name]: values[name] for name in self.parameters},
            free=self.free,
            state=values.get(STATE) if self.stateful else None,
            carried=self.stateful,
        )
        outcome = run(job)
        returned: dict[str, Any] = dict(zip(self.outputs, outcome.outputs.T, strict=True))
        if self.stateful:
            returned[STATE] = outcome.state
        if outcome.cautions:
            returned[CAUTIONS] = outcome.cautions
        return returned


def _variable(archive: Archive, name: str, role: str) -> str:
    """Return the variable that a name stands for, whatever its case and its separators."""

    def suits(each: Variable) -> bool:
        if role != "parameter":
            return role == "output" or each.causality == role
        settable = each.causality == role or (
            each.start is not None and each.initial in ("exact", "approx")
        )
        excluded = "input", "structuralParameter"
        return settable and each.variability != "constant" and each.causality not in excluded

    def plain(text: str) -> str:
        return fold(text).replace(".", "")

    variables, file = archive.variables, archive.path.name
    fitting = [each for each, variable in variables.items() if suits(variable)]
    found = [name] if name in variables else [e for e in fitting if plain(e) == plain(name)]
    if len(found) == 1 and found[0] in fitting:
        return found[0]
    if name in variables:
        raise SettingError(
            f"{name!r} of {file} cannot be set as {'an' if role == 'input' else 'a'} {role}: its "
            f"causality is {variables[name].causality}. Its {role}s are "
            f"{listing(archive.named(role)[:20]) or 'none'}."
        )
    by_plain = {plain(each): each for each in fitting}
    near = found + [each for each in fitting if plain(each.rpartition(".")[2]) == plain(name)]
    near += [by_plain[each] for each in get_close_matches(plain(name), by_plain, n=3)]
    hint = (
        f"Near it: {listing([*dict.fromkeys(near)][:5])}"
        if near
        else f"Its {role}s are {listing(archive.named(role)[:20]) or 'none'}"
    )
    raise SettingError(f"{file} has no {role} {name!r}. {hint}.")
