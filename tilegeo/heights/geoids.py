"""The geoid that a height solution starts from: a grid, a store or a global model."""

from os import PathLike, fspath
from typing import NamedTuple

import numpy as np
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.field.conventions import TIDE_SYSTEMS, crust_shift, tide_shift
from tilegeo.field.quantities import quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.field.surface import Surface
from tilegeo.formats import datasets, netcdf
from tilegeo.formats.grids import grid_in, surface_of
from tilegeo.formats.icgem import is_model, read_icgem
from tilegeo.formats.text import first_bytes
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.heights import helmert
from tilegeo.numerics.arrays import Flags, Floats

GeoidLike = str | PathLike[str] | xr.DataArray | xr.Dataset | ReferenceField | None
ZERO_SURFACES = {"orthometric": "geoid", "normal": "height_anomaly", "helmert": "geoid"}
"""What h − H is called, for each kind of levelled height."""
_SURFACES = ("geoid", "height_anomaly")


class Tides(NamedTuple):
    """The tide systems of the two kinds of height; None where the user has not said."""

    gnss: str | None = None
    levelling: str | None = None


class Zero(NamedTuple):
    """The zero surface of the levelled heights at some points, in metres."""

    value: Floats
    """h − H; NaN beyond a grid."""
    sigma: Floats | None
    separation: Floats
    """The value less the height anomaly, which is the normal height less H; 0 if unknown."""


class Geoid:
    """A geoid in the tide systems of the heights, so that it should equal their h − H.

    `kind` is a key of `ZERO_SURFACES`. Without one, the heights are of the `usual` kind, unless the
    source offers a choice and their label says that each `is_normal`.
    """

    def __init__(
        self,
        source: GeoidLike,
        kind: str | None,
        tides: Tides,
        usual: str = "orthometric",
        name: str = "the geoid",
        *,
        is_normal: bool = False,
    ) -> None:
        if kind is not None and kind not in ZERO_SURFACES:
            raise InputError(
                f'{kind!r} is no kind of height. Use "normal", "orthometric" or "helmert".'
            )
        self.kind = kind or usual
        self.model: ReferenceField | None = None
        self.grid = self._sigma = self._separation = None
        self.is_store = False
        self.notes: list[str] = []
        name = fspath(source) if isinstance(source, str | PathLike) else name
        self.name = name
        if isinstance(source, str | PathLike):
            source = _opened(name, helmert.GRIDS if kind == "helmert" else ())
        has_both = isinstance(source, xr.Dataset) and all(one in source for one in _SURFACES)
        if kind is None and is_normal and (has_both or isinstance(source, ReferenceField)):
            self.kind = kind = "normal"
        about = dict(getattr(source, "attrs", {}))
        if isinstance(source, xr.Dataset):
            self.is_store = "format_version" in about
            # A geoid on its own is taken as it is, like any grid.
            if kind == "helmert" and (self.is_store or "height_anomaly" in source):
                source = helmert.with_helmert_geoid(name, source)
            variable = self._variable_for(kind, source, is_normal)
            if f"{variable}_sigma" in source:
                self._sigma = self._surface(source[f"{variable}_sigma"])
            if variable == "geoid" and "height_anomaly" in source:
                self._separation = self._surface(source["geoid"] - source["height_anomaly"])
            source = source[variable]
        if isinstance(source, xr.DataArray):
            self.notes += source.attrs.get("notes", [])
            self.grid = self._surface(source)
            if np.nanmax(np.abs(self.grid.height)) > 200:
                raise InputError(
                    f"{name}: these values are no geoid heights in metres. Check the file."
                )
        elif isinstance(source, ReferenceField):
            self.model = source
            self.notes += source.model.notes
            if kind is None:
                self._note_usual_kind()
            about = {"tide_system": source.model.tide_system, "ellipsoid": source.ellipsoid}
        self._own_tide = about.get("tide_system")
        self._tides = self._checked(tides) if any(tides) else None
        self.conventions: dict[str, str] = {}
        if "ellipsoid" in about:
            self.conventions["ellipsoid"] = about["ellipsoid"]
        if self._tides is not None:
            gnss, levelling = self._tides
            self.conventions |= {"gnss_tide_system": gnss, "tide_system": levelling}

    def _surface(self, grid: xr.DataArray) -> Surface:
        ascending = grid.sortby(["latitude", "longitude"])
        return surface_of(self.name, ascending.transpose("latitude", "longitude"))

    def _variable_for(self, kind: str | None, source: xr.Dataset, is_normal: bool) -> str:
        held = [name for name in _SURFACES if name in source]
        wanted = ZERO_SURFACES[self.kind]
        if not held:
            raise InputError(
                f'{self.name} has neither "geoid" nor "height_anomaly". '
                "Add one to output.quantities."
            )
        if wanted in held:
            if kind is None and len(held) > 1:
                self._note_usual_kind()
            return wanted
        if kind is not None:
            raise InputError(
                f'{kind.title()} heights need "{wanted}", which {self.name} lacks. '
                "Add it to output.quantities."
            )
        if is_normal and held == ["height_anomaly"]:
            return held[0]
        lacking = wanted.replace("_", " ")
        used = held[0].replace("_", " ")
        self.notes.append(
            f"{self.name} has no {lacking}, so its {used} is used; "
            "the corrector takes the difference."
        )
        return held[0]

    def _note_usual_kind(self) -> None:
        others = " or ".join(f"`--kind {kind}`" for kind in ZERO_SURFACES if kind != self.kind)
        self.notes.append(
            f"The levelled heights are taken as {self.kind}. "
            f"Other kinds differ by decimetres in mountains, so name them with {others}."
        )

    def _checked(self, tides: Tides) -> tuple[str, str]:
        """GNSS heights are tide-free unless the user says otherwise, as those of the ITRF are."""
        for system in filter(None, tides):
            if system not in TIDE_SYSTEMS:
                raise InputError(
                    f"{system!r} is no tide system. Use one of: {', '.join(TIDE_SYSTEMS)}."
                )
        if self._own_tide not in TIDE_SYSTEMS:
            raise InputError(
                f"Tide systems cannot be converted, since {self.name} names none. "
                "Give a store or a model that does, or leave them out: "
                "the corrector then takes most of the difference."
            )
        return tides.gnss or "tide_free", tides.levelling or str(self._own_tide)

    @property
    def is_given(self) -> bool:
        return self.model is not None or self.grid is not None

    def _tide_correction(self, latitude: Floats) -> Floats:
        """What the tide systems add to the geoid in metres, after Ekman (1989).

        The geoid goes to the levelling's system, and the crust on to that of GNSS.
        """
        if self._tides is None:
            return np.zeros(latitude.shape)
        gnss, levelling = self._tides
        of_geoid = tide_shift(quantity_named("geoid"), latitude, str(self._own_tide), levelling)
        return of_geoid + crust_shift(latitude, levelling, gnss)

    def covers(self, longitude: Floats, latitude: Floats) -> Flags:
        if self.grid is None:
            return np.ones(longitude.shape, bool)
        return self.grid.covers(longitude, latitude)

    def at(self, longitude: Floats, latitude: Floats, height: Floats) -> Zero:
        """The zero surface for points of the ground at these ellipsoidal heights.

        Only a model needs the heights: a grid has its own ground. A model does not know the terrain
        around a point, so its geoid is that under a plate, as Helmert's is.
        """
        value = separation = np.zeros(latitude.shape)
        if self.model is not None:
            field = self.model.at(longitude, latitude, height)
            value = field(ZERO_SURFACES[self.kind])
            separation = value - field("height_anomaly")
        if self.grid is not None:
            on_grid = self.grid.at(longitude, latitude, extended=True)
            value = np.where(self.covers(longitude, latitude), on_grid, np.nan)
        if self._separation is not None:
            separation = self._separation.at(longitude, latitude, extended=True)
        sigma = None if self._sigma is None else self._sigma.at(longitude, latitude, extended=True)
        return Zero(value + self._tide_correction(latitude), sigma, separation)

    def ellipsoidal_height(self, longitude: Floats, latitude: Floats, levelled: Floats) -> Floats:
        """h = H + N in metres, to a decimetre, which is enough to evaluate a model at."""
        return levelled + self.at(longitude, latitude, levelled).value


def _opened(path: str, further: tuple[str, ...]) -> xr.DataArray | xr.Dataset | ReferenceField:
    """Of a store, only the zero surfaces and the `further` grids are read, with their sigmas."""
    if datasets.is_zarr(path) or first_bytes(path)[:4] in netcdf.MAGIC:
        with datasets.open_dataset(path) as dataset:
            held = {str(name) for name in dataset.data_vars}
            wanted = dict.fromkeys(
                grid + suffix for grid in (*_SURFACES, *further) for suffix in ("", "_sigma")
            )
            names = [name for name in wanted if name in held]
            about = dataset.attrs | datasets.about(dataset, next(iter(names), None))
        if names:
            grids = {name: grid_in(path, Vocabulary.of(variable=name)) for name in names}
            return xr.Dataset(grids, attrs=about)
    elif is_model(path):
        return ReferenceField(read_icgem(path))
    return grid_in(path, Vocabulary.of())
