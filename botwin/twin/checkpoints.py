"""A twin's earlier states, from which it can be rewound.

They are thinned logarithmically: the last few are all kept, and then two for each doubling of the
age. So there are 17 after a year of daily steps, and 24 after ten. The nearest before any step is
about as far behind it as that step is behind the present, at most.
"""

from botwin.storage.records import Record
from botwin.storage.store import Store

PREFIX = "twin after "  # of a document's name, before its count of steps
_LIFE = 4  # times the largest power of two that divides that count


class Checkpoints:
    """Keeps them in a store, or else in memory."""

    def __init__(self, store: Store | None) -> None:
        self._store = store
        self._records: dict[int, Record] = {}

    def add(self, state: Record) -> None:
        """Keep the state that a step is about to replace. Call it inside that step's commit."""
        if not (steps := state["steps"]):
            return
        if self._store is None:
            self._records[steps] = state
        else:
            self._store.archive("twin", f"{PREFIX}{steps}")
        self._drop([each for each in self._counts() if steps - each >= _LIFE * (each & -each)])

    def latest(self, steps: int) -> Record | None:
        """Return the last state that had at most so many steps, if there is one."""
        found = max((each for each in self._counts() if each <= steps), default=None)
        if found is None:
            return None
        if self._store is None:
            return self._records[found]
        return dict(self._store.read(f"{PREFIX}{found}"))

    def drop_from(self, steps: int) -> None:
        """Drop the states that had so many steps or more."""
        self._drop([each for each in self._counts() if each >= steps])

    def _counts(self) -> list[int]:
        if self._store is None:
            return [*self._records]
        names = self._store.query("SELECT name FROM documents WHERE name GLOB ?", [f"{PREFIX}*"])
        return [int(name.removeprefix(PREFIX)) for (name,) in names]

    def _drop(self, counts: list[int]) -> None:
        for steps in counts:
            if self._store is None:
                del self._records[steps]
            else:
                self._store.query("DELETE FROM documents WHERE name = ?", [f"{PREFIX}{steps}"])
