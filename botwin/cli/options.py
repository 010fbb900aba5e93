"""The arguments and options that several commands have."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(metavar="TWIN.TOML", help="The twin file.")]
Data = Annotated[
    Path, Argument(metavar="DATA", help="Text, Excel or Parquet; an archive; a quoted pattern.")
]
State = Annotated[Path | None, Option(metavar="DIR", help="The folder of the saved state.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Budget = Annotated[int | None, Option(help="The most simulator runs for one calibration.")]
Seed = Annotated[int | None, Option(min=0, help="Makes the result repeatable.")]
Workers = Annotated[int | None, Option(min=1, help="How many runs go at once on this machine.")]
BatchSize = Annotated[int | None, Option(min=1, help="Runs proposed at once.  [default: workers]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Criterion = Annotated[str | None, Option(help="How runs are chosen: imse, eivar, and so on.")]
Unit = Annotated[str | None, Option(metavar="NAME", help="In a fleet, which unit's twin.")]
