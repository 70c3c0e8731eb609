"""The geoid that a height solution starts from: a grid, a store or a global model."""

from os import PathLike, fspath
from typing import NamedTuple

import numpy as np
import xarray as xr

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.conventions import TIDE_SYSTEMS, crust_shift, tide_shift
from tilegeo.field.quantities import quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.formats import datasets, netcdf
from tilegeo.formats.grids import grid_in, surface_of
from tilegeo.formats.icgem import is_model, read_icgem
from tilegeo.formats.text import first_bytes
from tilegeo.formats.vocabulary import Vocabulary

GeoidLike = str | PathLike[str] | xr.DataArray | xr.Dataset | ReferenceField | None
ZERO_SURFACES = {"orthometric": "geoid", "normal": "height_anomaly"}
"""What h − H is, for each kind of levelled height."""


class Tides(NamedTuple):
    """The tide systems of the two kinds of height; None where the user has not said."""

    gnss: str | None = None
    levelling: str | None = None


class Geoid:
    """In the tide systems of the heights, so that it should equal their h − H. `kind` is a key of `ZERO_SURFACES`."""

    def __init__(self, source: GeoidLike, kind: str | None, tides: Tides) -> None:
        if kind is not None and kind not in ZERO_SURFACES:
            raise InputError(f'{kind!r} is no kind of height. Use "normal" or "orthometric".')
        self.model: ReferenceField | None = None
        self.grid = self._sigma = None
        self.is_store = False
        self.notes: list[str] = []
        self.name = name = fspath(source) if isinstance(source, str | PathLike) else "the geoid"
        if isinstance(source, str | PathLike):
            source = _opened(name)
        about = dict(getattr(source, "attrs", {}))
        if isinstance(source, xr.Dataset):
            variable, self.is_store = self._variable_for(kind, source), "format_version" in about
            if f"{variable}_sigma" in source:
                self._sigma = surface_of(name, source[f"{variable}_sigma"].transpose("latitude", "longitude"))
            source = source[variable]
        if isinstance(source, xr.DataArray):
            self.notes += source.attrs.get("notes", [])
            self.grid = surface_of(name, source.sortby(["latitude", "longitude"]).transpose("latitude", "longitude"))
            if np.nanmax(np.abs(self.grid.height)) > 200:
                raise InputError(f"{name}: these values are no geoid heights in metres. Check the file.")
        elif isinstance(source, ReferenceField):
            self.model = source
            self.notes += source.model.notes
            about = {"tide_system": source.model.tide_system, "ellipsoid": source.ellipsoid}
        self._own_tide = about.get("tide_system")
        self._tides = self._checked(tides) if any(tides) else None
        self.conventions: dict[str, str] = {"ellipsoid": about["ellipsoid"]} if "ellipsoid" in about else {}
        if self._tides is not None:
            self.conventions |= {"gnss_tide_system": self._tides[0], "tide_system": self._tides[1]}

    def _variable_for(self, kind: str | None, source: xr.Dataset) -> str:
        held = [name for name in ZERO_SURFACES.values() if name in source]
        if not held:
            raise InputError(f'{self.name} has neither "geoid" nor "height_anomaly". Add one to output.quantities.')
        if kind is not None:
            if (wanted := ZERO_SURFACES[kind]) not in held:
                raise InputError(
                    f'{kind.title()} heights need "{wanted}", which {self.name} lacks. Add it to output.quantities.'
                )
            return wanted
        if held == ["height_anomaly"]:
            self.notes.append(
                f"{self.name} has no geoid, so its height anomaly is used; the corrector takes the difference."
            )
        elif len(held) > 1:
            self.notes.append(
                f"The levelled heights are taken as orthometric, so the geoid of {self.name} is used. If they are "
                "normal heights, which in mountains differ by decimetres, say so with `--kind normal`."
            )
        return held[0]

    def _checked(self, tides: Tides) -> tuple[str, str]:
        """GNSS heights are tide-free unless the user says otherwise, as those of the ITRF are."""
        for system in filter(None, tides):
            if system not in TIDE_SYSTEMS:
                raise InputError(f"{system!r} is no tide system. Use one of: {', '.join(TIDE_SYSTEMS)}.")
        if self._own_tide not in TIDE_SYSTEMS:
            raise InputError(
                f"Tide systems cannot be converted, since {self.name} names none. Give a store or a model that does, "
                "or leave them out: the corrector then takes most of the difference."
            )
        return tides.gnss or "tide_free", tides.levelling or str(self._own_tide)

    @property
    def is_given(self) -> bool:
        return self.model is not None or self.grid is not None

    def tide_correction(self, latitude: Floats) -> Floats:
        """In metres, after Ekman (1989): the geoid goes to the levelling's system, and the crust on to GNSS's."""
        if self._tides is None:
            return np.zeros(latitude.shape)
        gnss, levelling = self._tides
        of_geoid = tide_shift(quantity_named("geoid"), latitude, str(self._own_tide), levelling)
        return of_geoid + crust_shift(latitude, levelling, gnss)

    def at(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats | None]:
        """Heights in metres, NaN beyond a grid; and their sigmas, where known."""
        value = self.tide_correction(latitude)
        if self.model is not None:
            value = value + self.model.evaluate("geoid", longitude, latitude)
        if self.grid is not None:
            on_grid = self.grid.at(longitude, latitude, extended=True)
            value = value + np.where(self.grid.covers(longitude, latitude), on_grid, np.nan)
        return value, None if self._sigma is None else self._sigma.at(longitude, latitude, extended=True)


def _opened(path: str) -> xr.DataArray | xr.Dataset | ReferenceField:
    if datasets.is_zarr(path) or first_bytes(path)[:4] in netcdf.MAGIC:
        with datasets.open_dataset(path) as dataset:
            names = [
                str(name) for name in dataset.data_vars if str(name).removesuffix("_sigma") in ZERO_SURFACES.values()
            ]
            about = dataset.attrs | datasets.about(dataset, next(iter(names), None))
        if names:
            return xr.Dataset({name: grid_in(path, Vocabulary.of(variable=name)) for name in names}, attrs=about)
    elif is_model(path):
        return ReferenceField(read_icgem(path))
    return grid_in(path, Vocabulary.of())
