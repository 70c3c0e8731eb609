"""Where simulated surveys measure: on land, from ships, with an altimeter, and at altitude."""

from collections.abc import Callable
from itertools import count

import numpy as np
import pandas as pd

from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Floats
from tilegeo.ocean.orbits import ERS, SECONDS_PER_DAY, ground_tracks

Bounds = tuple[float, float, float, float]
GROUND_MARGIN = 1.0
"""Degrees by which the data on land and sea reach beyond the region."""
SATELLITE_MARGIN = 3.0
"""Degrees by which the grids at altitude reach beyond the region."""
ALTITUDE = 250e3
"""In metres, as in Sansò and others' simulation of GOCE."""
POTENTIAL_NOISE = 0.022
"""In m²/s², from the same simulation."""
GRADIENT_NOISE = 0.00061
"""In Eötvös, from the same simulation."""
_TILT_SECONDS = 200
_CRUISE_STEP = 0.02
"""Degrees from one sample to the next."""
_CRUISE_SECONDS = 450.0
"""The time from one sample to the next, which makes ten knots."""
_SHORTEST_LEG = 20
"""The fewest samples between two turns."""
_LONGEST_LEG = 120
"""A ship turns before so many samples."""
_LONGEST_CRUISE = 1500
_FEWEST_CRUISES = 12
_SHIP_STEP = 0.04
_SHIP_LINE = 60
_SATELLITE_STEP = 0.5
_GOLDEN = (5**0.5 - 1) / 2


def scatter(bounds: Bounds, number: int, random: np.random.Generator) -> pd.DataFrame:
    """Points spread evenly over the area."""
    west, east, south, north = bounds
    sine = random.uniform(np.sin(np.radians(south)), np.sin(np.radians(north)), number)
    longitude = random.uniform(west, east, number)
    return pd.DataFrame({"longitude": longitude, "latitude": np.degrees(np.arcsin(sine))})


def at_sea(table: pd.DataFrame) -> np.ndarray:
    return is_sea(table["longitude"].to_numpy(), table["latitude"].to_numpy())


def _inside(table: pd.DataFrame, bounds: Bounds) -> pd.DataFrame:
    west, east, south, north = bounds
    table = table.assign(longitude=west + (table["longitude"] - west) % 360)
    return table[(table["longitude"] <= east) & table["latitude"].between(south, north)]


def _gather(number: int, draw: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
    """Draw until there are `number` rows.

    It gives up where draws find nothing, as an altimeter does at the pole.
    """
    parts = []
    rows = 0
    for attempt in count():
        parts.append(draw(attempt))
        rows += len(parts[-1])
        if rows >= number or (attempt >= 20 and not rows):
            break
    return pd.concat(parts, ignore_index=True).iloc[:number]


def land_stations(bounds: Bounds, number: int, random: np.random.Generator) -> pd.DataFrame:
    def draw(_: int) -> pd.DataFrame:
        table = scatter(bounds, number + 1000, random)
        return table[~at_sea(table)]

    return _gather(number, draw)


def ship_lines(bounds: Bounds, number: int, random: np.random.Generator) -> pd.DataFrame:
    """Straight lines of about 270 km, sampled every 4.4 km."""

    def draw(_: int) -> pd.DataFrame:
        middles = scatter(bounds, number // _SHIP_LINE + 20, random)
        east = middles["longitude"].to_numpy()[:, None]
        north = middles["latitude"].to_numpy()[:, None]
        heading = random.uniform(0, np.pi, east.shape)
        along = _SHIP_STEP * (np.arange(_SHIP_LINE) - _SHIP_LINE / 2)
        east = east + along * np.sin(heading) / np.cos(np.radians(north))
        north = north + along * np.cos(heading)
        table = pd.DataFrame({"longitude": east.ravel(), "latitude": north.ravel()})
        return _inside(table, bounds).loc[at_sea]

    return _gather(number, draw)


def cruises(bounds: Bounds, number: int, random: np.random.Generator) -> pd.DataFrame:
    """Voyages of up to 3,000 km in straight legs.

    A leg ends early at the shore and at the `bounds`.
    """
    size = int(np.clip(number // _FEWEST_CRUISES, _SHORTEST_LEG, _LONGEST_CRUISE))

    def draw(index: int) -> pd.DataFrame:
        legs = [scatter(bounds, 1000, random).loc[at_sea].to_numpy()[:1]]
        for _ in range(size):  # a voyage that starts in a lagoon stays short
            if not 0 < sum(map(len, legs)) < size:
                break
            position = legs[-1][-1]
            leg = _leg(bounds, position, random)
            if len(leg):
                legs.append(leg)
        table = pd.DataFrame(np.concatenate(legs)[:size], columns=["longitude", "latitude"])
        sample = 2 * index * size + np.arange(len(table))
        return table.assign(track=index + 1, time=sample * _CRUISE_SECONDS)

    return _gather(number, draw)


def _leg(bounds: Bounds, start: Floats, random: np.random.Generator) -> Floats:
    """One straight leg of a cruise, as rows of longitude and latitude."""
    west, east, south, north = bounds
    longitude, latitude = start
    heading = random.uniform(0, 2 * np.pi)
    along = _CRUISE_STEP * np.arange(1, random.integers(_SHORTEST_LEG, _LONGEST_LEG))
    x = longitude + along * np.sin(heading) / np.cos(np.radians(latitude))
    y = latitude + along * np.cos(heading)
    is_open = is_sea(x, y) & (west <= x) & (x <= east) & (south <= y) & (y <= north)
    return np.column_stack([x, y])[np.logical_and.accumulate(is_open)]


def altimeter_tracks(
    bounds: Bounds, number: int, random: np.random.Generator, repeats: bool = False
) -> pd.DataFrame:
    """ERS passes at 1 Hz. Unless the orbit `repeats`, each cycle falls between the earlier ones."""
    period = ERS.repeat_days * SECONDS_PER_DAY
    first_node = random.uniform(0, 360)
    _, _, south, north = bounds
    tracks = ground_tracks(ERS, (-180, 180, south, north))
    cycle = tracks.filter(["longitude", "latitude", "track", "time"])
    cycle["time"] *= SECONDS_PER_DAY

    def draw(index: int) -> pd.DataFrame:
        if repeats:
            shifted = cycle + np.array([first_node, 0, 0, index * period])
            table = _inside(shifted, bounds).loc[at_sea]
            return table.astype({"track": int}).assign(cycle=index + 1)
        node = first_node + (index * _GOLDEN % 1) * 360 / ERS.revolutions
        shifted = cycle + np.array([node, 0, index * 10_000, index * period])
        return _inside(shifted, bounds).loc[at_sea].astype({"track": int})

    return _gather(number, draw)


def orbit_errors(table: pd.DataFrame, bias: float, random: np.random.Generator) -> Floats:
    """For each `track` a bias of this sigma, and a tilt that changes as much in 200 s."""
    labels, track = np.unique(table["track"], return_inverse=True)
    elapsed = (table["time"] - table.groupby("track")["time"].transform("mean")).to_numpy()
    level = random.normal(0, bias, labels.size)[track]
    tilt = random.normal(0, bias / _TILT_SECONDS, labels.size)[track]
    return level + tilt * elapsed


def satellite_grid(bounds: Bounds) -> pd.DataFrame:
    """Towards a pole, a parallel keeps only so many nodes that they lie half a step apart."""
    west, east, south, north = bounds
    longitude = np.arange(west, min(east + 1e-9, west + 360), _SATELLITE_STEP)
    latitude = np.arange(south, north + 1e-9, _SATELLITE_STEP)
    x, y = np.meshgrid(longitude, latitude)
    stride = np.ceil(0.5 / np.cos(np.radians(y)) - 1e-9)
    is_kept = np.arange(longitude.size) % stride == 0
    return pd.DataFrame({"longitude": x[is_kept], "latitude": y[is_kept]})
