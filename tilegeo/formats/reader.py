"""What is done to a table of any format: numbers, gaps, units, directions and coordinates."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.formats import projections, units
from tilegeo.formats.columns import UnclearColumns
from tilegeo.formats.dates import DateParser, seconds_since_1970
from tilegeo.formats.labels import plain, read_label
from tilegeo.formats.numbers import (
    HEMISPHERES,
    degrees_in,
    is_fill,
    is_missing,
    looks_numeric,
    number_in,
    standing_apart,
)
from tilegeo.formats.text import parse_number
from tilegeo.formats.vocabulary import COORDINATES, PROJECTED, TEXT_COLUMNS, Columns, Vocabulary
from tilegeo.numerics.arrays import Flags, Floats

ROWS_AT_ONCE = 500_000
_RANGES = {
    "longitude": (
        -360.0,
        720.0,
        "Longitudes are in degrees. If they are projected, name their system with `crs`.",
    ),
    "latitude": (-90.0, 90.0, "Are longitude and latitude swapped?"),
    "height": (-12e3, 5e6, "Heights are in metres, unless the header names another unit."),
}
_LINES_NAMED = 5
_EPOCH = re.compile(r"[(\[]((?:day|hour|min|sec)\w* since \d{4}-[^)\]]*)")


@dataclass(frozen=True)
class Hints:
    """What the user says of a file, where the file does not."""

    columns: Columns | None = None
    crs: str | None = None
    sheet: str | None = None


class Omissions:
    """Rows of one kind that are left out or changed, for a note that counts them."""

    def __init__(self) -> None:
        self.count = 0
        self._first: list[int] = []

    def add(self, lines: Sequence[int] | pd.Index) -> None:
        self.count += len(lines)
        self._first.extend(lines[: _LINES_NAMED - len(self._first)])

    def __str__(self) -> str:
        return ", ".join(map(str, self._first)) + (", …" if self.count > _LINES_NAMED else "")


class Reader(ABC):
    """Iterates over a table in checked parts, which are indexed by line.

    The units are degrees, metres and each quantity's own. Times become numbers, and dates seconds
    since 1970. `notes` is complete once all parts have been read.
    """

    place = "line"
    decimal_mark = "."
    projects = True
    """Whether projected coordinates are turned into degrees."""

    def __init__(
        self,
        path: str,
        labels: Sequence[str],
        positions: dict[str, int],
        vocabulary: Vocabulary,
        about: dict[str, str],
        crs: str | None,
    ) -> None:
        self.path = path
        self._vocabulary = vocabulary
        self._all_labels = labels
        order = {name: number for number, name in enumerate(vocabulary.aliases)}
        self.positions = {
            name: positions[name]
            for name in sorted(positions, key=lambda name: order.get(name, len(order)))
            if name.partition(" ")[0] not in vocabulary.unneeded
        }
        self.labels = {name: vocabulary.as_told(labels[at]) for name, at in self.positions.items()}
        """What the file calls each column, with its unit."""
        self.unused = [
            label
            for position, label in enumerate(labels)
            if position not in positions.values() and label
        ]
        self.idle: dict[str, Floats] = {}
        """The first numbers in those of the `unused` columns that hold numbers."""
        self._dates = DateParser()
        self.about = about
        """What the file says of its quantity, ellipsoid, tide_system, crs and the mark of a gap."""
        self.notes: list[str] = []
        self.is_dated = False
        """Whether the times read so far were dates."""
        self.omissions: dict[str, Omissions] = {}
        """By what is to be said of those rows."""
        for name in vocabulary.required:
            self.require(name)
        self.crs = crs or about.get("crs")
        self._heights = (
            projections.heights_in(projections.crs_named(path, self.crs)) if self.crs else {}
        )
        if "height_units" in about:
            self._heights = self._heights | {"units": about["height_units"]}
        if (
            "above" in self._heights
            and not read_label(self.labels.get("height", "sea")).is_above_sea
        ):
            self.labels["height"] = f"ellipsoidal {self.labels['height']}"
        self.units: dict[str, str] = {}
        """The unit of each column that declares one, after it has been converted."""
        self._factors = {
            name: self._factor(name)
            for name in self.positions
            if not is_text(name) and name != "time"
        }

    @abstractmethod
    def _parts(self) -> Iterator[pd.DataFrame]:
        """The columns of `positions` as the file has them, as numbers or as text."""

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self.omissions.clear()
        for table in self._parts():
            yield self._checked(table)
        for what, rows in self.omissions.items():
            self.notes.append(f"{self.path}: {rows.count:,} {what}: {self.place} {rows}.")

    def omit(self, what: str, lines: Sequence[int] | pd.Index) -> None:
        if len(lines):
            self.omissions.setdefault(what, Omissions()).add(lines)

    def require(self, name: str, remedy: str = "") -> None:
        if name in self.positions:
            return
        problem = f"{self.path}: no {name} column (found {', '.join(self.positions)})."
        if not self.unused:
            raise InputError(f"{problem} {remedy or 'Add one.'}")
        problem = f"{problem} {remedy}".strip() + f" The others are: {', '.join(self.unused[:40])}."
        raise UnclearColumns.of(problem, **{name: self.unused[0]})

    def require_told(self) -> None:
        """Refuse a label that the user has given, and the file lacks."""
        for name, label in self._vocabulary.told.items():
            if all(self._vocabulary.told_name(one) != name for one in self._all_labels):
                others = ", ".join(self._all_labels[:40])
                raise InputError(
                    f"{self.path}: no column {label!r} for `columns`. It has: {others}."
                )

    def refuse(self, table: pd.DataFrame, name: str, bad: Flags | pd.Series, problem: str) -> None:
        """Raise for the first row that `bad` marks."""
        if bad.any():
            value = table[name][bad]
            more = f" ({len(value) - 1:,} more such rows follow.)" if len(value) > 1 else ""
            raise InputError(
                f"{self.path}, {self.place} {value.index[0]}: "
                f"{name} {value.iloc[0]} {problem}{more}"
            )

    def is_coordinate(self, text: str, axis: str) -> bool:
        """Whether a field holds a valid longitude or latitude."""
        low, high, _ = _RANGES[axis]
        angle = degrees_in(text, axis)
        is_angle = angle is not None and low <= angle * self._factors[axis] <= high
        if is_angle:
            return True
        return self._may_be_projected(axis) and not is_missing(text) and looks_numeric(text)

    def _may_be_projected(self, name: str) -> bool:
        return name in COORDINATES and bool(self.crs or read_label(self.labels[name]).axis != name)

    def _factor(self, name: str) -> float:
        """What turns a column into tilegeo's unit and direction."""
        if " " in name:  # minutes and seconds
            return 1.0
        label = read_label(self.labels[name])
        text = label.unit_text
        if label.unit is None and name == "sigma" and "value" in self.labels:
            text = read_label(self.labels["value"]).unit_text
        if not text and name in ("value", "sigma"):
            text = self.about.get("units", "")
        is_height = "height" in name or (name == "value" and self._vocabulary.is_for_dem)
        of_system = self._heights if is_height and "sigma" not in name else {}
        text = text or of_system.get("units", "")
        unit = units.unit_named(text)
        is_projected = label.axis in PROJECTED.values()
        is_angle = name in COORDINATES and unit is not None and unit.base == units.ANGLE
        is_in_metres = is_projected and unit is not None and unit.base == units.METRE
        if name in COORDINATES and not (is_angle or is_in_metres):
            unit = None  # the E of "longitude (E)" is no Eötvös
        size = 1.0 if unit is None else unit.size
        if is_angle:
            size /= units.DEGREE
        if unit is not None:
            self.units[name] = unit.base
            if is_height and unit.base != units.METRE:
                raise InputError(
                    f"{self.path}: {self.labels[name]!r} is in {text}, so it is no height. "
                    "Check the header."
                )
        if size != 1:
            target = "degrees" if is_angle else self.units[name]
            self.notes.append(
                f"{self.path}: {self.labels[name]!r} is converted from {text} to {target}."
            )
        is_backwards = label.counts_backwards("height" if is_height else name)
        if not is_projected and (is_backwards or of_system.get("positive") == "down"):
            self.notes.append(
                f"{self.path}: {self.labels[name]!r} counts the other way, so its sign is changed."
            )
            return -size
        return size

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        if "time date" in table:
            dates, times = table.pop("time date").astype("string"), table["time"].astype("string")
            is_clock = times.str.match(r"\s*\d\d?:\d\d").fillna(False)
            if is_clock.any():
                table["time"] = times.mask(is_clock, dates + " " + times)
        for name in table.columns:
            if is_text(name):
                table[name] = table[name].str.strip().replace("", None)
                continue
            table[name] = self.numbers(table, name)
            self.refuse(
                table, name, np.isinf(table[name]), "is not finite. Write NaN for a missing value."
            )
            if name != "time":
                table[name] = self._scaled(table, name)
            elif epoch := _EPOCH.search(self.labels[name]):
                table[name] = seconds_since_1970(table[name].to_numpy(), epoch[1])
                self.is_dated = True
        for axis in (axis for axis in COORDINATES if axis in table):
            table[axis] = self._whole_angle(table, axis)
        if "latitude" in table and not self._project(table):
            return table
        for name, (low, high, hint) in _RANGES.items():
            if name in table:
                outside = (table[name] < low) | (table[name] > high)
                self.refuse(table, name, outside, f"is outside {low:g} to {high:g}. {hint}")
        return table

    def _scaled(self, table: pd.DataFrame, name: str) -> pd.Series:
        """A column without the numbers that mark gaps, and in tilegeo's unit."""
        values = table[name]
        factor = self._factors[name]
        is_gap = values.to_numpy() == parse_number(self.about.get("missing", ""))
        if "latitude" in self.positions and not self._may_be_projected(name):
            of_dem = self._vocabulary.is_for_dem
            is_mark = is_fill(values.to_numpy(), "height" in name or of_dem, of_dem)
            is_gap = is_gap | standing_apart(values.to_numpy(), is_mark)
        if is_gap.any():
            self.omit(
                f"row(s) have {values[is_gap].iloc[0]:g} for the {name}, which marks a gap",
                table.index[is_gap],
            )
        if name in COORDINATES and factor < 0 and not (values > 0).any():
            problem = (
                f"is negative, though {self.labels[name]!r} counts the other way. "
                "Mend the header or the signs."
            )
            self.refuse(table, name, (values < 0) & ~is_gap, problem)
        return values.mask(is_gap) * factor

    def _whole_angle(self, table: pd.DataFrame, axis: str) -> pd.Series:
        """The coordinate with its minutes, seconds and hemisphere, which leave the table."""
        angle = table[axis]
        for part, share in (("minutes", 1 / 60), ("seconds", 1 / 3600)):
            name = f"{axis} {part}"
            if name in table:
                is_too_large = table[name].abs() > 60
                self.refuse(table, name, is_too_large, "is more than 60. Check the columns.")
                sign = np.where(np.signbit(angle) | (table[name] < 0), -1, 1)
                angle = sign * (angle.abs() + share * table.pop(name).abs())
        name = f"{axis} hemisphere"
        if name in table:
            positive, negative = list(HEMISPHERES[axis])
            letter = table[name].fillna("").str[:1].str.upper()
            # A column "ns" may count satellites.
            is_unknown = ~letter.isin(["", positive, negative]) & ~letter.str.isdigit().all()
            self.refuse(table, name, is_unknown, f"is neither {positive} nor {negative}. Mend it.")
            del table[name]
            angle = angle.where(letter != negative, -angle.abs())
        return angle

    def _project(self, table: pd.DataFrame) -> bool:
        """Turn projected coordinates into degrees, and return whether they are degrees now."""
        east = table["longitude"].to_numpy()
        north = table["latitude"].to_numpy()
        is_named_so = read_label(self.labels["latitude"]).axis == "northing"
        could_be_degrees = projections.are_degrees(east, north)
        if self.crs is None:
            if is_named_so and not could_be_degrees:
                raise projections.lacking_crs(self.path)
            return True
        crs = projections.crs_named(self.path, self.crs)
        if crs.is_projected and could_be_degrees and not is_named_so:
            return True  # the file has both kinds of coordinates
        if not self.projects:
            return not crs.is_projected
        letters = {plain(self.labels[axis]) for axis in COORDINATES}
        is_north_first = (
            crs.is_projected
            and crs.axis_info[0].abbrev.upper() == "X"
            and crs.axis_info[0].direction == "north"
        )
        if (
            is_north_first
            and letters == {"x", "y"}
            and self.place == "line"
            and not self._vocabulary.told
        ):
            raise UnclearColumns.of(
                f"{self.path}: in {crs.name}, X is the northing, but in a GIS it is the easting.",
                northing=self.labels["longitude"],
                easting=self.labels["latitude"],
            )
        is_in_metres = self.units.get("latitude") == units.METRE
        per_unit = crs.axis_info[0].unit_conversion_factor if is_in_metres else 1.0
        longitude, latitude = projections.to_degrees(crs, east / per_unit, north / per_unit)
        is_beyond = np.isinf(longitude + latitude)
        self.refuse(table, "longitude", is_beyond, f"lies beyond {crs.name}. Check `crs`.")
        table["longitude"] = longitude
        table["latitude"] = latitude
        note = f"{self.path}: the coordinates are converted from {crs.name}."
        if crs.is_projected and note not in self.notes:
            self.notes.append(note)
        return True

    def numbers(self, table: pd.DataFrame, name: str) -> pd.Series:
        """A column in the file's own unit.

        One that the fast parser did not take for numbers is read the slow way.
        """
        is_day = name == "time" and plain(self.labels[name]).endswith("date")
        if table[name].dtype.kind in "fiub" and not (
            is_day and table[name].between(1e7, 1e8).any()
        ):
            return table[name].astype(float)
        text = table[name].astype("string").fillna("").astype(str).str.strip()
        if is_day:  # such as 20210301
            text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)(\.0)?$", r"\1-\2-\3", regex=True)
        if self.decimal_mark == ".":
            numbers = pd.to_numeric(text, errors="coerce").astype(float)
        else:
            numbers = pd.Series(np.nan, text.index)
        numbers = numbers.mask(text == "-0", -0.0)  # degrees, whose sign the minutes need
        missing = numbers.isna()
        missing[missing] = np.array([is_missing(one) for one in text[missing]], bool)
        is_open = numbers.isna() & ~missing
        if name in COORDINATES and read_label(self.labels[name]).axis not in PROJECTED.values():
            parsed = [degrees_in(one, name) for one in text[is_open]]
        else:
            parsed = [number_in(one, self.decimal_mark) for one in text[is_open]]
        numbers[is_open] = np.array(parsed, float)
        remedy = "is not a number. Mend it, or write NaN for a missing value."
        if name == "time" and numbers.isna().all():
            numbers, is_ambiguous = self._dates.parse(text.mask(missing))
            self.is_dated = True
            if self._vocabulary.needs_time:
                problem = "could have the day or the month first. Write dates like 2015-03-27."
                self.refuse(text.to_frame(name), name, is_ambiguous, problem)
            remedy = "is neither a number nor a date like 2015-03-27T14:05:00. Mend it."
        is_unread = numbers.isna() & ~missing
        if name == "time" and not self._vocabulary.needs_time:
            self.omit("time(s) cannot be read, and are left out", table.index[is_unread])
        elif is_unread.any():
            self.refuse(text.map(repr).to_frame(name), name, is_unread, remedy)
        return numbers


def is_text(name: str) -> bool:
    return name in TEXT_COLUMNS or name.endswith((" hemisphere", " date"))
