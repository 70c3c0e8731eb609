"""netCDF and Zarr through xarray: finding the coordinates, and the variable that is meant."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.formats import netcdf
from tilegeo.formats.lattice import check_size
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.tables import ROWS_AT_ONCE
from tilegeo.formats.vocabulary import Vocabulary


def is_zarr(path: str) -> bool:
    if path.startswith("http") and not path.rstrip("/").endswith(".zarr"):
        return False
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be opened", InputError):
        return any(filesystem.isfile(f"{inner.rstrip('/')}/{name}") for name in ("zarr.json", ".zgroup"))


@contextmanager
def open_dataset(path: str, *, in_place: bool = False) -> Iterator[xr.Dataset]:
    if is_zarr(path):
        yield _named(path, xr.open_zarr(path, chunks=None, decode_timedelta=False))
    else:
        with netcdf.opened(path, None if in_place else next(netcdf.members(path))) as file:
            yield dataset_of(path, file)


def dataset_of(path: str, file: Any) -> xr.Dataset:
    """Of an open netCDF file."""
    store = xr.backends.NetCDF4DataStore(file)
    try:
        return _named(path, xr.open_dataset(store, decode_timedelta=False))
    except InputError:
        raise
    except ValueError:  # a time that cannot be decoded is still a number
        return _named(path, xr.open_dataset(store, decode_times=False))


def _named(path: str, dataset: xr.Dataset) -> xr.Dataset:
    """With coordinates called longitude and latitude."""
    names = {}
    for wanted, letter, unit in (("longitude", "x", "degrees_east"), ("latitude", "y", "degrees_north")):
        found = [name for name in dataset.variables if Vocabulary().meaning(str(name)) == wanted]
        found += [
            name
            for name, one in dataset.variables.items()
            if one.ndim == 1 and (one.attrs.get("units") == unit or name == letter)
        ]
        if not found or np.nanmax(np.abs(dataset[found[0]].to_numpy()), initial=0) > (720 if letter == "x" else 90.001):
            raise InputError(f"{path}: no {wanted} in degrees among {', '.join(map(str, dataset.variables))}. Add one.")
        names[found[0]] = wanted
    return dataset.rename(names).set_coords(list(names.values()))


def value_variable(path: str, dataset: xr.Dataset, vocabulary: Vocabulary) -> str | None:
    """The one that the vocabulary names, else the only one on both coordinates; None if there is none at all."""
    dimensions = {*dataset["longitude"].dims, *dataset["latitude"].dims}
    names = [
        str(name) for name, one in dataset.data_vars.items() if dimensions <= set(one.dims) and one.dtype.kind in "fiub"
    ]
    if vocabulary.variable in names:
        return vocabulary.variable
    meant = [name for name in names if vocabulary.meaning(name) == "value"]
    unknown = [name for name in names if vocabulary.meaning(name) is None and not vocabulary.variable]
    if len(found := meant or unknown) > 1 or (vocabulary.variable and not found):
        raise InputError(f"{path}: which variable is meant, of {', '.join(names)}? Name it with `variable`.")
    return found[0] if found else None


def loaded(path: str, file: Any, vocabulary: Vocabulary) -> xr.Dataset:
    """What `frames_of` needs of an open netCDF file."""
    dataset = dataset_of(path, file)
    value = value_variable(path, dataset, vocabulary)
    check_size(path, dataset[value or "latitude"].shape or (1,))
    unknown = [name for name in dataset.data_vars if name != value and vocabulary.meaning(str(name)) in (None, "value")]
    return dataset.drop_vars(unknown).load()


def frames_of(path: str, dataset: xr.Dataset, vocabulary: Vocabulary) -> Iterator[pd.DataFrame]:
    """One row per value, with what else the vocabulary knows, in parts."""
    value = value_variable(path, dataset, vocabulary)
    dimensions = (
        dataset[value].dims if value else tuple(dict.fromkeys([*dataset["latitude"].dims, *dataset["longitude"].dims]))
    )
    check_size(path, shape := tuple(dataset.sizes[name] for name in dimensions) or (1,))
    names = {
        str(name): "value" if name == value else str(name)
        for name, one in dataset.variables.items()
        if set(one.dims) <= set(dimensions) and (name == value or vocabulary.meaning(str(name)) not in (None, "value"))
    }
    step = max(1, ROWS_AT_ONCE * shape[0] // int(np.prod(shape)))
    for start in range(0, shape[0], step):
        part = dataset.isel(dict.fromkeys(dimensions[:1], slice(start, start + step)))
        sizes = {name: part.sizes[name] for name in dimensions}
        frame = pd.DataFrame(
            {label: part[name].variable.set_dims(sizes).to_numpy().ravel() for name, label in names.items()}
        )
        frame.attrs["units"] = {
            label: str(dataset[name].attrs.get("units", "")).lower() for name, label in names.items()
        }
        frame.attrs["labels"] = {label: name for name, label in names.items()}
        yield frame
