"""A simulator that is a function in a file."""

import ast
import importlib.util
import inspect
import sys
from collections.abc import Callable
from importlib import machinery
from pathlib import Path
from types import CodeType
from typing import Any

from botwin.errors import SettingError, suggestion
from botwin.problem.identity import digest_text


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

    @property
    def _fingerprint(self) -> str:
        """A digest of the file's code, whatever its comments and layout."""
        text = self._path.read_bytes()
        try:
            return digest_text(ast.unparse(ast.parse(text))) if self._path.suffix == ".py" else ""
        except (SyntaxError, ValueError):  # which importing it will explain
            return ""

    def __call__(self, /, **values: Any) -> Any:
        """Call the function."""
        return self.resolve()(**values)

    def resolve(self) -> Callable[..., Any]:
        """Import the file, once in each process, and return the function."""
        key = self._module_name()
        if not self._is_loaded(key):
            spec = importlib.util.spec_from_file_location(key, self._path)
            if spec is None or spec.loader is None:
                raise SettingError(f"{self._path} is not a Python file.")
            if isinstance(spec.loader, machinery.SourceFileLoader):
                spec.loader = _UncachedLoader(key, str(self._path))
            _import_from(str(self._path.parent))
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

    def _module_name(self) -> str:
        """Return the file's own name if it is free, so that pickles and children can import it."""
        name = self._path.stem
        taken = name in sys.stdlib_module_names or (
            name in sys.modules and not self._is_loaded(name)
        )
        return f"_botwin_{digest_text(str(self._path))}" if taken or "." in name else name

    def _is_loaded(self, name: str) -> bool:
        return getattr(sys.modules.get(name), "__file__", None) == str(self._path)


class _UncachedLoader(machinery.SourceFileLoader):
    """Compiles a module from its text each time.

    Python trusts cached bytecode while the source keeps its size and its second of modification,
    so it would go on running the old model after a script has changed one digit or sign.
    """

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _import_from(folder: str) -> None:
    """Let the modules in a folder be imported, as they now read."""
    sys.path.insert(0, folder)
    sys.path_importer_cache[folder] = machinery.FileFinder(
        folder,
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_UncachedLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )


def _where(error: BaseException, path: Path) -> str:
    import traceback

    lines = [
        frame.lineno
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == str(path)
    ]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")
