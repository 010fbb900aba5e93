"""A progress bar for simulator runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from botwin.simulation.runs import Run


@contextmanager
def run_counter(total: int, *, show: bool) -> Iterator[Callable[[Run], None]]:
    """Yield a function to call with each finished run. The bar goes to standard error."""
    if not show:
        yield lambda run: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    counts = "{task.completed} of at most {task.total}"
    columns = ("Simulator runs", BarColumn(), counts, TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda run: bar.advance(task)
