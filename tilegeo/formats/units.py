"""Units as files spell them, and their size in the units that tilegeo works in."""

import math
import re
from typing import NamedTuple

from tilegeo.field.quantities import ARC_SECOND

METRE = "m"
MILLIGAL = "mGal"
ANGLE = "arc_second"
EOTVOS = "1e-9 s-2"
SPEED = "m s-1"
POTENTIAL = "m2 s-2"
DEGREE = 3600.0
"""In arc seconds."""
FOOT = 0.3048


class Unit(NamedTuple):
    base: str
    """The unit of the quantities of this kind, as `Quantity.unit` spells it."""
    size: float


_PREFIXES = {"": 1.0, "k": 1e3, "d": 0.1, "c": 0.01, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_UNITS = {
    **{f"{prefix}m": Unit(METRE, _PREFIXES[prefix]) for prefix in ("", "k", "d", "c", "m")},
    **{f"{prefix}ms2": Unit(MILLIGAL, 1e5 * size) for prefix, size in _PREFIXES.items()},
    **{f"{prefix}gal": Unit(MILLIGAL, 1e3 * _PREFIXES[prefix]) for prefix in ("", "m", "u")},
    **{f"{prefix}ms": Unit(SPEED, _PREFIXES[prefix]) for prefix in ("", "c", "m")},
    **{f"{prefix}rad": Unit(ANGLE, _PREFIXES[prefix] / ARC_SECOND) for prefix in ("", "m", "u")},
    "ft": Unit(METRE, FOOT),
    "usft": Unit(METRE, 1200 / 3937),
    "fathom": Unit(METRE, 6 * FOOT),
    "gu": Unit(MILLIGAL, 0.1),
    "deg": Unit(ANGLE, DEGREE),
    "gon": Unit(ANGLE, 0.9 * DEGREE),
    "arcmin": Unit(ANGLE, 60.0),
    "arcs": Unit(ANGLE, 1.0),
    "e": Unit(EOTVOS, 1.0),
    "me": Unit(EOTVOS, 1e-3),
    "s2": Unit(EOTVOS, 1e9),
    "knot": Unit(SPEED, 1852 / 3600),
    "m2s2": Unit(POTENTIAL, 1.0),
}
_SPELLINGS = {
    r"[µμ]|micro": "u",
    "milli": "m",
    "centi": "c",
    "deci(?=m)": "d",
    "kilo": "k",
    "nano": "n",
    r"met(er|re)s?|\bmasl\b": "m",
    "feet|foot": "ft",
    r"survey|international|decimal|\bper\b": "",
    r"sec(ond)?s?": "s",
    "minutes?": "min",
    r"degrees?|°|^dd$": "deg",
    "radians?": "rad",
    r"grads?$|gons$": "gon",
    r"e[oö]e?tv[oö]e?s|^eo$": "e",
    r"gravity.?units?": "gu",
    r"(?<=gal)s|(?<=knot)s|(?<=fathom)s": "",
    "squared|²": "2",
    '^["″]$': "arcs",
    r"(?<=s)[-⁻^* ]+[1¹]$|^1/": "",
    r"[\s_./*^⁻·()-]": "",
    "^ftus$": "usft",
    "ss$": "s2",
}
_FACTOR = re.compile(
    r"\s*(?:10\s*(?:\^|\*\*)?\s*(-\d+)|(\d*\.?\d+(?:e[-+]?\d+)?)(?!/))[\s*x]*(?=\D)"
)


def unit_named(text: str) -> Unit | None:
    """The unit that is spelt such as "ft", "µm/s²", "m s-2", "0.1 mGal" or "10^-5 m/s2".

    The result is None if it is no unit that is known here.
    """
    text = text.strip().lower()
    factor = 1.0
    if match := _FACTOR.match(text):
        text = text[match.end() :]
        factor = 10.0 ** int(match[1]) if match[1] else float(match[2])
    for spelling, short in _SPELLINGS.items():
        text = re.sub(spelling, short, text)
    unit = _UNITS.get(text)
    if unit is None or not factor:
        return None
    size = factor * unit.size
    return Unit(unit.base, 1.0 if math.isclose(size, 1.0) else size)
