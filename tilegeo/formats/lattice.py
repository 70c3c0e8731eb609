"""Values on the nodes of a grid, as the grid formats read and write them."""

from dataclasses import dataclass, field

import numpy as np

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats

MOST_NODES = 1_000_000_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """Rows by latitude and columns by longitude, in degrees; NaN is unknown.

    Writers expect both to ascend.
    """

    longitude: Floats
    latitude: Floats
    values: Floats
    about: dict[str, str] = field(default_factory=dict)
    """Any of name, units, ellipsoid and tide_system.

    With a `crs`, the axes are that projection's, and no degrees. For writers, `frame` and any
    `vertical_crs` are WKT, and `title`, `author` and `license` sign the file.
    """
    sigma: Floats | None = None

    @property
    def steps(self) -> tuple[float, float]:
        """The spacings in longitude and in latitude."""
        return float(np.diff(self.longitude).mean()), float(np.diff(self.latitude).mean())


def check_size(path: str, shape: tuple[int, ...]) -> None:
    if min(shape) < 1 or np.prod(shape, dtype=float) > MOST_NODES:
        raise InputError(
            f"{path}: a grid of {' by '.join(map(str, shape))} nodes; "
            f"the limit is {MOST_NODES:,}. Cut it."
        )
