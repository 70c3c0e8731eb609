"""Tables of stations with a GNSS height h and a levelled height H, and their h − H as values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.formats.labels import read_label
from tilegeo.formats.opening import open_table
from tilegeo.formats.reader import Hints, Reader
from tilegeo.formats.vocabulary import COORDINATES, Vocabulary

HEIGHTS = ("ellipsoidal_height", "orthometric_height")
DATUM = "height_datum"
"""Not plain "datum", which may be the horizontal one, or a German date."""
STATIONS = {
    "name": ("station", "id", "point", "benchmark", "site", "station_name", "point_id"),
    **COORDINATES,
    "ellipsoidal_height": (
        "h",
        "h_ell",
        "h_gps",
        "h_gnss",
        "ellipsoid_height",
        "ell_height",
        "hae",
    ),
    "orthometric_height": (
        "H",
        "HN",
        "h_orto",
        "h_ortho",
        "h_lev",
        "levelled_height",
        "normal_height",
        "ortho_height",
    ),
    "ellipsoidal_height_sigma": ("sigma_h", "sigma"),
    "orthometric_height_sigma": ("sigma_H",),
    DATUM: ("vertical_datum",),
}
_SIGMAS = [f"{name}_sigma" for name in HEIGHTS]


def is_normal_height(label: str) -> bool:
    """Whether the label calls H a normal height, so that h − H is a height anomaly."""
    return not read_label(label).words.isdisjoint({"hn", "normal"})


def open_benchmarks(path: str, wanted: Vocabulary, hints: Hints) -> "Differences | None":
    """None unless the file has both heights, and no column that is named as the `wanted` values."""
    vocabulary = Vocabulary(
        STATIONS | {"value": wanted.aliases["value"]},
        (*COORDINATES, *HEIGHTS),
        variable=wanted.variable,
        quantities=wanted.quantities,
        takes_any_value=False,
        flag=wanted.flag,
        unneeded=("name", DATUM),
    )
    try:
        stations = open_table(path, vocabulary, hints)
    except InputError:  # the usual reader then says what is wrong
        return None
    return None if "value" in stations.positions else Differences(stations, wanted)


class Differences(Reader):
    """h − H at the height H, with the root of the sum of their stated variances as its sigma."""

    def __init__(self, stations: Reader, vocabulary: Vocabulary) -> None:
        self._stations = stations
        self._kept = [name for name in stations.positions if name not in (*HEIGHTS, *_SIGMAS)]
        names = [*self._kept, "height", "value"]
        names += ["sigma"] * (not stations.positions.keys().isdisjoint(_SIGMAS))
        about = {key: one for key, one in stations.about.items() if key not in ("crs", "units")}
        positions = {name: position for position, name in enumerate(names)}
        super().__init__(stations.path, names, positions, vocabulary, about, None)
        self.place = stations.place
        self.notes = stations.notes
        gnss, levelled = (stations.labels[name] for name in HEIGHTS)
        self.notes.append(f"{self.path}: the values are {gnss!r} less {levelled!r}.")
        self.are_normal = is_normal_height(levelled)

    def _parts(self) -> Iterator[pd.DataFrame]:
        for table in self._stations:
            gnss, levelled = (table[name] for name in HEIGHTS)
            found = table[self._kept].assign(height=levelled, value=gnss - levelled)
            if "sigma" in self.positions:
                found["sigma"] = np.sqrt((table.filter(_SIGMAS) ** 2).sum(axis=1, min_count=1))
            # Without H, not even the place of a prediction is known.
            self.omit("benchmark(s) lack a levelled height", table.index[levelled.isna()])
            yield found[levelled.notna()]
