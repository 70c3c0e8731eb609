"""The names that a reader looks for, and which of them a column's label means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

from tilegeo.errors import InputError
from tilegeo.field.quantities import QUANTITIES
from tilegeo.formats.labels import BOUGUER, BRACKETS, Label, plain, read_label
from tilegeo.formats.units import MILLIGAL

TEXT_COLUMNS = frozenset({"track", "cycle", "name", "kind", "from", "to", "height_datum"})
COORDINATES = {
    "longitude": ("lon", "long", "lng", "lambda", "glon", "lon_e"),
    "latitude": ("lat", "phi", "glat", "lat_n"),
}
PROJECTED = {"longitude": "easting", "latitude": "northing"}
_USUAL = COORDINATES | {
    "height": ("h", "elevation", "elev", "altitude", "alt"),
    "value": (),
    "sigma": ("sd", "std", "stdev", "error", "err", "uncertainty"),
    "track": ("pass", "track_id", "pass_number", "survey", "survey_id", "cruise", "cruise_id"),
    "cycle": ("cycle_number",),
    "time": ("datetime", "timestamp", "date_time", "ftime"),
    "nadir_offset": (),
}
FLAG = "chosen flag"
"""The column by which the user selects rows."""
SURVEY_NAMES = ("agency", "campaign", "source", "layer")
"""Of a column that tells surveys apart. A GIS writes "layer" when it merges files."""
VALUE_NAMES = {
    "gravity_anomaly": (
        "anomaly",
        "faa",
        "free_air",
        "free_air_anomaly",
        "freeair",
        "dg",
        "gravity_anomaly_sa",
    ),
    "gravity_disturbance": ("disturbance",),
    "gravity": (
        "g",
        "gobs",
        "g_obs",
        "gra_obs",
        "observed_gravity",
        "gravity_ell",
        "gravity_earth",
    ),
    "height_anomaly": ("zeta", "height_anomaly_ell"),
    "geoid": ("geoid_height", "undulation", "geoid_undulation"),
    "potential": ("potential_ell",),
    "potential_rr": ("trr", "t_rr", "tzz", "t_zz"),
    # Not txx or gzx: surveys differ in which way x and z point.
    **{f"potential_{axes}": (f"t_{axes}",) for axes in ("ee", "nn", "en", "er", "nr")},
    "deflection_north": ("xi",),
    "deflection_east": ("eta",),
    "sea_surface_height": ("ssh",),
    "sea_surface_slope": ("along_track_slope",),
    "absolute_dynamic_topography": ("adt", "dot"),
    "mean_dynamic_topography": ("mdt",),
    "sea_level_anomaly": ("sla",),
    "current_east": (
        "ugos",
        "surface_geostrophic_eastward_sea_water_velocity",
        "eastward_sea_water_velocity",
    ),
    "current_north": (
        "vgos",
        "surface_geostrophic_northward_sea_water_velocity",
        "northward_sea_water_velocity",
    ),
    "absolute_current_east": (),
    "absolute_current_north": (),
    "current_anomaly_east": ("ugosa",),
    "current_anomaly_north": ("vgosa",),
}
UNITS = {one.name: one.unit for one in QUANTITIES} | dict.fromkeys(("gravity", BOUGUER), MILLIGAL)
_AT_SEA_LEVEL = {one.name for one in QUANTITIES if one.is_oceanic or one.at_sea_level}
_TIMES = frozenset({"iso", "unix", "utc", "gmt", "gps", "date"})
"""With "time", these name a time."""

Columns = Sequence[str] | Mapping[str, str]
"""A name for each column in turn; or, for some names, the file's own label."""


class Sureness(IntEnum):
    """Of what a label means, from the surest."""

    TOLD = 0
    PROPER = 1
    ALIAS = 2
    BY_WORDS = 3
    BY_DEFAULT = 4


def quantity_in(label: str) -> str | None:
    """What the label calls its values; see `Label.quantity`."""
    exact = (
        quantity for quantity, names in VALUE_NAMES.items() if plain(label) in (quantity, *names)
    )
    return next(exact, read_label(label).quantity)


@dataclass(frozen=True)
class Vocabulary:
    """The columns that a reader looks for, each with its other names.

    A name in capitals must match as it is. A label that is none of these names is understood by its
    words.
    """

    aliases: Mapping[str, Sequence[str]] = field(default_factory=lambda: _USUAL)
    required: tuple[str, ...] = ("longitude", "latitude")
    variable: str | None = None
    """The label of the value column, where the user has named it."""
    quantities: tuple[str, ...] = ()
    """Those that the values may be; "height" for a DEM's."""
    takes_any_value: bool = True
    """Whether a column of unknown name may be taken for the values, if there is just one."""
    survey: str | None = None
    """The label of the column that is to be read as `track`, where the user has named it."""
    flag: str | None = None
    """The label of the column that is to be read as `FLAG`."""
    finds_survey: bool = False
    """Whether one of `SURVEY_NAMES` is read as `track`, if nothing else is."""
    unneeded: tuple[str, ...] = ()
    """These are recognised, so as not to be taken for others, but neither read nor checked."""
    needs_time: bool = False
    """If not, times that cannot be read are left out."""
    told: Mapping[str, str] = field(default_factory=dict)
    """The file's labels of some columns, by names that tilegeo knows."""

    @classmethod
    def of(cls, quantity: str | None = None, variable: str | None = None) -> "Vocabulary":
        """For observations of one quantity, or of any."""
        quantities = tuple(VALUE_NAMES) if quantity is None else (quantity,)
        names = [name for one in quantities for name in (one, *VALUE_NAMES.get(one, ()))]
        return cls(
            {**_USUAL, "value": () if variable else names}, variable=variable, quantities=quantities
        )

    def telling(self, labels: Mapping[str, str]) -> "Vocabulary":
        for name in labels:
            if self.meaning(name) is None and name != "value":
                known = ", ".join([*self.aliases, *PROJECTED.values()])
                raise InputError(f"`columns` names a {name!r}. Use some of: {known}.")
        told = {**self.told, **labels}
        return replace(self, variable=told.pop("value", self.variable), told=told)

    def told_name(self, label: str) -> str | None:
        spellings = (label, BRACKETS.sub("", label).strip())
        return next((name for name, own in self.told.items() if own in spellings), None)

    def as_told(self, label: str) -> str:
        """The user's name with the label's unit, unless the label says the same and more."""
        name = self.told_name(label)
        if name is None or self._own_match(label)[0] == name:
            return label
        unit = read_label(label).unit_text
        return f"{name} ({unit})" if unit and read_label(name).unit is None else name

    @property
    def looks_for_heights(self) -> bool:
        """Whether the values are of a kind that depends on the height."""
        return any(name in UNITS and name not in _AT_SEA_LEVEL for name in self.quantities)

    @property
    def is_for_dem(self) -> bool:
        return self.quantities == ("height",)

    def meaning(self, label: str) -> str | None:
        name, _ = self.match(label)
        return name

    def is_named(self, label: str) -> bool:
        """Whether the label is one of the listed names, and not only understood by its words."""
        _, sureness = self.match(label)
        return sureness < Sureness.BY_WORDS

    def names_places(self, labels: Sequence[str]) -> bool:
        """Whether these labels could be a header.

        They must name the first two required columns, or projected coordinates.
        """
        found = {self.meaning(label) for label in labels}
        wanted = self.required[:2]
        return {*wanted} <= found or {PROJECTED.get(name, name) for name in wanted} <= found

    def match(self, label: str) -> tuple[str | None, Sureness]:
        """The column, and how surely the label names it."""
        if (name := self.told_name(label)) is not None:
            return self._own_match(name)[0], Sureness.TOLD
        return self._own_match(label)

    def _own_match(self, label: str) -> tuple[str | None, Sureness]:
        if self.flag is not None and plain(label) == plain(self.flag):
            return FLAG, Sureness.PROPER
        if self.variable is not None and plain(label) in (plain(self.variable), "value"):
            is_the_variable = plain(label) == plain(self.variable)
            sureness = Sureness.PROPER if label == self.variable else Sureness.ALIAS
            return ("value" if is_the_variable else None), sureness
        for spelling in (BRACKETS.sub("", label).strip(), _without_unit(label), plain(label)):
            for name, aliases in self.aliases.items():
                if spelling == name or spelling in aliases:
                    sureness = Sureness.PROPER if spelling == name else Sureness.ALIAS
                    return self._as_qualified(name, read_label(label)), sureness
        name_by_words = self._by_words(read_label(label))
        is_wanted = name_by_words in self.aliases or (
            name_by_words in PROJECTED.values() and "latitude" in self.aliases
        )
        # Ships' files call their anomalies "gravity" too. Observed gravity would be refused.
        words = read_label(label)
        is_gravity = words.quantity == "gravity" and words.is_measurement and not words.is_sigma
        if is_gravity and "final" in words.words and self.quantities == ("gravity_anomaly",):
            return "value", Sureness.BY_DEFAULT
        return (name_by_words if is_wanted else None), Sureness.BY_WORDS

    def _as_qualified(self, name: str, label: Label) -> str | None:
        """Brackets may change the meaning, as in "anomaly (Bouguer)" or "H (ellipsoidal)"."""
        if name == "value" and label.quantity == BOUGUER and BOUGUER not in self.quantities:
            return None
        is_qualified = label.is_ellipsoidal or label.is_above_sea
        return self._height_named(label) if name.endswith("_height") and is_qualified else name

    def _by_words(self, label: Label) -> str | None:
        if not label.is_measurement:
            return None
        if label.is_sigma:
            if label.is_vertical and "ellipsoidal_height" in self.aliases:
                # A receiver's "elevation RMS" is the error of whatever height it gives.
                return f"{self._height_named(label) or 'ellipsoidal_height'}_sigma"
            return None if label.is_height or label.axis else "sigma"
        if "time" in label.words and label.words & _TIMES:
            return "time"
        if label.axis and not label.is_height and label.quantity is None:
            return label.axis
        if self.is_for_dem:
            is_relief = (
                label.is_height
                or label.is_of_the_ground
                or label.words & {"depth", "bathymetry", "z"}
            )
            return "value" if is_relief and self.variable is None else None
        if label.is_height:
            return self._height_named(label)
        return "value" if self.variable is None and label.quantity in self.quantities else None

    def _height_named(self, label: Label) -> str | None:
        if "ellipsoidal_height" not in self.aliases:
            return "height"
        if label.may_be_ellipsoidal or label.is_above_sea:
            return "orthometric_height" if label.is_above_sea else "ellipsoidal_height"
        return {"h": "ellipsoidal_height", "H": "orthometric_height"}.get(label.symbol)


def _without_unit(label: str) -> str:
    """The label without its unit, and in its own case, so that H_m stays H."""
    unit = read_label(label).unit_text
    return label.strip().removesuffix(unit).rstrip("_ ") if unit else label
