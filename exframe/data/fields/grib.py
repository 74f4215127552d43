"""Variables of GRIB files: what each message is, and decoding only those that are asked for."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from exframe.data.fields.grib_grid import read_grid
from exframe.data.fields.grid import Grid
from exframe.data.fields.handles import blamed
from exframe.data.fields.messages import SECONDS, Message, Pieces, assemble, scan
from exframe.data.fields.options import Options, matching
from exframe.data.fields.part import Chances, Entry, Event, Holder, Part, Times, Values
from exframe.errors import ExframeError, import_extra

_PERIODS = {"instant": "instant", "accum": "sum", "avg": "mean", "max": "max", "min": "min"}
# Code table 4.9: the side of the event, and the limit that counts.
_SIDES = {0: ("below", "Lower"), 1: ("above", "Upper"), 3: ("above", "Lower"), 4: ("below", "Upper")}
# Keys by which messages of one name, level and time can differ.
_DETAILS = ("derivedForecast", "percentileValue", "constituentType", "aerosolType", "tileIndex")
_MISSING = 9.999e20


class Header(NamedTuple):
    """What a kind of message holds. `end` and `span` are in seconds; `event` is the side and the threshold."""

    names: tuple[str, ...]
    description: str
    unit: str
    kind: str
    level: float | None
    tags: tuple[str, ...]
    end: float
    span: float
    number: int | None
    role: str
    event: tuple[str, float] | None


class Library:
    """What ecCodes has said about each kind of message and each grid, for all the files of an archive."""

    def __init__(self) -> None:
        self.headers: dict[bytes, Header] = {}
        self.grids: dict[bytes, tuple[Grid, np.ndarray | None]] = {}


class GribHolder(Holder):
    """A GRIB file of any edition, with any mix of variables, levels and grids. Nothing is written beside it."""

    def __init__(self, path: str, library: Library, options: Options) -> None:
        self.title, self.library = path, library
        found: dict[str, list[tuple[Message, Header]]] = defaultdict(list)
        with blamed(path), Path(path).open("rb") as file:
            for message in scan(file):
                if message.kind not in library.headers:
                    with _decoded(file, message.pieces, path) as (codes, handle):
                        library.headers[message.kind] = _header(codes, handle)
                header = library.headers[message.kind]
                found[header.names[0]].append((message, header))
        self.names = {}
        self._entries: dict[str, list[Entry]] = {}
        for name, messages in found.items():
            names = list(dict.fromkeys(alias for _, header in messages for alias in header.names))
            self.names[name] = (*names, *(new for new, old in options.columns.items() if matching(str(old), names)))
            self._entries[name] = list(self._sort(messages, self.names[name]))

    def entries(self, name: str, probability: bool = False) -> list[Entry]:
        return self._entries[name]

    def _sort(self, messages: list[tuple[Message, Header]], names: tuple[str, ...]) -> Iterator[Entry]:
        """Messages with the same keys go to parts of their own, so that none is lost."""
        groups: dict[Any, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
        seen: Counter[Any] = Counter()
        for message, header in messages:
            end = header.end if message.start is None else message.start + header.span
            number = header.number if message.number is None else message.number
            label = "" if number is None else f"{header.role}{number}"
            label = f"{header.event[1]:.7g}" if header.event else label
            entry, moment = (header.kind, header.level, header.tags), (message.issue, end, header.span)
            seen[key := (entry, message.grid, label, str(moment))] += 1
            side = header.event and header.event[0]
            groups[entry][message.grid, bool(label), seen[key], side].append((moment, label, message, header))
        for (kind, level, tags), parts in groups.items():
            layers = [_Layer.of(items) for items in parts.values()]
            make = functools.partial(self._parts, layers, names)
            yield Entry(make, kind, level, tags, downward=kind.startswith(("isobaric", "hybrid")))

    def _parts(self, layers: list["_Layer"], names: tuple[str, ...]) -> list[Part]:
        parts: list[Part] = []
        for layer in layers:
            header, first = layer.header, layer.first
            if first.grid not in self.library.grids:
                with (
                    blamed(self.title),
                    Path(self.title).open("rb") as file,
                    _decoded(file, first.pieces, self.title) as (codes, handle),
                ):
                    self.library.grids[first.grid] = read_grid(codes, handle, self.title)
            grid, order = self.library.grids[first.grid]
            issue, lead, span = layer.moments.T
            period = _PERIODS.get(header.tags[0], "")
            # The first edition often gives a period's end alone.
            unstated = (span == 0) & ((lead > 0) | (period != "sum"))
            part = GribPart(
                title=self.title,
                names=names,
                grid=grid,
                times=Times(issue, lead, issue + lead, np.where(unstated, np.nan, span), np.zeros(len(issue))),
                unit=header.unit,
                description=header.description,
                members=layer.members,
                named=any(layer.members),
                period="accumulated" if period == "sum" and unstated.any() else period,
                evidence="the GRIB step range",
                layer=layer,
                order=order,
            )
            if header.event:
                events = tuple(Event(float(limit)) for limit in part.members)
                part.chances = Chances(events, "" if header.unit == "%" else header.unit, header.event[0])
                part.unit = "%" if header.unit == "%" else "% or fraction"
            parts.append(part)
        return parts


@dataclass
class _Layer:
    """Messages by moment (issue, lead, span) and member. `places` has each one's offset and length, or zeros."""

    header: Header
    first: Message
    moments: np.ndarray
    members: tuple[str, ...]
    places: np.ndarray
    # By offset, the messages that share their sections with others.
    shared: dict[int, Pieces] = field(default_factory=dict)

    @classmethod
    def of(cls, items: list[tuple[tuple[float, ...], str, Message, Header]]) -> "_Layer":
        rows = {moment: row for row, moment in enumerate(dict.fromkeys(item[0] for item in items))}
        columns = {label: column for column, label in enumerate(dict.fromkeys(item[1] for item in items))}
        places = np.zeros((len(rows), len(columns), 2), dtype=np.int64)
        layer = cls(items[0][3], items[0][2], np.array(list(rows), dtype=np.float64), tuple(columns), places)
        for moment, label, message, _ in items:
            places[rows[moment], columns[label]] = message.pieces[-1]
            if len(message.pieces) > 1:
                layer.shared[message.pieces[-1][0]] = message.pieces
        return layer


@dataclass(eq=False, kw_only=True)
class GribPart(Part):
    """`order` says where each cell stands among a message's values, unless that is the same place."""

    layer: _Layer
    order: np.ndarray | None

    def read(self, rows: np.ndarray, cells: np.ndarray | None) -> Values:
        if self.order is not None:
            cells = self.order if cells is None else self.order[cells]
        values = np.full((len(rows), len(self.members), len(self.grid if cells is None else cells)), np.nan)
        error = np.zeros(len(rows))
        with blamed(self.title), Path(self.title).open("rb", buffering=0) as file:
            for row, places in enumerate(self.layer.places[rows].tolist()):
                for member, (offset, length) in enumerate(places):
                    if length:
                        with _decoded(file, self.layer.shared.get(offset, ((offset, length),)), self.title) as opened:
                            values[row, member], moved = _values(*opened, cells)
                        error[row] = max(error[row], moved)
        return Values(values, error)


@contextmanager
def _decoded(file: BinaryIO, pieces: Pieces, title: str) -> Iterator[tuple[Any, Any]]:
    codes = import_extra("eccodes", "grib", f"Reading the GRIB file {title}")
    handle = codes.codes_new_from_message(assemble(file, pieces))
    try:
        yield codes, handle
    finally:
        codes.codes_release(handle)


def _values(codes: Any, handle: Any, cells: np.ndarray | None) -> tuple[np.ndarray, float]:
    # By default a gap is 9999, which can be a value too.
    codes.codes_set_double(handle, "missingValue", _MISSING)
    values = codes.codes_get_double_array(handle, "values")
    error = 0.0
    if codes.codes_get_long(handle, "bitsPerValue") and codes.codes_is_defined(handle, "binaryScaleFactor"):
        binary, decimal = (codes.codes_get_long(handle, f"{base}ScaleFactor") for base in ("binary", "decimal"))
        error = 2.0 ** (binary - 1) * 10.0**-decimal * (codes.codes_get_string(handle, "packingType") != "grid_ieee")
    return values if cells is None else values[cells], error


def _header(codes: Any, handle: Any) -> Header:
    def get(key: str, kind: type = str) -> Any:
        return codes.codes_get(handle, key, kind) if codes.codes_is_defined(handle, key) else None

    names = [name for name in (get("cfVarName"), get("shortName")) if name not in (None, "unknown", "~")]
    code = ("discipline", "parameterCategory", "parameterNumber")
    number = ".".join(str(get(key, int)) for key in (code if get("edition", int) == 2 else ("indicatorOfParameter",)))
    step_type, unit, kind = get("stepType"), get("units"), get("typeOfLevel")
    if step_type == "accum":
        # A rate that is summed over time is an amount, though its table has the rate's unit.
        unit = re.sub(r" s\*\*-1$", "", unit)
    level = get("level", float) / (100 if kind == "isobaricInPa" else 1)
    tags = [step_type]
    tags += [f"{key}={get(key, int)}" for key in _DETAILS if get(key, int) is not None]
    if kind.endswith("Layer"):
        tags.append(f"{get('topLevel', float):g}-{get('bottomLevel', float):g}")
    event = None
    if (side := get("probabilityType", int)) is not None:
        tags.append("probability" if side in _SIDES else "probability_of_a_range")
        event = (_SIDES[side][0], _limit(get, _SIDES[side][1])) if side in _SIDES else None
    start, end = _steps(codes, handle)
    role = get("dataType")
    member = get("number", int) if role in ("cf", "pf") or get("number", int) else None
    return Header(
        tuple(dict.fromkeys(names or [number, "unknown"])),
        "" if not names else get("name"),
        "" if unit in ("unknown", "~") else unit,
        "isobaricInhPa" if kind == "isobaricInPa" else kind,
        level or None,
        tuple(tags),
        end,
        end - start,
        member,
        # NCEP once gave a negative and a positive perturbation the same number.
        "n" if get("typeOfEnsembleForecast", int) == 2 else "",
        event,
    )


def _limit(get: Any, which: str) -> float:
    return get(f"scaledValueOf{which}Limit", int) / 10.0 ** get(f"scaleFactorOf{which}Limit", int)


def _steps(codes: Any, handle: Any) -> tuple[float, float]:
    """The period's start and end, in seconds after the run's."""
    if codes.codes_get(handle, "edition", int) == 1:
        codes.codes_set(handle, "stepUnits", 0)
    try:
        start, end, unit = (codes.codes_get(handle, key, int) for key in ("startStep", "endStep", "stepUnits"))
        return float(start * SECONDS[unit]), float(end * SECONDS[unit])
    except (KeyError, codes.CodesInternalError) as error:
        raise ExframeError(f"The steps of {codes.codes_get(handle, 'shortName')} are not in hours or days.") from error
