"""Ground tracks of exact-repeat orbits, alone and in constellations."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats, Integers

SECONDS_PER_DAY = 86_400.0


@dataclass(frozen=True)
class Orbit:
    """A circular orbit that repeats after `revolutions`.

    Meanwhile the Earth turns `nodal_days` times under its plane. It crosses the equator northward
    at longitude `node` (degrees) on day `delay`.
    """

    inclination: float
    """Degrees."""
    revolutions: int
    nodal_days: int
    repeat_days: float
    delay: float = 0.0
    node: float = 0.0

    def __post_init__(self) -> None:
        whole = all(count >= 1 and count % 1 == 0 for count in (self.revolutions, self.nodal_days))
        has_offsets = np.isfinite([self.delay, self.node]).all()
        if not (0 < self.inclination < 180 and whole and has_offsets):
            raise InputError(
                "An orbit needs an inclination between 0° and 180°, "
                "and whole revolutions and nodal days."
            )
        per_day = self.revolutions / self.nodal_days
        nodal_day = self.repeat_days / self.nodal_days
        if not 10 <= per_day <= 16.5 or abs(nodal_day - 1) > 0.03:
            raise InputError(
                f"No altimeter can fly {self.revolutions} revolutions "
                f"in {self.nodal_days} nodal days of {self.repeat_days:g} days: "
                "it makes 10 to 16.5 a day, and a nodal day is within 3% of a day."
            )
        if np.gcd(int(self.revolutions), int(self.nodal_days)) > 1 or self.nodal_days > 500:
            raise InputError(
                "An orbit's revolutions and nodal days (500 at most) must share no factor, "
                "or it repeats sooner."
            )

    @property
    def spacing(self) -> float:
        """Degrees of longitude between neighbouring tracks."""
        return 360 / self.revolutions

    @property
    def turning_latitude(self) -> float:
        return min(self.inclination, 180 - self.inclination)

    def ground_track(self, seconds: Floats) -> tuple[Floats, Floats, Integers]:
        """Longitude, latitude (degrees) and pass number, at times from day 0."""
        cycles = (seconds / SECONDS_PER_DAY - self.delay) / self.repeat_days
        angle = 2 * np.pi * self.revolutions * cycles
        inclination = np.radians(self.inclination)
        latitude = np.degrees(np.arcsin(np.sin(inclination) * np.sin(angle)))
        in_plane = np.degrees(np.arctan2(np.cos(inclination) * np.sin(angle), np.cos(angle)))
        longitude = (self.node + in_plane - 360 * self.nodal_days * cycles + 180) % 360 - 180
        return longitude, latitude, np.floor(angle / np.pi + 0.5).astype(int) + 1

    def crossover(self, latitude: float) -> tuple[float, float, float]:
        """A crossover near a latitude: its longitude, latitude and degrees to the next row."""
        if not abs(latitude) < self.turning_latitude - 1:
            raise InputError(
                f"Latitude {latitude:g}° is beyond, or within 1° of, "
                f"the orbit's turning point at {self.turning_latitude:g}°."
            )
        period = self.repeat_days * SECONDS_PER_DAY / self.revolutions
        ascent = period * np.linspace(-0.2499, 0.2499, 20_001)
        east, north, _ = replace(self, node=0.0, delay=0.0).ground_track(ascent)
        # A descending track mirrors an ascending one, half a revolution on; they meet where that is
        # a whole spacing.
        phase = (2 * east - 180 + 180 * self.nodal_days / self.revolutions) / self.spacing
        crossing = np.flatnonzero(np.diff(np.floor(phase)))
        whole_phase = np.floor(np.maximum(phase[crossing], phase[crossing + 1]))
        share = (whole_phase - phase[crossing]) / np.diff(phase)[crossing]
        samples = np.arange(ascent.size)
        longitudes = np.interp(crossing + share, samples, east)
        latitudes = np.interp(crossing + share, samples, north)
        if latitudes.size < 2:
            raise InputError(
                "The orbit's tracks hardly cross. Choose an inclination further from the pole."
            )
        nearest = int(np.argmin(np.abs(latitudes - latitude)))
        return (
            self.node + float(longitudes[nearest]),
            float(latitudes[nearest]),
            float(np.gradient(latitudes)[nearest]),
        )


_TOPEX = Orbit(66.04, 127, 10, 9.9156)
_GEOSAT = Orbit(108.05, 244, 17, 17.0505)
ERS = Orbit(98.54, 501, 35, 35.0)
MISSIONS = {
    **dict.fromkeys(("topex", "jason", "sentinel-6"), _TOPEX),
    **dict.fromkeys(("geosat", "gfo"), _GEOSAT),
    **dict.fromkeys(("ers", "envisat", "saral"), ERS),
    "sentinel-3": Orbit(98.65, 385, 27, 27.0),
}
Missions = str | Orbit | Sequence[str | Orbit]


def constellation(missions: Missions) -> list[Orbit]:
    """The orbits that are given as such, or as texts.

    Examples are "topex+ers", "jason:days=5", "jason:longitude=1.417" and "66.04,127,10,9.9156".
    """
    given = [missions] if isinstance(missions, str | Orbit) else list(missions)
    if not given:
        raise InputError("Name at least one mission.")
    orbits = []
    for one in given:
        if isinstance(one, Orbit):
            orbits.append(one)
        else:
            orbits += [_parsed(text) for text in one.split("+")]
    return orbits


def _parsed(text: str) -> Orbit:
    name, *offsets = text.strip().lower().split(":")
    try:
        shifts = {
            {"days": "delay", "longitude": "node"}[key]: float(value)
            for key, value in (one.split("=") for one in offsets)
        }
        numbers = [float(word) for word in name.split(",")] if "," in name else None
    except (KeyError, ValueError):
        raise InputError(
            f"{text!r} is not a mission. Write a name or four numbers, "
            'with ":days=5" or ":longitude=1.4" for offsets.'
        ) from None
    if numbers is not None and len(numbers) == 4:
        inclination, revolutions, nodal_days, repeat_days = numbers
        if revolutions % 1 == nodal_days % 1 == 0:
            return Orbit(inclination, int(revolutions), int(nodal_days), repeat_days, **shifts)
    # A satellite's name stands for its series: "sentinel-3a", "jason-2" or "topex/poseidon".
    as_sentinel = re.sub(r"^sentinel\W?(\d)[a-d]?$", r"sentinel-\1", name)
    as_series = re.sub(r"-?\d$|/.*", "", name)
    known = MISSIONS.get(as_sentinel) or MISSIONS.get(as_series)
    if known is None:
        close = difflib.get_close_matches(name, MISSIONS, 1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise InputError(
            f"{name!r} is an unknown mission.{hint} Use one of {', '.join(MISSIONS)}, "
            "or inclination,revolutions,nodal days,repeat days."
        )
    return replace(known, **shifts)  # type: ignore[arg-type]


def ground_tracks(
    missions: Missions,
    bounds: tuple[float, float, float, float],
    days: tuple[float, float] | None = None,
    seconds: float = 1.0,
) -> pd.DataFrame:
    """Samples `seconds` apart within the `bounds` west, east, south and north.

    The columns are longitude, latitude, time (days), satellite and track. `days` are the first and
    the last; by default, each satellite's first cycle.
    """
    west, east, south, north = bounds
    tables = []
    for number, orbit in enumerate(constellation(missions)):
        period = orbit.repeat_days * SECONDS_PER_DAY / orbit.revolutions
        first, last = np.array(days or (0, orbit.repeat_days)) * SECONDS_PER_DAY
        # Every revolution has the same latitudes, so one tells which of its samples are needed.
        phase = np.linspace(0, period, round(period / seconds), endpoint=False)
        start = orbit.delay * SECONDS_PER_DAY
        _, latitude, _ = orbit.ground_track(start + phase)
        is_within = (latitude >= south) & (latitude <= north)
        turns = np.arange((first - start) // period, (last - start) // period + 1)
        time = (start + period * turns[:, None] + phase[is_within]).ravel()
        longitude, latitude, track = orbit.ground_track(time)
        longitude = west + (longitude - west) % 360
        table = pd.DataFrame(
            {
                "longitude": longitude,
                "latitude": latitude,
                "time": time / SECONDS_PER_DAY,
                "satellite": number,
                "track": track,
            }
        )
        tables.append(table[(longitude <= east) & (time >= first) & (time < last)])
    return pd.concat(tables, ignore_index=True)
