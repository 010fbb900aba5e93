"""Where the runs of a program keep their directories."""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

FAILED = "botwin-error.txt"  # in the directory of a run that failed
_KEPT = 20  # directories of runs that succeeded, and as many of runs that failed


@dataclass(frozen=True)
class RunFolder:
    """A folder, and how the names of one kind of job's directories begin in it."""

    path: Path
    prefix: str = "run-"

    def new(self) -> Path:
        """Make a directory for one run."""
        self.path.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=self.prefix, dir=self.path))

    def prune(self) -> None:
        """Delete all but the latest. Failures are counted apart, so that they stay to be read."""
        with suppress(OSError):  # someone else may be deleting them, and the next call goes on
            found = sorted(self.path.glob(f"{self.prefix}*"), key=lambda e: e.stat().st_mtime_ns)
            failed = [each for each in found if (each / FAILED).exists()]
            others = [each for each in found if not (each / FAILED).exists()]
            for directory in failed[:-_KEPT] + others[:-_KEPT]:
                shutil.rmtree(directory, ignore_errors=True)
