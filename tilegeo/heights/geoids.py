"""The geoid that a height solution starts from: a grid, a store or a global model."""

from os import PathLike, fspath

import numpy as np
import xarray as xr

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.reference import ReferenceField
from tilegeo.formats import datasets, netcdf
from tilegeo.formats.grids import grid_in, surface_of
from tilegeo.formats.icgem import is_model, read_icgem
from tilegeo.formats.text import first_bytes
from tilegeo.formats.vocabulary import Vocabulary

GeoidLike = str | PathLike[str] | xr.DataArray | xr.Dataset | ReferenceField | None


class Geoid:
    def __init__(self, source: GeoidLike) -> None:
        self.model: ReferenceField | None = None
        self.grid = self._sigma = None
        self.notes: list[str] = []
        self.name = name = fspath(source) if isinstance(source, str | PathLike) else "the geoid"
        if isinstance(source, str | PathLike):
            source = _opened(name)
        if isinstance(source, xr.Dataset):
            if (variable := next((one for one in ("geoid", "height_anomaly") if one in source), None)) is None:
                raise InputError(f'{name} has neither "geoid" nor "height_anomaly". Add one to output.quantities.')
            if variable != "geoid":
                self.notes.append(
                    f"{name} has no geoid, so its height anomaly is used; the corrector takes the difference."
                )
            if f"{variable}_sigma" in source:
                self._sigma = surface_of(name, source[f"{variable}_sigma"].transpose("latitude", "longitude"))
            source = source[variable]
        if isinstance(source, xr.DataArray):
            self.grid = surface_of(name, source.sortby(["latitude", "longitude"]).transpose("latitude", "longitude"))
            if np.nanmax(np.abs(self.grid.height)) > 200:
                raise InputError(f"{name}: these values are no geoid heights in metres. Check the file.")
        elif isinstance(source, ReferenceField):
            self.model = source
            self.notes += source.model.notes

    @property
    def is_given(self) -> bool:
        return self.model is not None or self.grid is not None

    def at(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats | None]:
        """Heights in metres, NaN beyond a grid; and their sigmas, where known."""
        if self.grid is None:
            return np.zeros(longitude.shape) if self.model is None else self.model.evaluate(
                "geoid", longitude, latitude
            ), None
        covered = self.grid.covers(longitude, latitude)
        sigma = None if self._sigma is None else self._sigma.at(longitude, latitude, extended=True)
        return np.where(covered, self.grid.at(longitude, latitude, extended=True), np.nan), sigma


def _opened(path: str) -> xr.DataArray | xr.Dataset | ReferenceField:
    if datasets.is_zarr(path) or first_bytes(path)[:4] in netcdf.MAGIC:
        with datasets.open_dataset(path) as dataset:
            if names := [
                name for name in dataset.data_vars if str(name).removesuffix("_sigma") in ("geoid", "height_anomaly")
            ]:
                return dataset[names].sortby(["latitude", "longitude"]).load()
    elif is_model(path):
        return ReferenceField(read_icgem(path))
    return grid_in(path, Vocabulary.of())
