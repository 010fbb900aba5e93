"""An FMU's file: its description, its binary, and a folder to run it from."""

import atexit
import shutil
import tempfile
import zipfile
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Any

from botwin.errors import SettingError, listing, require
from botwin.simulation.fmu.variables import variables_in

KINDS = {"co-simulation": "coSimulation", "model exchange": "modelExchange"}


class Archive:
    """An FMU of FMI 2 or 3.

    Attributes:
        description: FMPy's reading of it.
        variables: Its numbers, by their names and aliases.
        kinds: The interfaces that it has, the better first.
    """

    def __init__(self, path: Path) -> None:
        self._fmpy, self.path = require("fmpy", extra="fmu", purpose="Using an FMU"), path
        if not path.is_file():
            raise SettingError(f"There is no file {path}.")
        try:
            self.description = self._fmpy.read_model_description(path, validate=False)
        except Exception as error:  # FMPy raises every kind
            raise SettingError(f"{path} is not an FMU that can be read: {error}") from None
        self.version = int(self.description.fmiVersion[0])
        self.kinds = [kind for kind, name in KINDS.items() if getattr(self.description, name)]
        if self.version < 2 or not self.kinds:
            raise SettingError(
                f"{path} is not for co-simulation or model exchange under FMI 2 or 3. Export it so."
            )
        self.variables = {each.name: each for each in variables_in(self.description)}

    def interface(self, kind: str) -> Any:
        """Return what the description says of one of its `kinds`."""
        return getattr(self.description, KINDS[kind])

    def experiment(self, name: str) -> float | None:
        """Return a value of its default experiment, if it has that."""
        value = getattr(self.description.defaultExperiment, name, None)
        return float(value) if value else None

    def named(self, causality: str) -> list[str]:
        """Return a name for each number that has this role: of several aliases, the shallowest."""
        names: dict[tuple[str, int, int], list[str]] = {}
        for name, each in self.variables.items():
            if each.causality == causality:
                names.setdefault((*each.storage, each.index), []).append(name)
        return [min(aliases, key=lambda name: name.count(".")) for aliases in names.values()]

    def may_follow(self, output: str, inputs: Collection[str]) -> bool:
        """Say whether an output may have direct feedthrough from any of some inputs.

        The description may list what the output depends on. Where it does not, that is everything
        by the standard, which is believed here of a continuous output in double precision.
        """
        variable = self.variables[output]
        stores = {self.variables[name].storage for name in inputs}
        for each in self.description.outputs:
            own = each.variable.type, each.variable.valueReference
            if own == variable.storage and each.dependencies is not None:
                return any((e.type, e.valueReference) in stores for e in each.dependencies)
        smooth = variable.variability == "continuous" and variable.type != "Float32"
        return bool(stores) and smooth

    def check_binary(self, kind: str) -> None:
        """Refuse an FMU that was not built for this platform."""
        fmpy = self._fmpy
        here = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        library = f"binaries/{here}/{self.interface(kind).modelIdentifier}"
        with zipfile.ZipFile(self.path) as file:
            names = [each.replace("\\", "/").removeprefix("./") for each in file.namelist()]
        if library + fmpy.sharedLibraryExtension not in names:
            parts = [each.split("/") for each in names]
            others = sorted({each[1] for each in parts if each[0] == "binaries" and each[2:]})
            sources = any(each[0] == "sources" and each[-1].endswith(".c") for each in parts)
            raise SettingError(
                f"{self.path} has no binary for this platform, {here}"
                + f", only for {listing(others)}" * bool(others and here not in others)
                + (
                    ". Build one from its sources with `fmpy compile`."
                    if sources
                    else f". Export it for {here}."
                )
            )

    def unpack(self) -> str:
        """Return a new folder with its contents, which lasts until this process ends."""
        folder = tempfile.mkdtemp(prefix="botwin-fmu-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return str(self._fmpy.extract(self.path, folder))


@lru_cache(maxsize=16)
def opened(path: Path, stamp: int) -> Archive:
    """Read an FMU, once in each process for each ``stamp`` of its last change."""
    return Archive(path)


@lru_cache(maxsize=16)
def folder_of(archive: Archive, shared: str) -> str:
    """Return the folder that the first process unpacked, or on another machine one of its own."""
    return shared if Path(shared).is_dir() else archive.unpack()
