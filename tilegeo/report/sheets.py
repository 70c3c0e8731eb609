"""The page's fixed maps, as SVG. They show the explorer's pictures and coast again, so the page
holds each once.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.numerics.arrays import Floats
from tilegeo.report import grids
from tilegeo.report.explorer import Explorer
from tilegeo.report.pictures import Scale, channels_of, png_of_dots, round_values

_PAIRED_WIDTH = 430
_SINGLE_WIDTH = 860
_TALLEST = 520
"""The limits of a map's sides. All lengths here are in the page's pixels."""
_TICK_ROOM = 60
_SHORTEST_BAR = 140
_LONGEST_ARROW = 16.0
_BARB = 0.3 * np.exp(2.7j)
"""An arrow's length for all but the fastest twentieth of the currents, and its barb as a multiple
of that arrow.
"""
_MARKS = (
    "#1f77b4",
    "#ff7f0e",
    "#2ca02c",
    "#d62728",
    "#9467bd",
    "#8c564b",
    "#e377c2",
    "#7f7f7f",
    "#bcbd22",
    "#17becf",
)

Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Frame:
    """The region on the page, from its upper left corner."""

    box: grids.Box
    width: int
    height: int

    @classmethod
    def around(cls, box: grids.Box, widest: int) -> "Frame":
        slenderness = grids.stretch_of(box) * (box[3] - box[2]) / (box[1] - box[0])
        width = min(widest, _TALLEST / slenderness)
        return cls(box, max(1, round(width)), max(1, round(width * slenderness)))

    def x(self, longitude: Floats) -> Floats:
        return (np.asarray(longitude) - self.box[0]) / (self.box[1] - self.box[0]) * self.width

    def y(self, latitude: Floats) -> Floats:
        return (self.box[3] - np.asarray(latitude)) / (self.box[3] - self.box[2]) * self.height

    def places(self, table: pd.DataFrame) -> tuple[Floats, Floats]:
        return self.x(grids.in_range_of(self.box, table["longitude"])), self.y(table["latitude"])

    @property
    def view(self) -> tuple[float, float, float, float]:
        """The same region on the explorer's axes."""
        (west, east, south, north) = self.box
        stretch = grids.stretch_of(self.box)
        return west / stretch, -north, (east - west) / stretch, north - south

    @property
    def meridians(self) -> Ticks:
        ticks = round_values(*self.box[:2], max(1, self.width // _TICK_ROOM))
        return list(zip(self.x(ticks).round(1), map(grids.longitude_shown, ticks), strict=True))

    @property
    def parallels(self) -> Ticks:
        ticks = round_values(*self.box[2:], max(2, self.height // _TICK_ROOM))
        return list(zip(self.y(ticks).round(1), map(grids.latitude_shown, ticks), strict=True))

    def borders(self, cells: pd.DataFrame) -> str:
        if len(cells) > grids.MOST_DRAWN_CELLS:
            return ""
        lines = [f"M{x:.1f} 0V{self.height}" for x in self.x(cells["west"].unique())]
        return "".join(
            lines + [f"M0 {y:.1f}H{self.width}" for y in self.y(cells["north"].unique())]
        )


@dataclass(frozen=True)
class Sheet:
    """One map. `borders`, `arrows` and `crosses` are SVG paths."""

    title: str
    frame: Frame
    scale: Scale | None = None
    layer: int | None = None
    """The number of the explorer's picture that it shows."""
    dots: str = ""
    """A PNG file in base 64."""
    borders: str = ""
    arrows: str = ""
    crosses: str = ""
    names: tuple[tuple[int, int, str], ...] = ()
    legend: tuple[tuple[str, str], ...] = ()
    """Colours, and what they stand for."""

    @property
    def bar_height(self) -> int:
        return max(self.frame.height, _SHORTEST_BAR)

    @property
    def bar_ticks(self) -> Ticks:
        if self.scale is None:
            return []
        low = self.scale.low
        high = self.scale.high
        ticks = round_values(low, high, 2 * self.bar_height // _TICK_ROOM)
        return [
            (round(self.bar_height * (high - one) / (high - low or 1.0), 1), f"{one:.6g}")
            for one in ticks
        ]


def grid_sheets(result: xr.Dataset, explorer: Explorer, cells: pd.DataFrame) -> list[list[Sheet]]:
    """For each quantity, its map and that of its sigma."""
    frame = Frame.around(grids.box_of(result), _PAIRED_WIDTH)
    pairs = list[list[Sheet]]()
    for name in grids.quantities_of(result):
        pairs.append(pair := [])
        for grid, title in zip((name, f"{name}_sigma"), grids.titles_of(result, name), strict=True):
            layer = explorer.layers[grid]
            currents = grids.currents_on(result, grid)
            arrows = "" if currents is None else _arrows(frame, *currents)
            pair.append(
                Sheet(
                    title,
                    frame,
                    layer.scale,
                    layer.number,
                    borders=frame.borders(cells),
                    arrows=arrows,
                )
            )
    return pairs


def residual_sheets(box: grids.Box, places: pd.DataFrame, name: str, unit: str) -> list[Sheet]:
    """What the reductions leave of a sample of one data set, and how far each is from what the
    others predict.
    """
    frame = Frame.around(box, _PAIRED_WIDTH)
    sheets = []
    diameter = np.clip(260 / np.sqrt(len(places)), 2.3, 6.6)
    for column, title in {
        "residual": "less the model and terrain",
        "misfit": "misfit when left out",
    }.items():
        known = places.dropna(subset=column)
        limit = max(*np.abs(grids.colour_limits(values := known[column].to_numpy())), 1e-12)
        scale = Scale("signed", -limit, limit)
        dots = png_of_dots(
            (frame.width, frame.height), *frame.places(known), scale.pixels(values), diameter
        )
        sheets.append(Sheet(f"{name}: {title} ({unit})", frame, scale, dots=dots))
    return sheets


def coverage_sheet(
    box: grids.Box, cells: pd.DataFrame, places: pd.DataFrame, outliers: pd.DataFrame
) -> Sheet:
    frame = Frame.around(box, _SINGLE_WIDTH)
    (kind, names) = pd.factorize(places["data"])
    marks = np.resize(_MARKS, len(names))
    colours = np.array([channels_of(mark) for mark in marks], np.uint8).reshape(-1, 4)[kind]
    diameters = np.clip(220 / np.sqrt(np.bincount(kind)), 1.5, 4)[kind]
    crossed = dict.fromkeys(
        f"M{x:.0f} {y:.0f}" for x, y in zip(*frame.places(outliers), strict=True)
    )
    named = cells if len(cells) <= grids.MOST_NAMED_CELLS else cells[:0]
    corners = (
        frame.x(named["west"]).round().astype(int),
        frame.y(named["north"]).round().astype(int),
    )
    return Sheet(
        "Data (a sample) and cells" + "; crosses are outliers" * bool(crossed),
        frame,
        dots=png_of_dots((frame.width, frame.height), *frame.places(places), colours, diameters),
        borders=frame.borders(cells),
        crosses="".join(f"{place}m-3-3l6 6m0-6l-6 6" for place in crossed),
        names=tuple(zip(*corners, named["cell"], strict=True)),
        legend=tuple(zip(marks, names, strict=True)),
    )


def _arrows(frame: Frame, east: xr.DataArray, north: xr.DataArray) -> str:
    """Places and directions on the page are complex numbers here, so that a product turns an arrow
    into its barbs.
    """
    start = (
        frame.x(east["longitude"].to_numpy()) + 1j * frame.y(east["latitude"].to_numpy())[:, None]
    )
    current = east.to_numpy() - 1j * north.to_numpy()
    if not (flows := np.abs(current) > 0).any():
        return ""
    shafts = _LONGEST_ARROW * current[flows] / np.percentile(np.abs(current[flows]), 95)
    paths = []
    for tail, shaft in zip(start[flows], shafts, strict=True):
        tip = tail + shaft
        corners = tail, tip, tip + shaft * _BARB, tip, tip + shaft * np.conj(_BARB)
        paths.append("M" + " ".join(f"{corner.real:.1f} {corner.imag:.1f}" for corner in corners))
    return "".join(paths)
