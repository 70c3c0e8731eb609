"""What a fit to benchmarks has found, in sentences and by the length of a baseline."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.heights.marks import place_of

_SIGNIFICANT = 2.0
_MOST_BENCHMARKS = 3000
"""So many make 4.5 million baselines."""
_FEWEST_BASELINES = 5
_OCTAVE = 10.0
"""In km. The classes of length end at this times the powers of two."""


def in_words(statistics: dict[str, Any], *, is_geoid: bool) -> list[str]:
    """`is_geoid` says that the fit started from one."""

    def centimetres(name: str) -> str:
        return f"{100 * abs(statistics[name]):.1f} ± {100 * statistics[f'{name}_sigma']:.1f} cm"

    sentences = [
        f"The method {statistics['method']} has used {statistics['benchmarks']:,} benchmarks."
    ]
    if "rms" in statistics:
        sentences[0] += (
            f" Each is predicted from the others to {100 * statistics['rms']:.1f} cm rms, "
            f"which is {statistics['error_over_sigma']:.2f} of its sigma."
        )
    if "order" in statistics:
        sentences.append(f"The polynomial has the order {statistics['order']}.")
    if is_geoid and "bias" in statistics:
        side = "above" if statistics["bias"] > 0 else "below"
        sentences.append(
            f"In the middle of the benchmarks, the height datum's zero lies {centimetres('bias')} "
            f"{side} the geoid."
        )
    if is_geoid and "tilt_east" in statistics:
        names = {"east": "tilt_east", "north": "tilt_north"}
        slopes = " and ".join(
            f"{'rises' if statistics[name] > 0 else 'falls'} {centimetres(name)} to the {towards}"
            for towards, name in names.items()
        )
        ratios = [abs(statistics[name]) / statistics[f"{name}_sigma"] for name in names.values()]
        verdict = "significant" if max(ratios) > _SIGNIFICANT else "not significant"
        sentences.append(f"Over 100 km it {slopes}. That tilt is {verdict}.")
    for name in statistics:
        if name.startswith("offset_") and f"{name}_sigma" in statistics:
            side = "larger" if statistics[name] > 0 else "smaller"
            sentences.append(
                f"Heights in the datum {name.removeprefix('offset_')} are {centimetres(name)} "
                f"{side} than in {statistics['datum']}."
            )
    return sentences


def by_baseline(benchmarks: pd.DataFrame) -> pd.DataFrame:
    """The rms error in cm of a height difference between two benchmarks, in octaves of distance.

    It is given for the geoid alone, from the `misfit`, and for the fit, from the `residual` of
    each benchmark when it was left out. Both hold the benchmarks' own errors.
    """
    marks = benchmarks.dropna(subset=["residual"])[:: 1 + len(benchmarks) // _MOST_BENCHMARKS]
    length = pdist(unit_vectors(*place_of(marks)).T) * EARTH_RADIUS / 1e3
    columns = {"misfit": "geoid_alone_(cm)", "residual": "fitted_(cm)"}
    squares = pd.DataFrame(
        {
            new: pdist(100 * marks[[old]].to_numpy()) ** 2
            for old, new in columns.items()
            if old in marks
        }
    )
    octave = np.ceil(np.log2(np.maximum(length, 1) / _OCTAVE))
    table = np.sqrt(squares.groupby(octave).mean())
    table.insert(0, "baselines", squares.groupby(octave).size())
    table.insert(0, "mean_length_(km)", pd.Series(length).groupby(octave).mean())
    table["fitted_(ppm)"] = 10 * table["fitted_(cm)"] / table["mean_length_(km)"]
    return table[table["baselines"] >= _FEWEST_BASELINES].reset_index(drop=True)
