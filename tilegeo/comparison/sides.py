"""The two kinds of side in a comparison, grids and models, and the conventions that each has."""

from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from tilegeo.errors import InputError, without_credentials
from tilegeo.field.conventions import (
    ELLIPSOID_NAMES,
    TIDE_SYSTEMS,
    ZeroLevel,
    ellipsoid_shift,
    tide_shift,
)
from tilegeo.field.ellipsoid import ELLIPSOIDS, IHRS_POTENTIAL, normal_gravity
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.quantities import GEOIDS, QUANTITIES, QUANTITY_NAMES, Quantity, quantity_named
from tilegeo.field.reference import ReferenceField, potential_named
from tilegeo.field.separation import plate_separation
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import ROCK_DENSITY
from tilegeo.formats import datasets, netcdf, units
from tilegeo.formats.columns import SeveralValues
from tilegeo.formats.declarations import declared_by
from tilegeo.formats.grids import grid_in
from tilegeo.formats.icgem import is_model, read_icgem
from tilegeo.formats.text import first_bytes
from tilegeo.formats.vocabulary import Vocabulary, quantity_in
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import allowed_threads
from tilegeo.store.result import store_of

SideLike = str | PathLike[str] | xr.Dataset | xr.DataArray | ReferenceField | HarmonicModel
UNNAMED = "value"
"""The one grid of a file that does not say what it holds."""
GROUND = "surface_height"
_WANTED = [*(name + part for name in QUANTITY_NAMES for part in ("", "_sigma")), GROUND]
_ON_EDGE = 1e-6
"""In degrees. Files round their coordinates."""


@dataclass(frozen=True)
class Conventions:
    """None where they are not known."""

    ellipsoid: str | None = None
    tide_system: str | None = None
    level: ZeroLevel | None = None

    @classmethod
    def declared(cls, attributes: dict[Any, Any]) -> "Conventions":
        about = declared_by(attributes)
        ellipsoid = about.get("ellipsoid")
        level = None
        has_level = "zero_degree" in about and attributes.get("reference_model") != "none"
        if has_level and ellipsoid in ELLIPSOIDS:
            w0 = float(about["w0"]) if "w0" in about else None
            level = ZeroLevel(about["zero_degree"].lower() in ("1", "true"), w0)
        return cls(
            ellipsoid if ellipsoid in ELLIPSOID_NAMES else None, about.get("tide_system"), level
        )

    def __or__(self, other: "Conventions") -> "Conventions":
        """These, and the other's where these are not known."""
        return replace(other, **{key: own for key, own in vars(self).items() if own is not None})

    @property
    def attributes(self) -> dict[str, Any]:
        about: dict[str, Any] = {"ellipsoid": self.ellipsoid, "tide_system": self.tide_system}
        if self.level is not None:
            about |= {"zero_degree": int(self.level.zero_degree), "w0": self.level.w0}
        return {key: value for key, value in about.items() if value is not None}

    def shifts(
        self, target: "Conventions", quantity: Quantity, latitude: Floats
    ) -> dict[str, Floats]:
        """What brings values from these conventions to the `target`'s, by its cause."""
        found = {}
        if self.tide_system and target.tide_system:
            found["tide system"] = tide_shift(
                quantity, latitude, self.tide_system, target.tide_system
            )
        if not (self.ellipsoid and target.ellipsoid):
            return found
        ellipsoids = self.ellipsoid, target.ellipsoid
        # Where both levels are known, the ellipsoid changes the shape alone.
        are_known = self.level is not None and target.level is not None
        level = ZeroLevel(True, IHRS_POTENTIAL) if are_known else None
        found["ellipsoid"] = ellipsoid_shift(quantity, latitude, 0 * latitude, *ellipsoids, level)
        if self.level and target.level and quantity.is_height and target.ellipsoid in ELLIPSOIDS:
            fall = self.level.potential(self.ellipsoid, latitude)
            fall -= target.level.potential(target.ellipsoid, latitude)
            # The geoid rises by what the topography on it loses, and the sea itself stays.
            sign = ("gravity" in quantity.fields) - ("mean" in quantity.fields)
            found["zero level"] = sign * fall / normal_gravity(latitude, 0 * latitude)
        return found


@dataclass(frozen=True, eq=False)
class Grids:
    name: str
    grids: xr.Dataset

    @property
    def conventions(self) -> Conventions:
        return Conventions.declared(self.grids.attrs)

    @property
    def quantities(self) -> list[str]:
        return [name for name in QUANTITY_NAMES if name in self.grids]

    def with_both_geoids(self) -> "Grids":
        """With the geoid and the height anomaly, if it has one of them and can tell the other.

        N − ζ = (Δg − 2πGρH) H/γ̄, as under a plate.
        """
        grids = self.grids
        held = [name for name in GEOIDS if name in grids]
        if len(held) != 1 or GROUND not in grids:
            return self
        height = grids[GROUND].to_numpy()
        if "gravity_anomaly" not in grids and np.nan_to_num(height).any():
            return self
        latitude = grids["latitude"].to_numpy()[:, None]
        anomaly = np.asarray(grids.get("gravity_anomaly", 0.0))
        separation = plate_separation(anomaly, latitude, height, ROCK_DENSITY)
        own, other = GEOIDS if held == ["geoid"] else GEOIDS[::-1]
        added = {other: grids[own] + (-separation if own == "geoid" else separation)}
        if f"{own}_sigma" in grids:
            added[f"{other}_sigma"] = grids[f"{own}_sigma"]
        return replace(self, grids=grids.assign(added))

    def on(self, name: str, nodes: xr.Dataset) -> xr.DataArray:
        """One of the grids, interpolated bilinearly. It is NaN beyond its own nodes."""
        grid = self.grids[name].reset_coords(drop=True)
        own = grid["longitude"].to_numpy(), grid["latitude"].to_numpy()
        north = nodes["latitude"].to_numpy()
        east = Surface("", *own, np.empty(0)).unwrapped(nodes["longitude"].to_numpy())
        layers = grid.to_numpy().astype(float).reshape(-1, *grid.shape[-2:])
        values = np.array([Surface("", *own, layer).on(east, north) for layer in layers])
        values[:, :, np.abs(east - east.clip(own[0][0], own[0][-1])) > _ON_EDGE] = np.nan
        values[:, np.abs(north - north.clip(own[1][0], own[1][-1])) > _ON_EDGE] = np.nan
        axes = {axis: nodes.get(axis, grid[axis]).to_numpy() for axis in grid.dims}
        return xr.DataArray(
            values.reshape(*grid.shape[:-2], north.size, east.size), axes, list(axes)
        )


@dataclass(frozen=True, eq=False)
class GlobalModel:
    name: str
    field: ReferenceField

    @property
    def conventions(self) -> Conventions:
        field = self.field
        tide_system = field.model.tide_system
        if tide_system not in TIDE_SYSTEMS:
            tide_system = field.model.apparent_tide_system or ""
        level = ZeroLevel(field.zero_degree, potential_named(field.w0))
        return Conventions(field.ellipsoid, tide_system or None, level)

    @property
    def quantities(self) -> list[str]:
        return [one.name for one in QUANTITIES if not one.is_oceanic]

    def following(self, target: Conventions) -> "GlobalModel":
        """With as much of those conventions as a model can take on, which is exact."""
        own = self.conventions
        model = replace(self.field.model, tide_system=own.tide_system or "unknown")
        if {own.tide_system, target.tide_system} == {"tide_free", "zero_tide"}:
            model = model.in_tide_system(str(target.tide_system))
        ellipsoid = target.ellipsoid if target.ellipsoid in ELLIPSOIDS else self.field.ellipsoid
        level = target.level or own.level or ZeroLevel()
        field = ReferenceField(model, str(ellipsoid), level.zero_degree, level.w0)
        return replace(self, field=field)

    def as_grids(self, quantities: list[str], ground: xr.DataArray) -> Grids:
        """On ground of these heights above sea level."""
        east, north = np.meshgrid(ground["longitude"], ground["latitude"])
        height = np.nan_to_num(ground.to_numpy())
        threads = allowed_threads()
        level = self.field.evaluate("height_anomaly", east, north, height, threads=threads)
        at = self.field.at(east, north, height + level, threads=threads)
        grids = {name: ground.copy(data=at(name)) for name in quantities}
        return Grids(self.name, xr.Dataset(grids, attrs=self.conventions.attributes))


def side_of(source: SideLike, letter: str) -> Grids | GlobalModel:
    """The `letter` names a side that has no file."""
    if isinstance(source, HarmonicModel):
        source = ReferenceField(source)
    if isinstance(source, ReferenceField):
        return GlobalModel(source.model.name, source)
    if isinstance(source, xr.DataArray):
        source = _as_dataset(source)
    if isinstance(source, xr.Dataset):
        name = PurePosixPath(without_credentials(store_of(source))).name or letter
        return Grids(name, _tidy(name, source))
    path = fspath(source).rstrip("/")
    name = PurePosixPath(without_credentials(path)).name
    if not datasets.is_zarr(path) and is_model(path):
        return GlobalModel(name, ReferenceField(read_icgem(path)))
    return Grids(name, _tidy(name, _read(path)))


def _read(path: str) -> xr.Dataset:
    """The grids that have the names of quantities, or else the file's one grid."""
    about: dict[Any, Any] = {}
    if datasets.is_zarr(path) or first_bytes(path)[:4] in netcdf.MAGIC:
        with datasets.open_dataset(path) as dataset:
            labels = [str(name) for name in dataset.data_vars]
            about = dict(dataset.attrs)
    else:
        try:
            return _as_dataset(grid_in(path, Vocabulary.of()))
        except SeveralValues as several:
            labels = several.labels
    names = [name for name in _WANTED if name in labels]
    if set(names).isdisjoint(QUANTITY_NAMES):
        return _as_dataset(grid_in(path, Vocabulary.of()))
    grids = {name: grid_in(path, Vocabulary.of(variable=name)) for name in names}
    return xr.Dataset(grids, attrs=about | grids[names[0]].attrs)


def _as_dataset(grid: xr.DataArray) -> xr.Dataset:
    labels = (grid.attrs.get("quantity"), grid.attrs.get("name"), grid.name)
    named = (quantity_in(str(label)) for label in labels if label)
    name = next((one for one in named if one in QUANTITY_NAMES), UNNAMED)
    return grid.to_dataset(name=name).assign_attrs(grid.attrs)


def _tidy(name: str, grids: xr.Dataset) -> xr.Dataset:
    """The grids that a comparison can use, on ascending latitudes and longitudes."""
    grids = datasets.with_named_axes(name, grids)
    held = [one for one in (*_WANTED, UNNAMED) if one in grids]
    if set(held).isdisjoint((*QUANTITY_NAMES, UNNAMED)) and len(grids.data_vars) == 1:
        return _tidy(name, _as_dataset(next(iter(grids.values())).assign_attrs(grids.attrs)))
    if not held or not {"latitude", "longitude"} <= set(grids.dims):
        raise InputError(
            f"{name} has no grid on longitude and latitude that is named after its quantity, "
            'such as "geoid". Rename one.'
        )
    grids = grids[held].sortby(["latitude", "longitude"]).transpose(..., "latitude", "longitude")
    for one in set(held) & set(QUANTITY_NAMES):
        unit = grids[one].attrs.get("units") or quantity_named(one).unit
        if (size := _size_of(unit, quantity_named(one).unit)) != 1:
            grids[one] = grids[one] * size
    return grids


def _size_of(unit: str, wanted: str) -> float:
    known = units.unit_named(unit)
    return known.size if known is not None and known.base == wanted else 1.0
