"""What a command prints, and the status with which it exits."""

import contextlib
import json
import math
import os
import signal
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from enum import IntEnum
from typing import Any

from botwin.errors import BotwinError, BotwinWarning, SimulatorError, StateError


class Exit(IntEnum):
    """Exit statuses other than 0."""

    MISTAKE = 2
    SIMULATOR = 3
    STATE = 4
    ALARM = 10
    NOT_FED = 11
    INTERRUPTED = 130


class Output:
    """Results go to standard output, as text or as JSON. All else goes to standard error.

    Attributes:
        progress: Whether a person is watching.
        warnings: What has been warned of, for the JSON.
    """

    def __init__(self, as_json: bool, stream: Any) -> None:
        self.as_json, self._stream = as_json, stream
        self.progress = sys.stderr.isatty()
        self.warnings: list[str] = []
        self._collected: dict[str, None] | None = None

    def say(self, text: str) -> None:
        """Print a line of the result, unless the result is JSON."""
        if not self.as_json:
            print(
                text,
                file=sys.stdout if self.progress and self._stream.isatty() else self._stream,
                flush=True,
            )

    def note(self, text: str) -> None:
        """Print a line of progress."""
        print(text, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        """Print a warning, unless it has been printed."""
        if self._collected is not None:
            self._collected[text] = None
        elif text not in self.warnings:
            self.warnings = [*self.warnings[-999:], text]
            self.note(f"warning: {text}")

    @contextlib.contextmanager
    def collecting(self, *, paused: bool = False) -> Iterator[Collection[str]]:
        """Yield the block's warnings in place of printing them, or print them while ``paused``."""
        outer = self._collected
        found = dict[str, None]()
        self._collected = None if paused else found
        try:
            yield found
        finally:
            self._collected = outer

    def rows_left_out(self, labels: Collection[Any], why: str) -> None:
        """Warn of rows, by their lines in the file."""
        if count := len(labels):
            shown = ", ".join(map(str, sorted(labels)[:5])) + (", ..." if count > 5 else "")
            self.warn(
                f"{count} row{'s are' if count > 1 else ' is'} left out, as {why} (at {shown})."
            )

    def result(self, values: Mapping[str, Any]) -> None:
        """Print the JSON, if that was asked for."""
        if self.as_json:
            print(
                json.dumps(plain({**values, "warnings": self.warnings})),
                file=self._stream,
                flush=True,
            )


@contextlib.contextmanager
def command(as_json: bool = False) -> Iterator[Output]:
    """Run a command: keep standard output for its result, and give a mistake no traceback."""
    sys.stdout.flush()
    stream = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(2, 1)  # whatever the user's code prints, even from C
    output = Output(as_json, stream)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # between libraries, and not the user's
            warnings.simplefilter("always", BotwinWarning)
            warnings.showwarning = lambda message, *_, **__: output.warn(str(message))
            yield output
    except BrokenPipeError:
        raise SystemExit(141) from None  # as for SIGPIPE, which Windows lacks
    except (BotwinError, OSError, KeyboardInterrupt) as error:
        kinds = {
            SimulatorError: Exit.SIMULATOR,
            StateError: Exit.STATE,
            KeyboardInterrupt: Exit.INTERRUPTED,
        }
        status = kinds.get(type(error), Exit.MISTAKE)
        message = str(error) or "Interrupted. With saved state, the same command goes on from here."
        output.note(f"botwin: {message}")
        output.result({"error": message})
        raise SystemExit(status) from None


def plain(value: Any) -> Any:
    """Make a value fit for strict JSON: dates in ISO form, and null for what is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
