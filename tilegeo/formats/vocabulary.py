"""Which of a table's columns are those that a reader looks for."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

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
_UNITS = {one.name: one.unit for one in QUANTITIES} | dict.fromkeys(("gravity", BOUGUER), MILLIGAL)
_AT_SEA_LEVEL = {one.name for one in QUANTITIES if one.is_oceanic or one.at_sea_level}
_ANGLE_PARTS = {
    "minutes": {"min", "mins", "minute", "minutes"},
    "seconds": {"sec", "secs", "second", "seconds"},
    "hemisphere": {"hem", "hemi", "hemisphere", "dir", "direction", "ref", "ns", "ew"},
}
_TOLD, _PROPER, _ALIAS, _BY_WORDS, _BY_DEFAULT = range(5)
_TIMES = frozenset({"iso", "unix", "utc", "gmt", "gps", "date"})
"""With "time", these name a time."""
_NEVER_GUESSED = (
    "longitude",
    "latitude",
    "height",
    "value",
    "ellipsoidal_height",
    "orthometric_height",
)
"""Two columns that could equally be one of these stop the reading.

Of two sigmas neither is used, and of others the first.
"""
_MISSPELT = 0.8
"""The likeness from which an unknown label is taken for a slip of the pen."""


Columns = Sequence[str] | Mapping[str, str]
"""A name for each column in turn; or, for some names, the file's own label."""


class UnclearColumns(InputError):
    """The user must say which column is which."""

    @classmethod
    def of(cls, problem: str, **example: str) -> "UnclearColumns":
        keys = ", ".join(f'{name} = "{label}"' for name, label in example.items())
        option = ",".join(f"{name}={label}" for name, label in example.items())
        return cls(
            f"{problem} Say which, such as by columns = {{ {keys} }} in a workflow, "
            f'or by --columns "{option}".'
        )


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
        return any(name in _UNITS and name not in _AT_SEA_LEVEL for name in self.quantities)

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
        if (name := self.told_name(label)) is not None:
            return self._own_match(name)[0], _TOLD
        return self._own_match(label)

    def _own_match(self, label: str) -> tuple[str | None, int]:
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
        # Ships' files call their anomalies "gravity" too. Observed gravity would be refused.
        words = read_label(label)
        is_gravity = words.quantity == "gravity" and words.is_measurement and not words.is_sigma
        if is_gravity and "final" in words.words and self.quantities == ("gravity_anomaly",):
            return "value", _BY_DEFAULT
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
            if others and (name not in candidates or projected in self.told):
                candidates[name] = others
        sigmas = candidates.pop("sigma", [])
        positions |= {name: self._best(path, name, labels, own) for name, own in candidates.items()}
        values = labels[positions["value"]] if "value" in positions else ""
        positions |= self._sigma_position(labels, sigmas, values)
        dates = [at for at, label in enumerate(labels) if plain(label) in ("date", "utc_date")]
        if dates and "time" in self.aliases:
            positions["time date" if "time" in positions else "time"] = dates[0]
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

    def _sigma_position(
        self, labels: Sequence[str], candidates: list[int], values: str
    ) -> dict[str, int]:
        """A sigma of the values has their kind of unit, and names nothing else as its subject."""
        of_values = read_label(self.as_told(values))
        units = {of_values.unit.base} if of_values.unit else self._units_of(values)

        def fits(text: str) -> bool:
            label = read_label(text)
            is_theirs = label.subject <= of_values.words or self.is_named(text)
            named = quantity_in("_".join(sorted(label.subject)))
            is_theirs |= named in self.quantities and quantity_in(values) in (None, named)
            return is_theirs and (label.unit is None or not units or label.unit.base in units)

        sureness = {at: self._match(labels[at])[1] for at in candidates}
        fitting = [at for at in candidates if sureness[at] == _TOLD or fits(labels[at])]
        best = [at for at in fitting if sureness[at] == min(map(sureness.__getitem__, fitting))]
        is_sure = len({read_label(labels[at]).words for at in best}) == 1
        return {"sigma": best[0]} if is_sure else {}

    def _units_of(self, values: str) -> set[str]:
        named = quantity_in(values)
        names = [named] if named in self.quantities else self.quantities
        return {_UNITS[name] for name in names if name in _UNITS}

    def _best(self, path: str, name: str, labels: Sequence[str], candidates: list[int]) -> int:
        """A proper name beats an alias, and that beats words.

        Of heights, the right kind comes before all that.
        """
        ellipsoidal = ("gravity_dist", "potential")
        wants_ellipsoidal = len(self.quantities) == 1 and self.quantities[0].startswith(ellipsoidal)

        def rank(position: int) -> tuple[int, ...]:
            label = read_label(labels[position])
            _, sureness = self._match(labels[position])
            if name != "height" or sureness == _TOLD:
                return sureness - _PROPER, "final" not in label.words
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
            each = "both" if len(rivals) == 2 else "each of"
            message = f"{path}: {each} {' and '.join(map(repr, rivals))} could be the {name}."
            if name == "value":
                raise SeveralValues(f"{message} Say which with `variable`.", rivals)
            raise UnclearColumns.of(message, **{name: rivals[0]})
        return best[0]

    def _refuse_misspelling(
        self, path: str, labels: Sequence[str], positions: dict[str, int]
    ) -> None:
        """An ignored "hieght" would put every point at height 0."""
        absent = [
            name
            for name in (*_NEVER_GUESSED, "sigma")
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
