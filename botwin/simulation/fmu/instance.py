"""One running copy of an FMU, under the same calls for FMI 2 and 3."""

import re
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from typing import Any

from botwin.simulation.fmu.archive import Archive
from botwin.simulation.fmu.variables import Variable

WARNING, DISCARD, FATAL = 1, 2, 4  # the standard's statuses
_TURN = threading.Lock()  # an FMU need not be safe on threads, and FMPy changes directory
_MESSAGES = 5  # the last of its log, which an error quotes
_TROUBLE = re.compile("warning|discard|error|fatal|singular|logLevel[123]", re.IGNORECASE)


class Instance:
    """Sets and gets variables by name.

    Attributes:
        fmu: FMPy's object.
        second: Whether it is of FMI 2.
    """

    def __init__(self, archive: Archive, fmu: Any) -> None:
        self.archive, self.fmu, self.second = archive, fmu, archive.version == 2
        self._arrays: dict[tuple[str, int], list[float]] = {}  # an array can only be set whole

    def initialise(self, start: float, stop: float, values: Mapping[str, float]) -> None:
        """Start it for a span of time, with these parameters and inputs."""
        variables = self.archive.variables
        inputs = {k: v for k, v in values.items() if variables[k].causality == "input"}
        self.set({name: value for name, value in values.items() if name not in inputs})
        experiment = {
            "tolerance": self.archive.experiment("tolerance"),
            "startTime": start,
            "stopTime": stop,
        }
        if self.second:
            self.fmu.setupExperiment(**experiment)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(**experiment)
        self.set(inputs)
        self.fmu.exitInitializationMode()

    def set(self, values: Mapping[str, float]) -> None:
        """Set some variables. Whole numbers and switches are rounded."""
        for name, value in values.items():
            variable = self.archive.variables[name]
            first = variable.starts or [0.0] * variable.size
            numbers = self._arrays.setdefault(variable.storage, list(first))
            numbers[variable.index] = float(value)
            typed = numbers if variable.real else [round(each) for each in numbers]
            getattr(self.fmu, f"set{self._type(variable)}")([variable.reference], typed)

    def get(self, names: Sequence[str]) -> list[float]:
        """Return the values of some variables."""
        values = []
        for name in names:
            variable = self.archive.variables[name]
            length = () if self.second else (variable.size,)
            numbers = getattr(self.fmu, f"get{self._type(variable)}")([variable.reference], *length)
            values.append(float(numbers[variable.index]))
        return values

    def _type(self, variable: Variable) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self.second else "Int64"
        return variable.type


class _Log:
    """The end of what an FMU has said, in the form of a callback of FMI 2 or 3."""

    def __init__(self) -> None:
        self._troubles: deque[bytes] = deque(maxlen=_MESSAGES)
        self._others: deque[bytes] = deque(maxlen=_MESSAGES)

    def __call__(self, *arguments: Any) -> None:
        *_, status, _category, message = arguments
        (self._troubles if status >= WARNING else self._others).append(message or b"")

    def __str__(self) -> str:
        messages = self._troubles or self._others
        return " ".join(b" | ".join(messages).decode(errors="replace").split())


@contextmanager
def instantiated(archive: Archive, folder: str, kind: str) -> Iterator[Instance]:
    """Yield an instance, and free it afterwards. An error in the block gains the FMU's own log."""
    from fmpy import instantiate_fmu

    interface = "CoSimulation" if kind == "co-simulation" else "ModelExchange"
    categories = [e.name for e in archive.description.logCategories if _TROUBLE.search(e.name)]
    log, fmu = _Log(), None
    with _TURN:
        try:
            with chdir("."):  # FMPy does not come back from a library that it cannot load
                fmu = instantiate_fmu(
                    folder, archive.description, interface, debug_logging=True, logger=log
                )
            if categories:
                fmu.setDebugLogging(False, [])
                fmu.setDebugLogging(True, categories)
            yield Instance(archive, fmu)
            fmu.terminate()
        except Exception as error:
            if getattr(error, "status", None) == FATAL:  # after which no call is allowed
                fmu = None
            if str(log):
                error.args = (f"{error} The FMU's log ends: {log}",)
            raise
        finally:
            if fmu is not None:
                with suppress(Exception):  # the library stays loaded: some cannot be loaded twice
                    getattr(fmu, f"fmi{archive.version}FreeInstance")(fmu.component)
