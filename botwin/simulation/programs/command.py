"""A simulator that is a program."""

import hashlib
import inspect
import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from botwin.errors import SettingError
from botwin.problem.identity import digest_text
from botwin.simulation.programs.decks import Template, write_forcing
from botwin.simulation.programs.folders import FAILED, RunFolder
from botwin.simulation.programs.results import STDOUT, Results
from botwin.simulation.workers.child import Reply
from botwin.simulation.workers.processes import run_process, tail

File: TypeAlias = str | os.PathLike[str]
STDIN = "stdin.txt"


@dataclass(frozen=True)
class Layout:
    """The names that a program is run with.

    Attributes:
        names: The numbers that it is given.
        ranges: The least and the greatest value of those that are known.
        outputs: What it returns.
        axes: The coordinates that a table of those may have.
        series: The time and the forcing, if it has any.
        logs: The names whose ranges are on a log scale.
    """

    names: Sequence[str]
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    outputs: Sequence[str] = ()
    axes: Sequence[str] = ()
    series: Sequence[str] = ()
    logs: Sequence[str] = ()


class Command:
    """An executable to use as a `Problem`'s simulator. It never passes through a shell.

    Each run has a new directory as its working directory, with ``input.json``: an object of the
    inputs and parameters by name. The program writes an object of outputs by name to ``{output}``,
    or prints it if the arguments have no ``{output}``. A status other than 0 fails the run. A
    program that knows no JSON takes ``templates`` and ``results`` instead.

    Args:
        argv: The program and its arguments. In these, ``{input}`` and ``{output}`` become the two
            files, ``{name}`` the value of an input or parameter, and ``{seed}`` a whole number for
            each run, which marks the simulator as stochastic. ``{name:10.4f}`` or ``{name:F10.4}``
            gives a format. With a time, there are ``{start}``, ``{stop}`` and ``{rows}`` too.
        base: The folder that paths are relative to: by default the current one. An argument that
            names a file there is made absolute.
        templates: For each deck that the program reads, a file with the same placeholders. A line
            that names the time or a forcing is written once for each row.
        stdin: What the program reads as its standard input: one of those decks by its name, or
            another file of the run, or else a template of its own.
        copy: Files or folders to copy into each run's directory.
        link: Large ones to link there, which the program must not change.
        forcing_file: Where the time and the forcing are written. It has a heading if its
            name ends in .csv or .tsv, and is otherwise bare numbers between spaces.
        results: The CSV or text file that the program writes, or ``"stdout.txt"``. Or such a file
            for each output.
        columns: For an output, the time or the position: its heading in that table if it has
            another, or its place counted from 1. Where there is no table, it is how the lines that
            hold it begin, like ``"Time = {}"``, with ``*`` for a word and ``...`` for any text.
    """

    def __init__(
        self,
        argv: Sequence[File],
        *,
        base: File = ".",
        templates: Mapping[str, File] | None = None,
        stdin: File | None = None,
        copy: Sequence[File] = (),
        link: Sequence[File] = (),
        forcing_file: str | None = None,
        results: str | Mapping[str, str] | None = None,
        columns: Mapping[str, str | int] | None = None,
    ) -> None:
        if isinstance(argv, str) or not argv:
            raise SettingError(
                'A command is a list of the program and its arguments, like ["./solver", '
                f'"{{input}}", "{{output}}"], not {argv!r}. No shell splits it.'
            )
        if not isinstance(templates or {}, Mapping):
            raise SettingError(
                "templates must map the name that the program reads to a template, like "
                f"{{'model.inp': 'model.template'}}, not {templates!r}."
            )
        folder = Path(base).absolute()
        self._decks = {k: _deck(_found(folder, each)) for k, each in (templates or {}).items()}
        self._copies, self._links = (
            [_found(folder, e) for e in ([files] if isinstance(files, str | Path) else files)]
            for files in (copy, link)
        )
        self._forcing, self._results, self._columns = forcing_file, results, dict(columns or {})
        if not isinstance(results, str | Mapping | None):
            raise SettingError(
                "results must name one file, or one for each output like {'y': 'y.csv'}, not "
                f"{results!r}."
            )
        if not isinstance(stdin, str | os.PathLike | None):
            raise SettingError(f"stdin must name a file, not {stdin!r:.80}.")
        self._stdin = None if stdin is None else str(stdin)
        present = [*self._decks, forcing_file, *(e.name for e in (*self._copies, *self._links))]
        if stdin is not None and self._stdin not in present:
            self._decks[STDIN], self._stdin = _deck(_found(folder, stdin)), STDIN
        files = results.values() if isinstance(results, Mapping) else [results]
        self._written = [*self._decks, *filter(None, [forcing_file, *dict.fromkeys(files)])]
        own = self._written + [each.name for each in (*self._copies, *self._links)]
        for name in own:
            if own.count(name) > 1 or os.path.isabs(name) or ".." in Path(name).parts:
                raise SettingError(f"{name!r} must name one file inside the run's own directory.")
        self.argv = [
            str(folder / each) if _is_there(folder, each) and not (i and each in own) else each
            for i, each in enumerate(map(str, argv))
        ]
        scripts = [
            folder / each
            for each in map(str, argv[:2])
            if not os.path.isabs(each) and each not in own
        ]
        self._sources = [each for each in (*scripts, *self._copies) if os.path.isfile(each)]
        if not shutil.which(self.argv[0]):
            cause = "is not executable" if os.path.isfile(self.argv[0]) else "was not found"
            raise SettingError(f"The program {self.argv[0]!r} {cause}.")
        kinds = inspect.Parameter
        arguments = [kinds("rng", kinds.KEYWORD_ONLY)] * self._uses("seed")
        self.__signature__ = inspect.Signature([*arguments, kinds("values", kinds.VAR_KEYWORD)])

    def __repr__(self) -> str:
        return f"Command({self.argv})"

    def __call__(self, /, **values: Any) -> Any:
        """Run it once, and return its outputs. Those of a table are the ones in ``columns``."""
        reply = Launch(self, Layout(list(values)), None, None)(**values)
        if reply.error:
            raise RuntimeError(f"{reply.error}\n{reply.log}")
        return reply.value

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a placeholder in the arguments that stands for nothing."""
        for each in self.argv:
            Template(each, ["input", "output", "seed", *names], "The command").check(
                {}, strict=True
            )

    @property
    def _fingerprint(self) -> str:
        """A digest of its templates, the files that it copies, and its program or script."""
        contents = [hashlib.sha256(each.read_bytes()).hexdigest() for each in self._sources]
        return digest_text(*self._decks.values(), *contents)

    def _uses(self, name: str) -> bool:
        texts = [*self.argv, *self._decks.values()]
        return any(Template(each, [name], "").fields for each in texts)


class Launch:
    """A `Command` with its names, a time limit, and a folder for the runs' directories.

    Without a folder they are temporary, apart from those of failed runs.
    """

    def __init__(
        self, command: Command, layout: Layout, timeout: float | None, folder: RunFolder | None
    ) -> None:
        self._command, self._layout, self._timeout, self._folder = command, layout, timeout, folder
        names = ["input", "output", "seed", *["start", "stop", "rows"] * bool(layout.series)]
        names += layout.names
        self._argv = [Template(each, names, "The command") for each in command.argv]
        self._decks = {
            name: Template(text, names, f"The template of {name}", layout.series)
            for name, text in command._decks.items()
        }
        files, columns = command._results, dict(command._columns)
        if layout.series and "time" in columns and "time" not in (*layout.outputs, *layout.axes):
            columns[layout.series[0]] = columns.pop("time")
        self._results = Results(
            files or ("output.json" if command._uses("output") else STDOUT),
            columns,
            layout.outputs or list(files if isinstance(files, Mapping) else columns),
            layout.axes,
            listed=bool(files),
        )

    def check(self) -> None:
        """Refuse a placeholder that stands for nothing, and a value that cannot reach a deck."""
        command, layout, templates = self._command, self._layout, [*self._decks.values()]
        used = {name for each in (*self._argv, *templates) for name, _ in each.fields}
        for each in (*self._argv, *templates):
            each.check(layout.ranges, used, layout.logs, strict=each not in templates)
        free = [name for name, (low, high) in layout.ranges.items() if low < high]
        if templates and "input" not in used:
            for name in (each for each in free if each not in (*used, *layout.axes)):
                raise SettingError(f"No template or argument has {{{name}}}. Put it in one.")
            for name in (e for e in layout.series[1:] if e not in used and not command._forcing):
                raise SettingError(
                    "Give forcing_file, where the program reads its forcing. Or put a line like "
                    f"{{{layout.series[0]}}}, {{{name}}} in a template, which is repeated by row."
                )
        if command._forcing and not layout.series:
            raise SettingError("The command has a forcing_file, but the problem has no forcing.")
        self._results.check()

    def __call__(self, /, **values: Any) -> Reply:
        """Make one run."""
        if self._command._uses("seed") and "rng" in values:
            values["seed"] = int(values.pop("rng").integers(2**31))
        folder, kept = self._folder, self._folder is not None
        directory = folder.new() if folder else Path(tempfile.mkdtemp(prefix="botwin-"))
        try:
            reply = self._run(directory, values)
            if reply.error or re.search(r"\b(NaN|Infinity)\b", json.dumps(reply.value)):
                with (directory / STDOUT).open("rb") as out:
                    said, kept = tail(out), True
                if reply.error:
                    (directory / FAILED).write_text(reply.error, errors="replace")
                reply = replace(
                    reply, log=f"Its standard output ended:\n{said}\n" * bool(said) + reply.log
                )
            return replace(reply, log=f"{reply.log}[in {directory}]") if kept else reply
        finally:
            if not kept:
                shutil.rmtree(directory, ignore_errors=True)

    def _run(self, directory: Path, values: Mapping[str, Any]) -> Reply:
        (directory / STDOUT).touch()
        try:
            argv = self._prepare(directory, values)
        except SettingError as error:
            return Reply(error=str(error), fatal=True)
        stdin = self._command._stdin
        with (
            (directory / STDOUT).open("w+b") as out,
            (directory / "stderr.txt").open("w+b") as err,
            open(directory / stdin if stdin else os.devnull, "rb") as given,
        ):
            failure = run_process(argv, directory, out, err, self._timeout, given)
            log = tail(err)
        return Reply(error=failure, log=log) if failure else self._results.read(directory, log)

    def _prepare(self, directory: Path, values: Mapping[str, Any]) -> list[str]:
        """Lay out a run's directory, and return its arguments."""
        command, series, given = self._command, self._layout.series, directory / "input.json"
        given.write_text(json.dumps(values, default=lambda array: array.tolist()))
        results = command._results
        words = {
            **values,
            "input": given,
            "output": directory / (results if isinstance(results, str) else "output.json"),
        }
        if series:
            times = values[series[0]]
            words = {"start": times[0], "stop": times[-1], "rows": len(times)} | words
        for each in command._copies:
            _copy(each, directory)
        for each in command._links:
            try:
                (directory / each.name).symlink_to(each, each.is_dir())
            except OSError:  # Windows allows links only in developer mode
                _copy(each, directory)
        for name in command._written:
            if not (directory / name).resolve().is_relative_to(directory.resolve()):
                raise SettingError(f"{name} would be written through a link. Copy its folder.")
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).unlink(missing_ok=True)  # a copied folder may hold old results
        for name, deck in self._decks.items():
            (directory / name).write_bytes(deck.filled(words).encode(errors="surrogateescape"))
        if command._forcing:
            write_forcing(directory / command._forcing, {name: values[name] for name in series})
        return [each.filled(words) for each in self._argv]


def _copy(path: Path, directory: Path) -> None:
    (shutil.copytree if path.is_dir() else shutil.copy)(path, directory / path.name)


def _found(folder: Path, name: File) -> Path:
    if not os.path.exists(path := folder / name):
        raise SettingError(f"There is no file {path!s:.300}.")
    return path


def _deck(path: Path) -> str:
    """Return a template so that it is written back byte for byte, whatever its encoding."""
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise SettingError(f"Cannot read the template {path}: {error.strerror}.") from None


def _is_there(folder: Path, argument: str) -> bool:
    return (bool(argument) and os.path.isfile(folder / argument)) or (
        bool({os.sep, "/"} & set(argument)) and os.path.isdir(folder / argument)
    )
