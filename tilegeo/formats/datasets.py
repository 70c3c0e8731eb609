"""netCDF and Zarr through xarray: finding the coordinates, and the variable that is meant."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.formats import ggxf, netcdf, projections
from tilegeo.formats.columns import SeveralValues
from tilegeo.formats.declarations import OF_RESULT, declared_by
from tilegeo.formats.labels import BOUGUER, read_label
from tilegeo.formats.lattice import check_size
from tilegeo.formats.layout import bouguer_refusal
from tilegeo.formats.reader import ROWS_AT_ONCE
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.vocabulary import PROJECTED, Vocabulary, quantity_in

_STANDARD_NAMES = {
    "projection_x_coordinate": "easting",
    "projection_y_coordinate": "northing",
    "surface_altitude": "elevation",
    "height_above_geopotential_datum": "height above sea level",
    "sea_floor_depth_below_geoid": "depth",
    "sea_floor_depth_below_sea_surface": "depth",
    "sea_floor_depth_below_mean_sea_level": "depth",
    "sea_surface_height_above_mean_sea_level": "sea_level_anomaly",
    "sea_surface_height_above_sea_level": "sea_level_anomaly",
    "sea_surface_height_above_geoid": "absolute_dynamic_topography",
}
"""Those of CF's names whose words alone would mislead."""
_VALID = "unpacked_valid_range"
_UNIT_OF_AXIS = {
    "longitude": ("degree_east", "degrees_east"),
    "latitude": ("degree_north", "degrees_north"),
}


def is_zarr(path: str) -> bool:
    if path.startswith("http") and not path.rstrip("/").endswith(".zarr"):
        return False
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be opened", InputError):
        return any(
            filesystem.isfile(f"{inner.rstrip('/')}/{name}") for name in ("zarr.json", ".zgroup")
        )


@contextmanager
def open_dataset(path: str, *, in_place: bool = False) -> Iterator[xr.Dataset]:
    if is_zarr(path):
        yield with_named_axes(path, xr.open_zarr(path, chunks=None, decode_timedelta=False))
    else:
        with netcdf.opened(path, None if in_place else next(netcdf.members(path))) as file:
            yield dataset_of(path, file)


def dataset_of(path: str, file: Any) -> xr.Dataset:
    """The group of an open netCDF file that has the coordinates, with the groups within it."""
    if ggxf.is_ggxf(file):
        return with_named_axes(path, ggxf.dataset_of(path, file))
    for dimension in file.dimensions.values():  # xarray reads the axes as it opens a file
        check_size(path, (max(len(dimension), 1),))
    group = netcdf.group_with_places(file)
    dataset = _of_group(group)
    for inner in group.groups.values():
        own = _of_group(inner)
        fitting = [
            name
            for name, one in own.data_vars.items()
            if all(dataset.sizes.get(axis) == size for axis, size in one.sizes.items())
        ]
        dataset = dataset.assign(
            {name: own[name].variable for name in fitting if name not in dataset}
        )
    dataset.attrs = file.__dict__ | dataset.attrs
    if {"x_range", "y_range", "dimension", "z"} <= set(dataset):
        dataset = _of_old_gmt(dataset)
    return with_named_axes(path, dataset)


def _of_group(group: Any) -> xr.Dataset:
    """Decoded by xarray, which knows neither the default fill value nor a valid range."""
    from netCDF4 import default_fillvals

    stored = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_cf=False)
    for variable in stored.data_vars.values():
        about = variable.attrs
        is_wide = variable.dtype.kind in "iuf" and variable.dtype.itemsize > 1
        if is_wide and variable.ndim and about.keys().isdisjoint(("_FillValue", "missing_value")):
            about["_FillValue"] = variable.dtype.type(default_fillvals[variable.dtype.str[1:]])
        limits = about.get("valid_range", [about.get("valid_min"), about.get("valid_max")])
        if np.size(limits) == 2 and not any(isinstance(one, str) for one in limits):
            # A range in decimals is not in the units of packed integers.
            is_packed = variable.dtype.kind == "f" or not any(
                isinstance(one, np.floating) for one in limits
            )
            scale, offset = about.get("scale_factor", 1), about.get("add_offset", 0)
            wider = np.array(limits, float) + np.array([-0.5, 0.5]) * (
                is_packed and variable.dtype.kind != "f"
            )
            about[_VALID] = wider * scale + offset if is_packed else wider
    try:
        return xr.decode_cf(stored, decode_timedelta=False)
    except ValueError:  # a time that cannot be decoded is still a number
        return xr.decode_cf(stored, decode_times=False)


def valid(values: xr.DataArray) -> xr.DataArray:
    """With NaN outside the range that the file declares."""
    low, high = values.attrs.get(_VALID, (np.nan, np.nan))
    if values.dtype.kind in "iuf" and np.isfinite([low, high]).any():
        values = values.copy(data=np.where((values < low) | (values > high), np.nan, values))
    values.attrs = {key: one for key, one in values.attrs.items() if key != _VALID}
    return values


def _of_old_gmt(dataset: xr.Dataset) -> xr.Dataset:
    """Before version 4, GMT wrote one long row of values from the north, and their ranges."""
    columns, rows = map(int, dataset["dimension"].to_numpy())
    are_edges = int(dataset["z"].attrs.get("node_offset", dataset.attrs.get("node_offset", 0)))
    axes = {}
    for name, count in (("y", rows), ("x", columns)):
        low, high = dataset[f"{name}_range"].to_numpy()
        steps = count - 1 + are_edges
        axes[name] = low + (np.arange(count) + are_edges / 2) * (high - low) / steps
    about = {"units": dataset["z_range"].attrs.get("units", "")} if "z_range" in dataset else {}
    values = dataset["z"].to_numpy().reshape(rows, columns)[::-1]
    return xr.Dataset({"z": (("y", "x"), values, about)}, axes)


def label_of(name: str, attributes: dict[str, Any], vocabulary: Vocabulary) -> str:
    """A variable's label, as a table's header would have it.

    A standard name beats the variable's own, and that beats the long name.
    """
    standard = str(attributes.get("standard_name", "")).replace(" standard_error", " sigma")
    long_name = str(attributes.get("long_name", ""))
    unit = str(attributes.get("units", ""))
    by_unit = [axis for axis, spellings in _UNIT_OF_AXIS.items() if unit in spellings]
    standard = _STANDARD_NAMES.get(standard, standard)
    names = [*by_unit, standard, name, long_name]
    if name == vocabulary.variable or name in vocabulary.told.values():
        names = [name]
    elif (quantity_in(name), quantity_in(long_name)) == ("gravity_anomaly", "gravity_disturbance"):
        names = [long_name]  # an "ellipsoidal free-air anomaly"
    elif name == "z" and quantity_in(long_name):  # GMT calls every grid z
        names = [long_name]
    elif quantity_in(name) and quantity_in(name) != quantity_in(standard):
        names.insert(0, name)  # CF has one name for the mean topography and that at a date
    understood = (one for one in names if one and (vocabulary.meaning(one) or quantity_in(one)))
    label = next(understood, name)
    if unit:
        label += f" ({unit.replace('(', '').replace(')', '')})"
    if attributes.get("positive") == "down":
        label += " (down)"
    return label


def with_named_axes(path: str, dataset: xr.Dataset) -> xr.Dataset:
    """The data set, with its coordinates called longitude and latitude.

    Projected ones keep their label, and the file its `crs`.
    """
    vocabulary = Vocabulary()
    names = {}
    labels = {
        name: label_of(str(name), one.attrs, vocabulary)
        for name, one in dataset.variables.items()
        if one.ndim or read_label(str(name)).axis
    }
    for axis, projected in PROJECTED.items():
        found = [
            name
            for meaning in (axis, projected)
            for name, label in labels.items()
            if vocabulary.meaning(label) == meaning
        ]
        if not found:
            raise InputError(
                f"{path}: no {axis} among its variables "
                f"({', '.join(map(str, dataset.variables))}). Add one."
            )
        # An axis comes before the bounds of its cells, which have its unit too.
        best = min(
            found,
            key=lambda name: (name != axis, not vocabulary.is_named(str(name)), dataset[name].ndim),
        )
        names[best] = axis
    dataset = dataset.rename(names).set_coords(list(names.values()))
    for name, axis in names.items():
        dataset[axis].attrs["label"] = labels[name]
    is_projected = read_label(dataset["latitude"].attrs["label"]).axis == "northing"
    name = _projection_of(dataset)
    dataset.attrs.pop("crs", None)
    with suppress(InputError):  # degrees need no system, and projected axes then ask for one
        if name and projections.crs_named(path, name).is_projected == is_projected:
            dataset.attrs["crs"] = name
    return dataset


def _projection_of(dataset: xr.Dataset) -> str | None:
    import pyproj

    for one in dataset.variables.values():
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & one.attrs.keys():
            try:
                return pyproj.CRS.from_cf(one.attrs).to_wkt()
            except pyproj.exceptions.CRSError:
                break
    return declared_by(dataset.attrs).get("crs")


def value_variable(path: str, dataset: xr.Dataset, vocabulary: Vocabulary) -> str | None:
    """The variable that the vocabulary names, else the only one on both coordinates, else None."""
    dimensions = {*dataset["longitude"].dims, *dataset["latitude"].dims}
    labels = {
        str(name): label_of(str(name), one.attrs, vocabulary)
        for name, one in dataset.data_vars.items()
        if dimensions <= set(one.dims) and one.dtype.kind in "fiub"
    }
    if vocabulary.variable in labels:
        return vocabulary.variable
    by_name = [
        name
        for name in labels
        if vocabulary.meaning(name) == "value" and vocabulary.meaning(labels[name]) == "value"
    ]
    meant = [name for name, label in labels.items() if vocabulary.meaning(label) == "value"]
    unknown = [
        name
        for name, label in labels.items()
        if vocabulary.meaning(label) is None and not vocabulary.variable
    ]
    found = [name for name in by_name if vocabulary.is_named(name)] or by_name or meant or unknown
    if len(found) > 1 or (vocabulary.variable and not found):
        raise SeveralValues(
            f"{path}: which variable is meant, of {', '.join(labels)}? Name it with `variable`.",
            found,
        )
    if not found:
        return None
    name = found[0]
    if quantity_in(labels[name]) == BOUGUER and vocabulary.quantities == ("gravity_anomaly",):
        raise bouguer_refusal(path, name)
    return name


def about(dataset: xr.Dataset, value: str | None) -> dict[str, str]:
    """The ellipsoid, tide system and projection that the file or its variable `value` declares."""
    declared = declared_by(dataset.attrs | (dataset[value].attrs if value else {}))
    found = {key: declared[key] for key in OF_RESULT if key in declared}
    if "crs" in dataset.attrs:
        found["crs"] = dataset.attrs["crs"]
    return found


def _wanted(dataset: xr.Dataset, value: str | None, vocabulary: Vocabulary) -> dict[str, str]:
    """The labels of the variables that the vocabulary knows, by their names."""
    labels = {axis: dataset[axis].attrs["label"] for axis in PROJECTED}
    passed_over = (None, "value", *PROJECTED, *PROJECTED.values())
    for name, one in dataset.variables.items():
        label = label_of(str(name), one.attrs, vocabulary)
        is_of_points = one.dims == dataset["latitude"].dims == dataset["longitude"].dims
        may_be_height = is_of_points and one.dtype.kind in "iuf" and vocabulary.looks_for_heights
        if (
            name == value
            or vocabulary.meaning(label) not in passed_over
            or (may_be_height and vocabulary.meaning(label) is None)
        ):
            labels[str(name)] = label
    return labels


def loaded(path: str, file: Any, vocabulary: Vocabulary) -> xr.Dataset:
    """What `frames_of` needs of an open netCDF file."""
    dataset = dataset_of(path, file)
    value = value_variable(path, dataset, vocabulary)
    check_size(path, dataset[value or "latitude"].shape or (1,))
    wanted = _wanted(dataset, value, vocabulary)
    return dataset.drop_vars([name for name in dataset.data_vars if name not in wanted]).load()


def frames_of(path: str, dataset: xr.Dataset, vocabulary: Vocabulary) -> Iterator[pd.DataFrame]:
    """One row per value, with what else the vocabulary knows, in parts.

    `attrs` has the label of the values.
    """
    value = value_variable(path, dataset, vocabulary)
    if value:
        dimensions = dataset[value].dims
    else:
        dimensions = tuple(dict.fromkeys([*dataset["latitude"].dims, *dataset["longitude"].dims]))
    shape = tuple(dataset.sizes[name] for name in dimensions) or (1,)
    check_size(path, shape)
    labels = {
        name: label
        for name, label in _wanted(dataset, value, vocabulary).items()
        if set(dataset[name].dims) <= set(dimensions)
    }
    step = max(1, ROWS_AT_ONCE * shape[0] // int(np.prod(shape)))
    for start in range(0, shape[0], step):
        part = dataset.isel(dict.fromkeys(dimensions[:1], slice(start, start + step)))
        sizes = {name: part.sizes[name] for name in dimensions}
        frame = pd.DataFrame(
            {
                name: (part[name] if name in PROJECTED else valid(part[name]))
                .variable.set_dims(sizes)
                .to_numpy()
                .ravel()
                for name in labels
            }
        )
        frame.columns = list(labels.values())
        if dataset["latitude"].ndim == 2 and "track" not in map(vocabulary.meaning, frame.columns):
            frame["track"] = "1"  # a swath, whose lines are no passes
        frame.attrs = about(dataset, value) | ({"value": labels[value]} if value else {})
        yield frame
