"""Altimeter passes: telling them apart, their unit of time, and mean profiles of their cycles."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import principal_axes, unit_vectors
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label
from tilegeo.numerics.robust import MEDIAN_TO_SIGMA

SECONDS = {"days": 86_400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_GROUND_SPEED = 6500.0
"""The speed of an altimeter's footprint, in m/s."""
_LONGEST_PAUSE = 1200.0
"""Seconds: long enough to cross a continent, and less than half a pass."""
_SHARPEST_TURN = np.cos(np.radians(25))
_SPIKE = 5.0
"""In sigmas. Noise gets so far once in a million samples."""
_EDDY_SAMPLES = 9
"""At 1 Hz, 60 km: less than an eddy, and more than twice a rain cell."""
_FEWEST_CYCLES = 3
"""Of two samples, neither is the odd one."""
_LATE_DAYS = {33_000: "1899-12-30", 48_000: "1858-11-17"}
"""The epochs of spreadsheets and of modified Julian days, and where each count was in 1990."""


def time_unit(longitude: Floats, latitude: Floats, time: Floats) -> str | None:
    """The unit in which successive rows move at a satellite's speed, if there is one."""
    step = np.linalg.norm(np.diff(unit_vectors(longitude, latitude)), axis=0)
    pause = np.diff(time)
    moving = (pause > 0) & (step > 0)
    if moving.sum() < max(3, time.size / 2):
        return None
    speed = np.median(step[moving] / pause[moving]) * EARTH_RADIUS
    for unit, seconds in SECONDS.items():
        if 0.6 < speed / seconds / _GROUND_SPEED < 1.5:
            return unit
    return None


def usual_time_units(table: pd.DataFrame) -> str:
    """For times that are plain numbers: seconds count from 1970, and other units from 1950.

    Days that would lie far in the future are those of a spreadsheet, or modified Julian ones.
    """
    unit = time_unit(*table[["longitude", "latitude", "time"]].to_numpy().T)
    unit = unit or ("seconds" if table["time"].abs().max() > 1e5 else "days")
    epochs = [epoch for first, epoch in _LATE_DAYS.items() if table["time"].min() > first]
    if unit == "days" and epochs:
        return f"days since {epochs[-1]}"
    return f"{unit} since {1970 if unit == 'seconds' else 1950}-01-01"


def split_passes(
    longitude: ArrayLike, latitude: ArrayLike, seconds: ArrayLike | None = None
) -> Integers:
    """Number the passes of rows that are in the order of their measurement, from 0.

    A pass ends where the latitude turns, where the heading jumps, and where the time pauses or runs
    back.
    """
    north = np.asarray(latitude, dtype=float)
    steps = np.diff(unit_vectors(np.asarray(longitude, dtype=float), north))
    length = np.linalg.norm(steps, axis=0)
    heading = steps / length.clip(1e-12)
    rising = np.sign(np.diff(north))
    pause = np.zeros(length.size) if seconds is None else np.diff(np.asarray(seconds, dtype=float))
    is_jump = length * EARTH_RADIUS > _LONGEST_PAUSE * _GROUND_SPEED
    ends = (pause < 0) | (pause > _LONGEST_PAUSE) | is_jump
    heading_jumps = (heading[:, 1:] * heading[:, :-1]).sum(axis=0) < _SHARPEST_TURN
    latitude_turns = rising[1:] * rising[:-1] < 0
    turns = heading_jumps | latitude_turns
    for step in np.flatnonzero(turns & (length[1:] > 0) & (length[:-1] > 0)) + 1:
        ends[step] |= not ends[step - 1]  # the step after a jump turns too, but starts nothing
    return np.concatenate([[0], np.cumsum(ends)])[: north.size]


def distance_along(longitude: Floats, latitude: Floats) -> Floats:
    """Kilometres along one pass, northward from its southern end."""
    vectors = unit_vectors(longitude, latitude)
    direction = principal_axes(vectors)[0]
    centre = vectors.mean(axis=1)
    direction = direction * (np.sign(direction[2]) or 1.0)
    angle = np.arctan2(direction @ vectors, centre @ vectors / np.linalg.norm(centre))
    return (angle - angle.min()) * EARTH_RADIUS / 1e3


def stack_cycles(table: pd.DataFrame) -> pd.DataFrame:
    """Mean profiles of repeated passes.

    The table has the columns longitude, latitude, value, track (the pass) and cycle.

    Each row of the result is the mean of the points in one step along a pass, with their `count`
    and the mean's error `sigma`: the scatter of the cycles, pooled along the pass, over the root of
    the count. It is NaN for a pass that was flown once. Samples that stand out from both their step
    and their cycle are left out, and counted in `spikes`. Other columns keep their first value.
    Remove a geoid model first: cycles lie up to 1 km apart.
    """
    missing = {"longitude", "latitude", "value", "track", "cycle"} - set(table.columns)
    if missing:
        raise InputError(
            f"Stacking needs the column(s) {', '.join(sorted(missing))}. "
            "Give each row's pass and cycle."
        )
    track, _ = pd.factorize(table["track"])
    profiles = [_stacked(table.iloc[index]) for index in indices_by_label(track)]
    return pd.concat(profiles).drop(columns=["cycle", "time"], errors="ignore")


def _stacked(rows: pd.DataFrame) -> pd.DataFrame:
    distance = distance_along(*rows[["longitude", "latitude"]].to_numpy().T)
    cycle, _ = pd.factorize(rows["cycle"])
    steps = np.concatenate([np.diff(np.sort(distance[index])) for index in indices_by_label(cycle)])
    step_length = max(float(np.median(steps)), 0.1) if steps.size else 7.0
    step = np.round(distance / step_length)
    samples = pd.DataFrame({"value": rows["value"].to_numpy(), "step": step, "cycle": cycle})
    is_spike = _spikes(samples)
    rows = rows[~is_spike]
    distance = distance[~is_spike]
    longitude, latitude, value = rows[["longitude", "latitude", "value"]].to_numpy().T
    kept, first, group, count = np.unique(
        step[~is_spike], return_index=True, return_inverse=True, return_counts=True
    )
    group_of_spike = np.searchsorted(kept, step[is_spike]).clip(max=kept.size - 1)
    spikes = np.bincount(group_of_spike, minlength=kept.size)

    def step_means(values: Floats) -> Floats:
        return np.bincount(group, values) / count

    along = step_means(distance)
    east = step_means(longitude[0] + (longitude - longitude[0] + 180) % 360 - 180)
    north = step_means(latitude)
    mean = step_means(value)
    # The profile's own slope within a step is signal, not scatter.
    slope = np.gradient(mean, along) if mean.size > 1 else np.zeros(1)
    deviation = value - mean[group] - slope[group] * (distance - along[group])
    freedom = (count - 1).sum()
    scatter = np.sqrt((deviation**2).sum() / freedom) if freedom >= 5 else np.nan
    return rows.iloc[first].assign(
        longitude=east,
        latitude=north,
        value=mean,
        count=count,
        spikes=spikes,
        sigma=scatter / np.sqrt(count),
    )


def _spikes(samples: pd.DataFrame) -> Flags:
    """The samples that stand out both from the other cycles and from their own.

    An echo from rain or a ship does. A seamount is in every cycle, and an eddy is smooth along its
    own. So the median of each step goes first, and then each cycle's running median.
    """
    ordered = samples.sort_values("step", kind="stable")
    of_step = ordered.groupby("step")["value"]
    moving = ordered["value"] - of_step.transform("median")
    windows = moving.groupby(ordered["cycle"]).rolling(_EDDY_SAMPLES, center=True, min_periods=1)
    smooth = windows.median().droplevel(0)
    cycles = of_step.transform("size").reindex(samples.index)
    left = (moving - smooth).abs()[cycles >= _FEWEST_CYCLES]
    # A median is one of its own samples, and leaves 0 there.
    is_spike = left > _SPIKE * MEDIAN_TO_SIGMA * left[left > 0].median()
    return is_spike.reindex(samples.index, fill_value=False).to_numpy()


def pass_labels(table: pd.DataFrame) -> pd.Series:
    """A label for each flight along a pass: cycle/track, or track, or as `split_passes` finds."""
    if "track" in table:
        track = table["track"].astype(str)
        return table["cycle"].astype(str) + "/" + track if "cycle" in table else track
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    seconds = None
    if "time" in table:
        time = table["time"].to_numpy()
        if time.dtype.kind == "M":
            time = (time - time[0]) / np.timedelta64(1, "s")
        unit = time_unit(longitude, latitude, time)
        if unit:
            seconds = time * SECONDS[unit]
    return pd.Series(split_passes(longitude, latitude, seconds), table.index).astype(str)
