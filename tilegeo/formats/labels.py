"""What a column's label says in words: what it holds, in which unit and in which direction."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from tilegeo.formats.units import Unit, unit_named

BRACKETS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]")
BOUGUER = "bouguer_anomaly"
"""No quantity of tilegeo's, but often mistaken for one."""
_LONGEST_UNIT = 4
"""In words, as in micrometres_per_second_squared."""
_NO_UNIT_IN_A_NAME = frozenset({"e", "me", "ms", "s2", "dd", "grad", "survey"})
"""Outside brackets, these more likely mean something else."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SIGMA = _words(
    "sigma sig sd std stdev stddev deviation error err uncertainty unc accuracy acc precision rms"
)
_BESIDE_SIGMA = _words(
    "1 a the of one standard dev est estimated formal mean total obs observation measurement value"
)
"""These do not say whose sigma it is."""
_VERTICAL = _words("v vert vertical u up z")
_ABOUT_ANOTHER = _words(
    "correction corr cor flag code type source method datum quality qual unit units difference "
    "diff rate velocity instrument antenna count name reduction effect range bounds bnds base "
    "pre before raw uncorrected"
)
"""With one of these, a label names something about a measurement, and not the measurement."""
_AXES = {
    "longitude": _words("longitude longitudes longitud lon long lng glon"),
    "latitude": _words("latitude latitudes latitud lat glat"),
    "easting": _words("easting eastings rechtswert x"),
    "northing": _words("northing northings hochwert y"),
}
_HEIGHT = _words(
    "height heights h hgt ht elevation elev altitude alt altura altitud cota quota hoehe höhe "
    "msl amsl asl hae"
)
_ELLIPSOIDAL = _words("ell ellip ellips ellipsoid ellipsoidal ellipsoidic hae wgs")
_BY_SATELLITE = _words("gps gnss wgs84 grs80 geodetic")
"""Such a height is often ellipsoidal, but receivers also give heights above sea level."""
_ABOVE_SEA = _words(
    "sea msl amsl asl ortho orto orthometric normal levelled leveled lev navd navd88 ngvd29 ahd"
)
_OF_THE_GROUND = _words("dem dtm terrain topo topography ground gnd radar laser srtm")
_FREE_AIR = re.compile(r"faa?(\d+s)?|freeair|fag\d*|libre|livre?|freiluft\w*")
_QUANTITIES = [
    (BOUGUER, "bouguer|bouger|isostatic|cba|sba|ba"),
    ("", "magnetic|mag|theoretical|wave"),
    ("sea_surface_slope", "sea slope|ssh slope|track slope"),
    ("sea_level_anomaly", "sla|ssha|sea anomaly|sea anomalies"),
    ("mean_dynamic_topography", "mdt|mean dynamic"),
    ("absolute_dynamic_topography", "adt|dynamic topography|sea surface geoid"),
    ("sea_surface_height", "ssh|sea surface height"),
    ("height_anomaly", "zeta|quasigeoid|quasi geoid|height anomaly"),
    ("gravity_disturbance", "faa ellipsoid|faa ellipsoidal"),
    ("gravity_anomaly", "faa"),
    ("geoid", "undulation|geoid|geoidal"),
    ("gravity_disturbance", "disturbance|disturbances"),
    ("gravity_anomaly", "anomaly|anomalies|anom"),
    ("potential_rr", "trr|tzz|vzz|gzz"),
    ("", "normal gravity|gradient"),
    ("gravity", "gravity|grav|gobs|g obs|g observed|gravedad|gravidade|schwere"),
]
"""The first whose words all occur in a label decides.

No name means that it is nothing which tilegeo reads.
"""
_STEMS = _SIGMA | _HEIGHT | _ELLIPSOIDAL | _BY_SATELLITE | _OF_THE_GROUND | _AXES["longitude"]
_STEMS |= _AXES["latitude"] | _words("dec grav obs ortho")
_STEM = "|".join(sorted((stem for stem in _STEMS if len(stem) > 2), key=len, reverse=True))
_JOINED = re.compile(f"({_STEM})({_STEM})({_STEM})?")
"""A word that is made of others, as DECLAT and WGSHGT are."""


def plain(label: str) -> str:
    """The label without its unit, case and spacing."""
    text = re.sub(r"[\s-]+", "_", BRACKETS.sub("", label).strip().lower()).rstrip(".:")
    return re.sub(r"_(deg|degrees?|dd|m|mgal)$", "", text)


@dataclass(frozen=True)
class Label:
    words: frozenset[str]
    """In lower case, without those of the unit."""
    unit: Unit | None
    unit_text: str
    symbol: str
    """The word "h" or "H", if it has one. Geodesists tell two heights apart by their case."""

    @property
    def is_sigma(self) -> bool:
        return bool(self.words & _SIGMA)

    @property
    def subject(self) -> frozenset[str]:
        """Of a sigma: the words that say whose it is."""
        return self.words - _SIGMA - _BESIDE_SIGMA

    @property
    def is_vertical(self) -> bool:
        return self.is_height or bool(self.words & _VERTICAL)

    @property
    def is_measurement(self) -> bool:
        return not self.words & _ABOUT_ANOTHER

    @property
    def axis(self) -> str | None:
        """Longitude, latitude, easting or northing."""
        found = [name for name, words in _AXES.items() if self.words & words]
        found = [name for name in found if name in ("longitude", "latitude")] or found
        return found[0] if len(found) == 1 else None

    @property
    def quantity(self) -> str | None:
        """The quantity that the label names, or None if it does not tell.

        It is that of a workflow, `BOUGUER`, or an empty string for any other.
        """
        words = self.words
        if {"free", "air"} <= words or any(map(_FREE_AIR.fullmatch, words)):
            words = words | {"faa"}
        is_height_above = words & {"above", "ground"} and words & _HEIGHT
        if is_height_above and not {"sea", "surface"} <= words and "geoid_height" not in words:
            return None  # a height above the geoid is no geoid height
        for quantity, choices in _QUANTITIES:
            if any(_words(choice) <= words for choice in choices.split("|")):
                return quantity
        return None

    @property
    def is_height(self) -> bool:
        height_words = self.words & (_HEIGHT | {"orthometric", "ellipsoidal"})
        return bool(height_words) and self.quantity is None

    @property
    def is_ellipsoidal(self) -> bool:
        return bool(self.words & _ELLIPSOIDAL)

    @property
    def is_above_sea(self) -> bool:
        says_so = bool(self.words & _ABOVE_SEA) or ("geoid" in self.words and self.is_height)
        return says_so and not self.is_ellipsoidal

    @property
    def may_be_ellipsoidal(self) -> bool:
        return self.is_ellipsoidal or (bool(self.words & _BY_SATELLITE) and not self.is_above_sea)

    @property
    def is_of_the_ground(self) -> bool:
        """Whether it names the ground's height.

        That serves only if there is no other: under an aircraft, it is not the observation's.
        """
        return bool(self.words & _OF_THE_GROUND)

    def counts_backwards(self, name: str) -> bool:
        """Whether the column `name` grows towards the west, the south or downwards."""
        backwards = {"longitude": "w west", "latitude": "s south", "height": "down depth"}
        forwards = {"longitude": "e east", "latitude": "n north", "height": "up"}
        if name not in backwards:
            return False
        # As in "longitude (west negative)".
        is_signed = bool(self.words & _words(f"{forwards[name]} negative neg"))
        return bool(self.words & _words(backwards[name])) and not is_signed


@lru_cache(maxsize=4096)
def read_label(text: str) -> Label:
    """Words are set apart by any sign, or by a capital as in StationHeight."""
    name = BRACKETS.sub(" ", text)
    unit_text = ""
    remarks = []
    for remark in BRACKETS.findall(text):
        if not unit_text and unit_named(remark):
            unit_text = remark.strip()
        else:
            remarks.append(remark)
    name = re.sub(r"(?<![a-z])(m|u|µ|milli|micro)Gal", r"\1gal", " ".join([name, *remarks]))
    name = re.sub(r"(?i)wgs[\s_-]*84", "wgs84", name)
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    if not unit_text:
        unit_text, words = _unit_among(words)
    symbol = next((word for word in words if word in ("h", "H")), "")
    lower = {part for word in words for part in _parts_of(word.lower())}
    if re.search(r"(?i)geoid[\s_]*height", name):
        lower.add("geoid_height")
    return Label(frozenset(lower), unit_named(unit_text), unit_text, symbol)


def _parts_of(word: str) -> Iterable[str]:
    joined = None if word in _STEMS else _JOINED.fullmatch(word)
    return filter(None, joined.groups()) if joined else [word]


def _unit_among(words: list[str]) -> tuple[str, list[str]]:
    """The longest run of words after the first that is a unit, and the other words."""
    for count in range(_LONGEST_UNIT, 0, -1):
        for start in range(len(words) - count, 0, -1):
            text = " ".join(words[start : start + count])
            may_be_unit = text.lower() not in _NO_UNIT_IN_A_NAME and not words[start].isdigit()
            if may_be_unit and unit_named(text):
                return text, words[:start] + words[start + count :]
    return "", words
