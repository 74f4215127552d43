"""What every format's reader gives: a variable of one source on one grid and level, unread."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from exframe.data.fields.grid import Grid

HOUR = 3600.0


class Times(NamedTuple):
    """For each moment, in seconds, with NaN for what the file does not tell.

    A value covers the `span` that ends at `valid`. `case` tells moments apart that no time explains.
    """

    issue: np.ndarray
    lead: np.ndarray
    valid: np.ndarray
    span: np.ndarray
    case: np.ndarray


class Values(NamedTuple):
    """`values` (moment, member, site), and how far packing may have moved those of each moment."""

    values: np.ndarray
    error: np.ndarray


class Event(NamedTuple):
    """One `threshold` for all sites. Or else each site has its own, which goes by a `tail` or a `name`."""

    threshold: float = np.nan
    tail: float = np.nan
    name: str = ""

    @classmethod
    def of(cls, threshold: float, tail: float, name: str) -> "Event":
        """From a file's labels, which give a threshold even where it is one site's alone."""
        return cls(tail=tail) if np.isfinite(tail) else cls(name=name) if name else cls(threshold)

    def __str__(self) -> str:
        """Seven digits name a single-precision 0.1 as 0.1."""
        return self.name or (f"{self.threshold:.7g}" if np.isnan(self.tail) else f"tail {self.tail:.7g}")


@dataclass(frozen=True)
class Chances:
    """What probabilities are of: an event for each of a part's members.

    `operator` is `>`, `>=`, `<` or `<=`; `above` or `below` if only the side is stated; or empty. Where sites have
    their own thresholds, `limits` holds them.
    """

    events: tuple[Event, ...]
    unit: str = ""
    operator: str = ""
    limits: "Part | None" = None

    def labels(self) -> tuple[str, ...]:
        """A name for each event."""
        return tuple(map(str, self.events))

    @property
    def by_site(self) -> bool:
        """Whether the sites have their own thresholds for any event."""
        return any(np.isnan(event.threshold) for event in self.events)


@dataclass(eq=False, kw_only=True)
class Part(ABC):
    """Some members at some moments.

    `names` starts with the variable's usual name. Members are `named` if the file labels them, so that those of
    several files can be told apart. `period` is what the file states, as in `Variable`, or `accumulated` if it does
    not say since when; `evidence` is where it states that.
    """

    title: str
    names: tuple[str, ...]
    grid: Grid
    times: Times
    unit: str = ""
    description: str = ""
    members: tuple[str, ...] = ("",)
    named: bool = False
    period: str = ""
    evidence: str = ""
    chances: Chances | None = None
    notes: list[str] = field(default_factory=list)
    # Whether the settings on units and bad values have been applied already.
    screened: bool = False

    @abstractmethod
    def read(self, rows: np.ndarray, cells: np.ndarray | None) -> Values:
        """The moments `rows`, which are ascending, at the grid's `cells` or at all of them."""

    def usual_step(self) -> tuple[float, np.ndarray]:
        """Where each site has times of its own: their usual gap, and the sites that keep another. Else NaN."""
        return np.nan, np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Entry:
    """One of the things that a source holds under a name: at a `level` of some `kind`, and told apart by `tags`."""

    parts: Callable[[], list[Part]]
    kind: str = ""
    level: float | None = None
    tags: tuple[str, ...] = ()
    # Whether levels count down to the ground, as pressure does, and whether `kind` may be the members' dimension.
    downward: bool = False
    doubtful: bool = False

    @property
    def place(self) -> str:
        """The level as the `level` setting takes it."""
        return ":".join(filter(None, [self.kind, "" if self.level is None else f"{self.level:g}"]))


class Holder(ABC):
    """One file or dataset. `names` has its variables, each with all the names that it goes by."""

    title: str
    names: dict[str, tuple[str, ...]]
    # Whether it is a list of rows, each with its own time and station, for the reader of tables.
    is_table = False

    @abstractmethod
    def entries(self, name: str, probability: bool = False) -> list[Entry]:
        """What it holds under one of `names`."""


def commonest(values: np.ndarray) -> float:
    """The most frequent of the values above 0, the least among equals, or NaN."""
    found, counts = np.unique(values[values > 0], return_counts=True)
    return float(found[counts.argmax()]) if len(found) else np.nan


def spell_time(seconds: float) -> str:
    """A time in messages."""
    return "an unknown time" if np.isnan(seconds) else str(np.datetime64(int(seconds), "s"))[:16]
