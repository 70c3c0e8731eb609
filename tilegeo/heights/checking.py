"""Whether the benchmarks' h − H is the geoid's height, to within a datum's offset."""

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.slips import Slip
from tilegeo.errors import InputError
from tilegeo.findings import Finding, warning
from tilegeo.heights.geoids import Geoid
from tilegeo.heights.marks import place_of

_LARGEST_OFFSET = 4.0
"""In metres. Belgium's datum lies 2.3 m below the sea, and zero-degree terms add up to a metre."""
_FAR_BETTER = 3.0
"""A slip must shrink the misfits so many times."""
_WIDE_SCATTER = 0.3
"""In metres, as a median deviation. Sound benchmarks scatter so much only about a poor geoid."""
_FEWEST_FOR_SCATTER = 8
"""The scatter of fewer benchmarks is not judged."""
_GROUND = (-600.0, 9000.0)
"""In metres: all ground lies within these.

Heights in a wrong unit may not, and a model would give nonsense there.
"""
_H = "ellipsoidal_height"
_LEVELLED = "orthometric_height"


def _in_feet(what: str, *names: str) -> Slip:
    return Slip(
        f"{what} were in feet",
        'Say so in the header, as in "H (ft)".',
        lambda table: table.assign(**{name: slips.FOOT * table[name] for name in names}),
    )


_SLIPS = [
    Slip(
        "h and H were swapped",
        "Swap their names in the header: h is the ellipsoidal height, and H the levelled one.",
        lambda table: table.rename(columns={_H: _LEVELLED, _LEVELLED: _H}),
    ),
    _in_feet("both heights", _H, _LEVELLED),
    _in_feet("the levelled heights", _LEVELLED),
    _in_feet("the ellipsoidal heights", _H),
    *slips.OF_PLACE,
]


def against_geoid(known: pd.DataFrame, geoid: Geoid, stops: bool) -> list[Finding]:
    def misfit(table: pd.DataFrame) -> tuple[float, float]:
        """The median of h − H − N, and the median deviation from it.

        Both are NaN beyond the geoid.
        """
        zero = geoid.at(*place_of(table), table[_H].to_numpy(float).clip(*_GROUND))
        left = (table[_H] - table[_LEVELLED]).to_numpy(float) - zero.value
        return float(np.median(left)), float(np.median(np.abs(left - np.median(left))))

    known = known.dropna(subset=[_H, _LEVELLED])
    if not len(known):
        return []
    offset, scatter = misfit(known)
    is_offset = abs(offset) > _LARGEST_OFFSET
    if not is_offset and (not scatter >= _WIDE_SCATTER or len(known) < _FEWEST_FOR_SCATTER):
        return []

    def is_explained(new_offset: float, new_scatter: float) -> bool:
        if is_offset:
            is_close = new_scatter < scatter + _WIDE_SCATTER
        else:
            is_close = _FAR_BETTER * new_scatter < scatter
        return is_close and abs(new_offset) <= _LARGEST_OFFSET

    def badness(slip: Slip) -> float:
        new_offset, new_scatter = misfits[slip]
        return abs(new_offset) / _LARGEST_OFFSET + new_scatter

    misfits = {slip: misfit(slip.undo(known)) for slip in slips.possible(known, _SLIPS)}
    fitting = [slip for slip in misfits if is_explained(*misfits[slip])]
    if not fitting and not is_offset:
        return []
    datum = Slip(
        f"their datum were offset by {offset:+.3g} m",
        "Check the columns, their units and the geoid.",
    )
    slip = min(fitting, key=badness, default=datum)
    contradiction = (
        "the heights contradict the geoid: "
        f"h − H − N averages {offset:.3g} m, and scatters by {scatter:.2g} m"
    )
    message = slips.refusal(known.attrs["path"], contradiction, slip)
    if stops:
        raise InputError(
            f"{message} If they are right as they are, "
            "go on with --no-check, or check=False in Python."
        )
    return [warning(f"{message} They are used as they are.")]
