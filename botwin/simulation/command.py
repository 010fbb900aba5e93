"""Simulators that are programs, or functions in a file."""

import importlib.util
import inspect
import json
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from botwin.errors import SettingError, listing, suggestion
from botwin.simulation.child import Reply, run_process, tail

_PLACEHOLDER = re.compile(r"\{([^{}\s\"':,]+)\}")


class Command:
    """An executable to use as a `Problem`'s simulator. It never passes through a shell.

    Each run has a new directory as its working directory, with ``input.json``: an object of the
    inputs and parameters by name. The program writes an object of outputs by name to ``{output}``,
    or prints it if the arguments have no ``{output}``. A status other than 0 fails the run.

    Args:
        argv: The program and its arguments. In these, ``{input}`` and ``{output}`` become the two
            files, ``{name}`` the value of an input or parameter, and ``{seed}`` a whole number for
            each run, which marks the simulator as stochastic.
        base: The folder that paths are relative to: by default the current one. An argument that
            names a file there is made absolute.
    """

    def __init__(
        self, argv: Sequence[str | os.PathLike[str]], *, base: str | os.PathLike[str] = "."
    ) -> None:
        if isinstance(argv, str) or not argv:
            raise SettingError(
                'A command is a list of the program and its arguments, like ["./solver", '
                f'"{{input}}", "{{output}}"], not {argv!r}. No shell splits it.'
            )
        folder = Path(base).absolute()
        self.argv = [
            str(folder / each) if _is_there(folder, each) else each for each in map(str, argv)
        ]
        if not shutil.which(self.argv[0]):
            cause = "is not executable" if os.path.isfile(self.argv[0]) else "was not found"
            raise SettingError(f"The program {self.argv[0]!r} {cause}.")
        self._uses = {name for each in self.argv for name in _PLACEHOLDER.findall(each)}
        kinds = inspect.Parameter
        arguments = [kinds("rng", kinds.KEYWORD_ONLY)] * ("seed" in self._uses)
        self.__signature__ = inspect.Signature([*arguments, kinds("values", kinds.VAR_KEYWORD)])

    def __repr__(self) -> str:
        return f"Command({self.argv})"

    def __call__(self, /, **values: Any) -> Any:
        """Run it once, and return its outputs."""
        reply = Launch(self, None, None)(**values)
        if reply.error:
            raise RuntimeError(f"{reply.error}\n{reply.log}")
        return reply.value

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a placeholder that stands for nothing."""
        known = ["input", "output", "seed", *names]
        for name in sorted(self._uses - set(known)):
            raise SettingError(
                f"The command has {{{name}}}, which is none of {listing(known)}."
                + suggestion(name, known)
            )


@dataclass(frozen=True)
class Launch:
    """A `Command` with a time limit, and a folder in which the runs' directories are kept.

    Without a folder they are temporary.
    """

    command: Command
    timeout: float | None
    folder: Path | None

    def __call__(self, /, **values: Any) -> Reply:
        """Make one run."""
        if "seed" in self.command._uses and "rng" in values:
            values["seed"] = int(values.pop("rng").integers(2**31))
        if self.folder is None:
            with tempfile.TemporaryDirectory(prefix="botwin-", ignore_cleanup_errors=True) as name:
                return self._run(Path(name), values)
        self.folder.mkdir(parents=True, exist_ok=True)
        directory = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder))
        reply = self._run(directory, values)
        return Reply(reply.value, reply.error, f"{reply.log}[in {directory}]")

    def _run(self, directory: Path, values: Mapping[str, Any]) -> Reply:
        files = {"input": directory / "input.json", "output": directory / "output.json"}
        files["input"].write_text(json.dumps(values, default=lambda array: array.tolist()))
        words = {**values, **files}
        argv = [
            _PLACEHOLDER.sub(lambda m: str(words.get(m[1], m[0])), each)
            for each in self.command.argv
        ]
        with (
            (directory / "stdout.txt").open("w+b") as out,
            (directory / "stderr.txt").open("w+b") as err,
        ):
            error, log = run_process(argv, directory, out, err, self.timeout), tail(err)
        source = files["output"] if "output" in self.command._uses else directory / "stdout.txt"
        if error:
            return Reply(error=error, log=log)
        if not source.is_file():
            return Reply(error="The run wrote no file at {output}.", log=log)
        text = source.read_bytes()
        for candidate in (text, text.strip().rpartition(b"\n")[2]):  # it may chatter first
            try:
                return Reply(_with_gaps(json.loads(candidate)), log=log)
            except ValueError as failure:
                error = error or f"The run's {source.name} is not JSON: {failure}."
        return Reply(error=error, log=log)


class FileFunction:
    """A function named as ``"model.py:wave"``, which a worker imports for itself."""

    def __init__(self, reference: str, base: Path) -> None:
        file, _, self._name = reference.rpartition(":")
        self._path = (base / file).absolute()
        if not file or not self._name.isidentifier():
            raise SettingError(f'Name the function like "model.py:wave", not {reference!r}.')
        if not self._path.is_file():
            raise SettingError(f"There is no file {self._path}.")

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.resolve())

    def __call__(self, /, **values: Any) -> Any:
        """Call the function."""
        return self.resolve()(**values)

    def resolve(self) -> Callable[..., Any]:
        """Import the file, once in each process, and return the function."""
        key = f"_botwin_model_{self._path}"
        if key not in sys.modules:
            spec = importlib.util.spec_from_file_location(key, self._path)
            if spec is None or spec.loader is None:
                raise SettingError(f"{self._path} is not a Python file.")
            sys.path.insert(0, str(self._path.parent))  # for the modules beside it
            sys.modules[key] = module = importlib.util.module_from_spec(spec)
            try:
                spec.loader.exec_module(module)
            except (Exception, SystemExit) as error:
                del sys.modules[key]
                raise SettingError(
                    f"Importing {self._path} failed: {_where(error, self._path)}"
                ) from None
        function = getattr(sys.modules[key], self._name, None)
        if not callable(function):
            raise SettingError(
                f"{self._path} has no function {self._name!r}."
                + suggestion(self._name, vars(sys.modules[key]))
            )
        return function


def _where(error: BaseException, path: Path) -> str:
    import traceback

    lines = [
        frame.lineno
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == str(path)
    ]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")


def _is_there(folder: Path, argument: str) -> bool:
    return (bool(argument) and os.path.isfile(folder / argument)) or (
        os.sep in argument and os.path.isdir(folder / argument)
    )


def _with_gaps(value: Any) -> Any:
    """Read JSON's null as NaN, which marks a failed run."""
    if isinstance(value, dict):
        return {name: _with_gaps(each) for name, each in value.items()}
    return math.nan if value is None else value
