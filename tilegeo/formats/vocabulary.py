"""Which of a table's columns are those that a reader looks for."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tilegeo.errors import InputError
from tilegeo.formats.labels import BOUGUER, BRACKETS, Label, plain, read_label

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
_ANGLE_PARTS = {
    "minutes": {"min", "mins", "minute", "minutes"},
    "seconds": {"sec", "secs", "second", "seconds"},
    "hemisphere": {"hem", "hemi", "hemisphere", "dir", "direction", "ref", "ns", "ew"},
}
_PROPER, _ALIAS, _BY_WORDS = range(3)
_NEVER_GUESSED = (
    "longitude",
    "latitude",
    "height",
    "value",
    "sigma",
    "ellipsoidal_height",
    "orthometric_height",
)
"""Two columns that could equally be one of these stop the reading. For others, the first serves."""
_MISSPELT = 0.8
"""The likeness from which an unknown label is taken for a slip of the pen."""


class SeveralValues(InputError):
    """More than one column could hold the values."""

    def __init__(self, message: str = "", labels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.labels = list(labels)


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

    @classmethod
    def of(cls, quantity: str | None = None, variable: str | None = None) -> "Vocabulary":
        """For observations of one quantity, or of any."""
        quantities = tuple(VALUE_NAMES) if quantity is None else (quantity,)
        names = [name for one in quantities for name in (one, *VALUE_NAMES.get(one, ()))]
        return cls(
            {**_USUAL, "value": () if variable else names}, variable=variable, quantities=quantities
        )

    @property
    def is_for_dem(self) -> bool:
        return self.quantities == ("height",)

    def meaning(self, label: str) -> str | None:
        name, _ = self._match(label)
        return name

    def is_named(self, label: str) -> bool:
        """Whether the label is one of the listed names, and not only understood by its words."""
        _, sureness = self._match(label)
        return sureness < _BY_WORDS

    def names_places(self, labels: Sequence[str]) -> bool:
        """Whether these labels could be a header.

        They must name the first two required columns, or projected coordinates.
        """
        found = {self.meaning(label) for label in labels}
        wanted = self.required[:2]
        return {*wanted} <= found or {PROJECTED.get(name, name) for name in wanted} <= found

    def _match(self, label: str) -> tuple[str | None, int]:
        """The column, and how surely the label names it."""
        if self.flag is not None and plain(label) == plain(self.flag):
            return FLAG, _PROPER
        if self.variable is not None and plain(label) in (plain(self.variable), "value"):
            is_the_variable = plain(label) == plain(self.variable)
            sureness = _PROPER if label == self.variable else _ALIAS
            return ("value" if is_the_variable else None), sureness
        for spelling in (BRACKETS.sub("", label).strip(), _without_unit(label), plain(label)):
            for name, aliases in self.aliases.items():
                if spelling == name or spelling in aliases:
                    sureness = _PROPER if spelling == name else _ALIAS
                    return self._as_qualified(name, read_label(label)), sureness
        name_by_words = self._by_words(read_label(label))
        is_wanted = name_by_words in self.aliases or (
            name_by_words in PROJECTED.values() and "latitude" in self.aliases
        )
        return (name_by_words if is_wanted else None), _BY_WORDS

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
            if label.is_height:
                return f"{self._height_named(label)}_sigma"
            is_of_place_or_time = label.axis or "time" in label.words
            is_of_values = label.quantity in (None, *self.quantities)
            return "sigma" if is_of_values and not is_of_place_or_time else None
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

    def positions(self, path: str, labels: Sequence[str]) -> dict[str, int]:
        """Where each column stands.

        An angle in several columns has further keys, such as "latitude minutes".
        """
        positions = _angle_parts(labels) if "latitude" in self.aliases else {}
        candidates: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            name = self.meaning(label)
            if name is not None and position not in positions.values():
                candidates.setdefault(name, []).append(position)
        for name, projected in PROJECTED.items():
            others = candidates.pop(projected, None)
            if others and name not in candidates:
                candidates[name] = others
        positions |= {name: self._best(path, name, labels, own) for name, own in candidates.items()}
        # Beside values that have a name, z is the height. Alone, it is the value.
        upwards = [at for at, label in enumerate(labels) if read_label(label).words == {"z"}]
        if (
            upwards
            and "height" in self.aliases
            and "value" in positions
            and upwards[0] not in positions.values()
        ):
            positions.setdefault("height", upwards[0])
        positions |= self._survey_position(path, labels, has_track="track" in positions)
        if self.variable is not None and "value" not in positions:
            raise InputError(
                f"{path}: no column or variable {self.variable!r}. "
                f"It has: {', '.join(labels[:40])}."
            )
        if self.flag is not None and FLAG not in positions:
            raise InputError(
                f"{path}: no column {self.flag!r} for `flag`. It has: {', '.join(labels[:40])}."
            )
        self._refuse_misspelling(path, labels, positions)
        return positions

    def _best(self, path: str, name: str, labels: Sequence[str], candidates: list[int]) -> int:
        """A proper name beats an alias, and that beats words.

        Of heights, the right kind comes before all that.
        """
        ellipsoidal = ("gravity_dist", "potential")
        wants_ellipsoidal = len(self.quantities) == 1 and self.quantities[0].startswith(ellipsoidal)

        def rank(position: int) -> tuple[int, ...]:
            label = read_label(labels[position])
            _, sureness = self._match(labels[position])
            if name != "height":
                return (sureness,)
            wrong_kind = label.is_above_sea if wants_ellipsoidal else label.may_be_ellipsoidal
            wrong_symbol = label.symbol == ("H" if wants_ellipsoidal else "h")
            return wrong_kind, sureness, label.is_of_the_ground, wrong_symbol

        best = [position for position in candidates if rank(position) == min(map(rank, candidates))]
        rivals = [labels[position] for position in best]
        # The same thing in two units, or in degrees beside a text of degrees and minutes, is no
        # choice to make.
        have_same_words = len({read_label(label).words for label in rivals}) == 1
        is_one_thing = have_same_words and len(set(rivals)) > 1
        must_be_sure = name in _NEVER_GUESSED and name not in self.unneeded
        if len(rivals) > 1 and must_be_sure and not is_one_thing:
            first, second = rivals[:2]
            message = f"{path}: both {first!r} and {second!r} could be the {name}. Say which with"
            if name == "value":
                raise SeveralValues(f"{message} `variable`.", rivals)
            raise InputError(f"{message} `columns`, or rename one.")
        return best[0]

    def _refuse_misspelling(
        self, path: str, labels: Sequence[str], positions: dict[str, int]
    ) -> None:
        """An ignored "hieght" would put every point at height 0."""
        absent = [
            name
            for name in _NEVER_GUESSED
            if name in self.aliases and name not in (*positions, *self.unneeded)
        ]
        for label in labels:
            if self.meaning(label) is not None or plain(label) in ("weight", "eight", "value"):
                continue
            close = difflib.get_close_matches(plain(label), absent, n=1, cutoff=_MISSPELT)
            if close:
                raise InputError(
                    f"{path}: is the column {label!r} meant to be {close[0]!r}? "
                    "Rename it, or set `columns`."
                )

    def _survey_position(self, path: str, labels: Sequence[str], has_track: bool) -> dict[str, int]:
        names = [plain(label) for label in labels]
        if self.survey is not None:
            if plain(self.survey) not in names:
                raise InputError(
                    f"{path}: no column {self.survey!r} for `survey`. "
                    f"It has: {', '.join(labels[:40])}."
                )
            return {"track": names.index(plain(self.survey))}
        if has_track or not self.finds_survey:
            return {}
        found = [name for name in SURVEY_NAMES if name in names]
        return {"track": names.index(found[0])} if found else {}


def _without_unit(label: str) -> str:
    """The label without its unit, and in its own case, so that H_m stays H."""
    unit = read_label(label).unit_text
    return label.strip().removesuffix(unit).rstrip("_ ") if unit else label


def _angle_parts(labels: Sequence[str]) -> dict[str, int]:
    """The columns of a coordinate's minutes, seconds or hemisphere, beside one of its degrees."""
    parts: dict[str, int] = {}
    for axis, letters in (("longitude", {"e", "w"}), ("latitude", {"n", "s"})):
        own = [position for position, label in enumerate(labels) if read_label(label).axis == axis]
        for position in own if len(own) > 1 else []:
            label = read_label(labels[position])
            words = (
                label.words
                | {label.unit_text.lower()}
                | {word.lower() for word in BRACKETS.findall(labels[position])}
            )
            # In lat_d, lat_m, lat_s, the letters are neither metres nor south.
            if "m" in words:
                words |= {"min"}
            elif "s" in words and f"{axis} minutes" in parts:
                words |= {"sec"}
            parts |= {
                f"{axis} {part}": position for part, cues in _ANGLE_PARTS.items() if words & cues
            }
        for position, text in enumerate(labels):
            if read_label(text).words in (letters, {"".join(sorted(letters))}):
                parts[f"{axis} hemisphere"] = position
    return parts
