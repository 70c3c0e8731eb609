"""The usual slips in a table of longitude, latitude, height and value, each with what undoes it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from tilegeo.formats.units import FOOT


class Slip(NamedTuple):
    finding: str
    """It completes "They would fit if …"."""
    remedy: str
    undo: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy
    """Left out for a slip that is judged in another way."""


def _scaled(column: str, factor: float) -> Callable[[pd.DataFrame], pd.DataFrame]:
    return lambda table: table.assign(**{column: factor * table[column]})


def _swapped(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        longitude=table["latitude"], latitude=(table["longitude"] + 180) % 360 - 180
    )


OF_PLACE = [
    Slip(
        "longitude and latitude were swapped",
        "Swap their names in the header, or in `columns`.",
        _swapped,
    ),
    Slip(
        "the longitudes were mirrored",
        "Give them the other sign: west is negative.",
        _scaled("longitude", -1),
    ),
    Slip(
        "the latitudes were mirrored",
        "Give them the other sign: south is negative.",
        _scaled("latitude", -1),
    ),
    Slip(
        "both longitudes and latitudes were mirrored",
        "Give both the other sign: west and south are negative.",
        lambda table: table.assign(longitude=-table["longitude"], latitude=-table["latitude"]),
    ),
]
SIGN = Slip("the values had the wrong sign", "Change their sign.", _scaled("value", -1))
BOUGUER = Slip(
    "the values were Bouguer anomalies, not free-air ones",
    "Give free-air anomalies, or state the density of the plate, such as bouguer_density = 2670.",
)
_OTHER_UNITS = {
    "mGal": {"µm/s²": 0.1, "0.01 mGal": 0.01, "µGal": 1e-3, "nm/s²": 1e-4, "Gal": 1e3, "m/s²": 1e5},
    "m": {"ft": FOOT, "cm": 0.01, "mm": 1e-3, "km": 1e3},
    "1e-9 s-2": {"mE": 1e-3, "1/s²": 1e9},
    "arc_second": {"µrad": 0.206265, "rad": 206_265.0, "deg": 3600.0},
}


def of_unit(unit: str, column: str = "value") -> dict[float, Slip]:
    """The slips of another unit in a column, by the factor that undoes each."""
    return {
        factor: Slip(
            f"the unit of the {column}s were {name}",
            f'Say so in the header, as in "{column} ({name})", or convert them to {unit}.',
            _scaled(column, factor),
        )
        for name, factor in _OTHER_UNITS.get(unit, {}).items()
    }


def possible(table: pd.DataFrame, among: Sequence[Slip] = OF_PLACE) -> list[Slip]:
    """The slips whose undoing leaves all rows on Earth."""
    return [slip for slip in among if (slip.undo(table)["latitude"].abs() <= 90).all()]


def refusal(where: str, contradiction: str, slip: Slip) -> str:
    return f"{where}: {contradiction}. They would fit if {slip.finding}. {slip.remedy}"
