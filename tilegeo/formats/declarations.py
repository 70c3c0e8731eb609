"""What a file says of its values: ellipsoid, tide system, projection and the mark of a gap."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from tilegeo.field.conventions import ELLIPSOID_NAMES, shape_of
from tilegeo.formats.text import parse_number

CONVENTIONS = ("ellipsoid", "tide_system")
OF_RESULT = (*CONVENTIONS, "zero_degree", "w0", "model_type")
"""What an export must carry along, so that it can be compared with another grid."""
_KEYS = {
    "ellipsoid": r"(ref(erence)? ?)?ellipsoid( name)?|refsysname",
    "axis": r"ellipsoid (semi major )?axis|semi major ellipsoid axis",
    "tide_system": r"(permanent )?tid(e|al) ?system",
    "missing": r"gapvalue|no ?data( value)?|(fill|missing|dummy) ?values?",
    "crs": r"crs|srs|epsg( code)?",
    "units": r"(data )?units?",
    "zero_degree": "zero degree",
    "w0": "w0",
    "model_type": "model type",
}
_ELLIPSOIDS = {
    "GRS80": "grs(19)?80",
    "WGS84": "wgs(19)?84",
    "GRS67": "grs(19)?67",
    "TOPEX": "topex|^tp$|jason",
}
_TIDE_SYSTEMS = {"tide_free": "free|non", "zero_tide": "zero", "mean_tide": "mean"}
_SAME_AXIS = 0.01
"""In metres. Semi-major axes that differ by less are the same."""


def declared_by(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Those of `OF_RESULT`, missing, crs and units that the attributes give.

    The first two get tilegeo's names. An ellipsoid that is not known keeps the file's name for it.
    """
    found: dict[str, str] = {}
    for key, value in attributes.items():
        spelling = re.sub(r"[\s_-]+", " ", str(key).lower()).strip()
        text = str(value).strip()
        if text.strip("-") and text.lower() != "unknown":
            found |= {
                name: text for name, pattern in _KEYS.items() if re.fullmatch(pattern, spelling)
            }
    if (axis := parse_number(found.pop("axis", ""))) is not None:
        alike = [
            name
            for name in ("WGS84", *ELLIPSOID_NAMES)
            if abs(shape_of(name)[0] - axis) < _SAME_AXIS
        ]
        named = _named(found.get("ellipsoid", ""), _ELLIPSOIDS)
        if named not in alike:
            named = next(iter(alike), f"with an axis of {axis} m")
        found["ellipsoid"] = named
    elif "ellipsoid" in found:
        found["ellipsoid"] = _named(found["ellipsoid"], _ELLIPSOIDS) or found["ellipsoid"]
    if system := _named(found.pop("tide_system", ""), _TIDE_SYSTEMS):
        found["tide_system"] = system
    if found.get("crs", "").isdigit():
        found["crs"] = f"EPSG:{found['crs']}"
    return found


def declared_in(lines: Iterable[str]) -> dict[str, str]:
    """What the lines above a table declare, as in "# tide system: zero-tide"."""
    keys = "|".join(pattern.replace(" ", "[ _]") for pattern in _KEYS.values())
    entry = re.compile(
        rf"[\s#%!/\"]*(?P<key>{keys})(\s*[:=]\s*|\s{{2,}})(?P<value>.*?)[\s,;\"]*$", re.IGNORECASE
    )
    matches = filter(None, map(entry.match, lines))
    return declared_by({match["key"]: match["value"] for match in matches})


def _named(text: str, patterns: dict[str, str]) -> str:
    letters = re.sub(r"[\W_]", "", text.lower())
    return next((name for name, pattern in patterns.items() if re.search(pattern, letters)), "")
