"""Tables of named choices. Checks, help and the manual all read a choice's one row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from jcran.base import checks


@dataclass(frozen=True, kw_only=True, eq=False)
class Choice:
    """One value of a key such as `method`.

    Attributes:
        name: What users type, and what results store.
        summary: A sentence for the command's help and the manual.
    """

    name: str
    summary: str

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


Row = TypeVar("Row", bound=Choice)


class Table(dict[str, Row]):
    """The choices for one key, by name. To look up any other name is an error."""

    def __init__(self, key: str, *rows: Row) -> None:
        super().__init__((row.name, row) for row in rows)
        self.key = key

    def __getitem__(self, name: str) -> Row:
        checks.one_of(self.key, name, self)
        return super().__getitem__(name)

    def names(self, wanted: Callable[[Row], object]) -> str:
        """List the choices that would do, for a message."""
        return " or ".join(name for name, row in self.items() if wanted(row))
