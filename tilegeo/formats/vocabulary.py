"""What people call the columns of a table."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tilegeo.errors import InputError

UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]")
TEXT_COLUMNS = frozenset({"track", "cycle", "name", "kind", "from", "to", "height_datum"})
COORDINATES = {
    "longitude": ("lon", "long", "lng", "lambda", "glon", "lon_e"),
    "latitude": ("lat", "phi", "glat", "lat_n"),
}
_USUAL = COORDINATES | {
    "height": ("h", "elevation", "elev", "altitude", "alt", "h_over_ell"),
    "value": (),
    "sigma": ("sd", "std", "stdev", "error", "err", "uncertainty"),
    "track": ("pass", "track_id", "survey", "survey_id", "cruise"),
    "cycle": (),
    "time": ("datetime", "timestamp"),
}
SURVEY_NAMES = ("agency", "campaign", "source", "layer")
"""Of a column that tells surveys apart. A GIS writes "layer" when it merges files."""
_FALLBACKS = {"height": r"(.*_)?msl(_.*)?", "time": "ftime"}
"""Patterns of names that serve only where nothing else does: heights above mean sea level, and the flight's time."""
VALUE_NAMES = {
    "gravity_anomaly": ("anomaly", "faa", "free_air", "free_air_anomaly", "freeair", "dg", "gravity_anomaly_sa"),
    "gravity_disturbance": ("disturbance",),
    "gravity": ("g", "gobs", "g_obs", "gra_obs", "observed_gravity", "gravity_ell", "gravity_earth"),
    "height_anomaly": ("zeta", "height_anomaly_ell"),
    "geoid": ("geoid_height", "undulation", "geoid_undulation"),
    "potential": ("potential_ell",),
    "potential_rr": ("trr", "t_rr", "tzz", "t_zz"),
    "deflection_north": ("xi",),
    "deflection_east": ("eta",),
    "sea_surface_height": ("ssh",),
    "absolute_dynamic_topography": ("adt", "dot"),
    "mean_dynamic_topography": ("mdt",),
    "sea_level_anomaly": ("sla",),
    "current_east": ("ugos",),
    "current_north": ("vgos",),
}


def plain(label: str) -> str:
    """Without unit, case and spacing."""
    text = re.sub(r"[\s-]+", "_", UNIT.sub("", label).strip().lower()).rstrip(".:")
    return re.sub(r"_(deg|degrees?|dd|m|mgal)$", "", text)


@dataclass(frozen=True)
class Vocabulary:
    """The columns that a reader looks for, each with its other names. A name in capitals must match as it is."""

    aliases: Mapping[str, Sequence[str]] = field(default_factory=lambda: _USUAL)
    required: tuple[str, ...] = ("longitude", "latitude")
    variable: str | None = None
    """The label of the value column, where the user has named it."""
    takes_any_value: bool = True
    """Whether a column of unknown name may be taken for the values, if there is just one."""
    survey: str | None = None
    """The label of the column that is to be read as `track`, where the user has named it."""
    finds_survey: bool = False
    """Whether one of `SURVEY_NAMES` is read as `track`, if nothing else is."""

    @classmethod
    def of(cls, quantity: str | None = None, variable: str | None = None) -> "Vocabulary":
        """For observations of one quantity, or of any."""
        quantities = VALUE_NAMES if quantity is None else [quantity]
        names = [name for one in quantities for name in (one, *VALUE_NAMES.get(one, ()))]
        return cls({**_USUAL, "value": () if variable else names}, variable=variable)

    def meaning(self, label: str) -> str | None:
        if self.variable is not None and plain(label) in (plain(self.variable), "value"):
            return "value" if plain(label) == plain(self.variable) else None
        for spelling in (UNIT.sub("", label).strip(), plain(label)):
            for name, aliases in self.aliases.items():
                if spelling == name or spelling in aliases:
                    return name
        return None

    def positions(self, path: str, labels: Sequence[str]) -> dict[str, int]:
        """Where each column stands. A proper name beats an alias, so that a file may hold both `height` and `h`."""
        positions: dict[str, int] = {}
        for position, label in sorted(enumerate(labels), key=lambda item: plain(item[1]) not in self.aliases):
            name = self.meaning(label)
            if name is None or (name in positions and plain(labels[positions[name]]) == name != plain(label)):
                continue
            if name in positions:
                remedy = "`variable`" if name == "value" else "`columns`"
                raise InputError(
                    f"{path}: both {labels[positions[name]]!r} and {label!r} could be the {name}. "
                    f"Say which with {remedy}."
                )
            positions[name] = position
        for name in (name for name in _FALLBACKS if name in self.aliases and name not in positions):
            free = [at for at in range(len(labels)) if at not in positions.values()]
            if len(found := [at for at in free if re.fullmatch(_FALLBACKS[name], plain(labels[at]))]) == 1:
                positions[name] = found[0]
        positions |= self._survey_position(path, labels, has_track="track" in positions)
        if self.variable is not None and "value" not in positions:
            raise InputError(f"{path}: no column or variable {self.variable!r}. It has: {', '.join(labels[:40])}.")
        # An ignored "hieght" would put every point at height 0.
        absent = [name for name in self.aliases if name not in positions]
        for label in (
            label for label in labels if self.meaning(label) is None and plain(label) not in ("weight", "value")
        ):
            if close := difflib.get_close_matches(plain(label), absent, n=1, cutoff=0.8):
                raise InputError(
                    f"{path}: is the column {label!r} meant to be {close[0]!r}? Rename it, or set `columns`."
                )
        return positions

    def _survey_position(self, path: str, labels: Sequence[str], has_track: bool) -> dict[str, int]:
        names = [plain(label) for label in labels]
        if self.survey is not None:
            if plain(self.survey) not in names:
                raise InputError(f"{path}: no column {self.survey!r} for `survey`. It has: {', '.join(labels[:40])}.")
            return {"track": names.index(plain(self.survey))}
        found = [name for name in SURVEY_NAMES if name in names and self.finds_survey and not has_track]
        return {"track": names.index(found[0])} if found else {}
