"""A commented workflow, written from a look at the user's files."""

import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from tilegeo.checks.interpolation import expected_loss, roughness_of
from tilegeo.errors import InputError
from tilegeo.field.combined import combine_models
from tilegeo.field.conventions import gravity_above_normal
from tilegeo.field.quantities import GEOIDS, GRAVITY, SLOPE, Quantity, quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.formats.icgem import is_model, read_icgem
from tilegeo.formats.vocabulary import Columns
from tilegeo.runs.guessing import Guess, guess

_SPACINGS = (1, 2, 3, 5, 10, 15, 30)
"""Arc minutes."""
_FEWEST_NODES = 2500
_MOST_NODES = 1e6
"""Between these, the grid has at least about two nodes for each observation."""
_MOST_LOSS = 0.005
"""In metres, as an rms, by interpolation. The best geoids are good to twice that."""
_OPEN_SEA = 0.2
"""The roughness of the field where there is only altimetry. Deep water hides the short waves."""
_MOST_DATES = 31
"""A longer record is mapped at wider steps than a day."""
_MOST_CHECKS = 3000
"""Beside gravity, a set of up to so many geoid heights is taken for benchmarks."""
_ABOUT_REFERENCE = [
    "The global model, which is removed and restored. Several are weighted by their errors.",
    "w0 is the geoid's potential. "
    "That of the ellipsoid puts it 0.76 m below the international zero level.",
    'For that level, write w0 = "IHRS".',
]


class Bounds(NamedTuple):
    """In degrees."""

    west: float
    east: float
    south: float
    north: float


def starter_workflow(
    files: Sequence[str | PathLike[str]],
    folder: str | PathLike[str] = ".",
    *,
    crs: str | None = None,
    columns: Columns | None = None,
    store: str = "result.zarr",
) -> str:
    """A workflow's text for data files, global models and DEMs, to be saved in `folder`.

    Comments say what is guessed. `crs` and `columns` are as in a workflow, for those files that
    need them. `store` is the result's path.
    """
    paths = list(dict.fromkeys(fspath(file) for file in files))
    models = [path for path in paths if is_model(path)]
    model = ReferenceField(combine_models([*map(read_icgem, models)])) if models else None
    guesses = [
        one for path in paths if path not in models for one in guess(path, model, crs, columns)
    ]
    dems = [one for one in guesses if one.quantity == "terrain"]
    sets = [one for one in guesses if one.quantity != "terrain"]
    if not sets:
        raise InputError("Give at least one file of observations.")
    _align(guesses)
    dem_paths = [one.path for one in sorted(dems, key=_coarseness)]
    dems = [_as_one(dems)] if dems else []
    has_gravity = any(one.quantity.startswith("gravity") for one in sets)
    checks = [
        one
        for one in sets
        if has_gravity and one.quantity in GEOIDS and (one.is_check or one.rows <= _MOST_CHECKS)
    ]
    data = [one for one in sets if all(one is not check for check in checks)]
    bounds, minutes, loss = _region(data, dems)

    def shown(path: str) -> str:
        return path if "://" in path else os.path.relpath(path, folder).replace(os.sep, "/")

    text = "# Written by `tilegeo init`. Check what the comments call a guess; "
    text += "then `tilegeo plan` and `tilegeo run` it.\n"
    text += _section(
        "[region]",
        ["West, east, south, north: around all the data.", *_about_spacing(loss)],
        bounds=list(bounds),
        spacing=f"{minutes}m",
    )
    if models:
        named = shown(models[0]) if len(models) == 1 else [*map(shown, models)]
        text += _section("[reference]", _ABOUT_REFERENCE, model=named, w0="ellipsoid")
    else:
        text += "\n# No global model was given, so the values are taken as residuals. "
        text += 'For a full geoid, add:\n# [reference]\n# model = "EGM2008.gfc"\n'
    for dem in dems:
        text += _section(
            "[terrain]",
            [
                *dem.reasons,
                "Its attraction is removed and restored, the sea floor's too, if the data hold it.",
            ],
            dem=shown(dem.path) if len(dem_paths) == 1 else [*map(shown, dem_paths)],
            **dem.keys,
        )
    names: set[str] = set()
    for one in sets:
        name = re.sub(r"\W+", "_", PurePosixPath(one.path).name.split(".")[0]).strip("_") or "data"
        if name.lower() in names:
            name += f"_{len(names)}"
        names.add(name.lower())
        is_check = any(one is check for check in checks)
        reasons = [f"{one.rows:,} rows.", *one.reasons, *_advice(one, is_check)]
        text += _section(
            "[[points]]" if is_check else "[[data]]",
            reasons,
            name=name,
            path=shown(one.path),
            quantity=one.quantity,
            **one.keys,
        )
    return text + _section("[output]", [], path=store, **_outputs(data, bool(dems)))


def _about_spacing(loss: float | None) -> list[str]:
    if loss is None:
        return ["The spacing follows the density of the data."]
    return [
        "The spacing follows the roughness of the field. Interpolating the geoid between its",
        f"nodes, as PROJ does, will lose about {100 * loss:.1f} cm rms. The run measures that.",
    ]


def _coarseness(dem: Guess) -> int:
    """The same for tiles of one DEM, whose order then stays."""
    west, east, south, north = _extent(dem)
    return round(math.log2((east - west) * (north - south) / dem.rows + 1e-30))


def _as_one(dems: list[Guess]) -> Guess:
    first = dems[0]
    other = next((one for one in dems if one.keys != first.keys), None)
    if other is not None:
        raise InputError(
            f"The DEMs {first.path} and {other.path} need different `columns`. Give both a header."
        )
    reasons = first.reasons
    if len(dems) > 1:
        reasons = ["These files are taken for DEMs. The finest comes first, and wins."]
    return replace(first, sample=pd.concat([one.sample for one in dems]), reasons=reasons)


def _advice(one: Guess, is_check: bool) -> list[str]:
    advice = []
    if not one.is_sure_of_order:
        advice.append("Nothing tells longitude from latitude here: swap them if they are wrong.")
    if is_check:
        return [*advice, "These heights are kept as an independent check."]
    if "sigma" not in one.sample:
        advice.append("Its noise will be estimated. If you know it, add: sigma = …")
    if one.quantity in GRAVITY:
        advice.append(
            'If the values lack the atmospheric correction, add: corrections = ["atmosphere"]'
        )
    if one.quantity == "sea_surface_height":
        advice.append('If its tracks have orbit errors, add: parameters = ["bias", "tilt"]')
        if "cycle" in one.sample and one.sample["cycle"].nunique() > 3:
            one.keys["stack"] = True
    if one.quantity.startswith("potential") and "height" not in one.sample:
        advice.append(
            "It has no heights. For a satellite's grid, add its altitude in metres: height = …"
        )
    return advice


def _signal_of(one: Guess) -> Quantity:
    signals = {"gravity": "gravity_anomaly", SLOPE: "sea_surface_height"}
    return quantity_named(signals.get(one.quantity, one.quantity))


def _outputs(data: list[Guess], has_terrain: bool) -> dict[str, object]:
    """What these data are for."""
    kinds = [_signal_of(one) for one in data]
    fields = {field for kind in kinds for field in kind.fields}
    mean_sea = ["mean_dynamic_topography", "current_east", "current_north"] * ("mean" in fields)
    if "gravity" in fields:
        heights = ["height_anomaly"] * (not all(kind.is_oceanic for kind in kinds))
        heights += ["geoid"] * (has_terrain or bool(mean_sea))
        return {"quantities": [*heights, "gravity_anomaly", *mean_sea]}
    times = [one.times for one, kind in zip(data, kinds, strict=True) if kind.is_dated]
    if not sum(map(len, times)):
        return {"quantities": mean_sea or ["mean_dynamic_topography"]}
    dated = ["sea_level_anomaly", "current_anomaly_east", "current_anomaly_north"]
    if mean_sea:
        dated = ["absolute_dynamic_topography", "absolute_current_east", "absolute_current_north"]
    first, last = pd.concat(times).dt.round("D").agg(["min", "max"])
    step = 1 + (last - first).days // _MOST_DATES
    dates = {"first": f"{first:%Y-%m-%d}", "last": f"{last:%Y-%m-%d}", "step": step}
    return {"quantities": [*dated, *mean_sea[:1]], "dates": dates}


def _section(heading: str, comments: list[str], **keys: object) -> str:
    lines = [
        heading,
        *(f"# {comment}" for comment in comments),
        *(f"{key} = {_as_toml(value)}" for key, value in keys.items()),
    ]
    return "\n" + "\n".join(lines) + "\n"


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return (
            "{ "
            + ", ".join(
                f"{key if key.isidentifier() else _as_toml(key)} = {_as_toml(own)}"
                for key, own in value.items()
            )
            + " }"
        )
    return json.dumps(value, ensure_ascii=False)


def _extent(one: Guess) -> Bounds:
    """West is where the longitudes start after their widest gap."""
    around = np.unique(one.sample["longitude"].dropna() % 360)
    latitude = one.sample["latitude"]
    gaps = np.diff(around, prepend=around[-1] - 360)
    west = (around[gaps.argmax()] + 180) % 360 - 180
    east = west + 360 - gaps.max()
    if gaps.max() < 5:  # the data go all round
        west = -180
        east = 180
    return Bounds(float(west), float(east), float(latitude.min()), float(latitude.max()))


def _beside(box: Bounds, other: Bounds) -> Bounds:
    """The same box, in the turn of longitude that the other has.

    One that goes all round is centred on it.
    """
    west, east, south, north = box
    away = (other.west + other.east - west - east) / 2
    shift = away if east - west >= 360 else 360 * round(away / 360)
    return Bounds(west + shift, east + shift, south, north)


def _shared(first: Bounds, second: Bounds) -> Bounds:
    second = _beside(second, first)
    return Bounds(
        max(first.west, second.west),
        min(first.east, second.east),
        max(first.south, second.south),
        min(first.north, second.north),
    )


def _align(guesses: list[Guess]) -> None:
    """Files of one job lie in one place, so one file's order of coordinates settles all."""
    anchor = min(guesses, key=lambda one: not one.is_sure_of_order)
    for one in guesses:
        if not one.is_sure_of_order and one is not anchor:
            for _ in range(2):
                west, east, south, north = _shared(_extent(one), _extent(anchor))
                if west <= east and south <= north:
                    one.is_sure_of_order = anchor.is_sure_of_order
                    break
                one.swap()


def _region(data: list[Guess], dems: list[Guess]) -> tuple[Bounds, int, float | None]:
    """On whole nodes around the data on the ground, but within the DEM.

    Also returns the spacing in minutes, and what interpolation loses of any geoid.
    """
    main = [one for one in data if not one.quantity.startswith("potential")] or data
    extents = [_beside(_extent(one), _extent(main[0])) for one in main]
    west = min(extent.west for extent in extents)
    east = min(max(extent.east for extent in extents), west + 360)
    south = min(extent.south for extent in extents)
    north = max(extent.north for extent in extents)
    box = Bounds(west, east, south, north)
    limits = Bounds(-math.inf, math.inf, -90, 90)
    for dem in dems:
        limits = _beside(_extent(dem), box)
        box = _shared(box, limits)
    if not (box.west < box.east and box.south < box.north):
        raise InputError(
            "The data span no area, or none within the DEM. Check the files' coordinates."
        )
    minutes, loss = _spacing(main, box)
    # The bounds lie on nodes, and on tenths of a degree; in a narrow region, on twentieths.
    is_wide = min(box.east - box.west, box.north - box.south) > 1
    step = math.lcm(minutes, 6 if is_wide else 3) / 60
    west, east = _on_steps(box[:2], limits[:2], step)
    south, north = _on_steps(box[2:], limits[2:], step)
    bounds = (west, min(east, west + 360), south, north)
    return Bounds(*np.round(bounds, 6).tolist()), minutes, loss


def _spacing(data: list[Guess], box: Bounds) -> tuple[int, float | None]:
    """The widest that the data's density and the field's roughness allow."""
    area = (box.east - box.west) * (box.north - box.south)
    nodes = min(max(2 * sum(one.rows for one in data), _FEWEST_NODES), _MOST_NODES)
    wanted = 60 * math.sqrt(area / nodes)
    widest = min(_SPACINGS, key=lambda one: abs(math.log(one / wanted)))
    kinds = [_signal_of(one) for one in data]
    if not any("gravity" in kind.fields and not kind.is_from_satellites for kind in kinds):
        return widest, None
    roughness = _OPEN_SEA if all(kind.is_oceanic for kind in kinds) else _roughness(data)
    narrower = [one for one in _SPACINGS if one < widest and area * (60 / one) ** 2 <= _MOST_NODES]
    for minutes in (widest, *narrower[::-1]):
        loss = expected_loss(roughness, minutes / 60, (box.south + box.north) / 2)
        if loss <= _MOST_LOSS:
            break
    return minutes, loss


def _roughness(data: list[Guess]) -> float:
    """Of the free-air anomalies in the largest set of gravity."""
    sets = [one for one in data if _signal_of(one).name in GRAVITY]
    if not sets:
        return roughness_of(*np.empty((3, 0)))
    largest = max(sets, key=lambda one: one.rows)
    rows = largest.sample.reindex(columns=["longitude", "latitude", "value", "height"])
    longitude, latitude, value, height = rows.fillna({"height": 0.0}).dropna().to_numpy().T
    if largest.quantity == "gravity":
        value = gravity_above_normal(value, latitude, height, "GRS80", atmosphere=False)
    return roughness_of(longitude, latitude, value)


def _on_steps(span: tuple[float, ...], limits: tuple[float, ...], step: float) -> Sequence[float]:
    """The narrowest range of whole steps around the span and within the limits; at least one."""
    first = step * max(np.floor(span[0] / step + 1e-6), np.ceil(limits[0] / step - 1e-6))
    last = step * min(np.ceil(span[1] / step - 1e-6), np.floor(limits[1] / step + 1e-6))
    return first, max(last, first + step)
