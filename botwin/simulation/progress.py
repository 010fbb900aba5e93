"""Progress bars, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _console() -> Any:
    """Return the one console, which lets a bar be shown inside another."""
    from rich.console import Console

    return Console(stderr=True)


@contextmanager
def counter(title: str, total: int, *, show: bool) -> Iterator[Callable[[object], None]]:
    """Yield a function to call with each finished item. The bar goes when the block ends."""
    if not show:
        yield lambda item: None
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=_console(), transient=True) as bar:
        task = bar.add_task("", total=total)
        yield lambda item: bar.advance(task)
