"""Files of degree variances: rows of degree and variance of T in m⁴/s⁴."""

import re

import numpy as np

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.formats.layout import is_content
from tilegeo.formats.text import open_text, parse_number

_HIGHEST_DEGREE = 200_000


def read_degree_variances(path: str) -> Spectrum:
    """Degrees that the file does not list get zero."""
    found: dict[int, float] = {}
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            fields = re.split(r"[;\s]+", line.replace('"', "").strip(" ;\t\n"))
            if len(fields) == 1 or fields[0].endswith(","):
                fields = "".join(fields).strip(",").split(",")
            values = [parse_number(field.replace(",", ".")) for field in fields]
            if not is_content(line) or (not found and values[0] is None):
                continue
            degree, variance = values if len(values) == 2 else (None, None)
            if degree is None or variance is None or not (0 <= degree <= _HIGHEST_DEGREE and degree.is_integer()):
                raise InputError(f"{path}, line {number}: expected a whole degree and a variance. Mend the line.")
            if not 0 <= variance < np.inf or int(degree) in found:
                raise InputError(f"{path}, line {number}: give each degree once, with a variance of zero or more.")
            found[int(degree)] = variance
    if not any(found.values()):
        raise InputError(f"{path}: no variance above zero. Give rows of degree and variance of T in m⁴/s⁴.")
    variances = np.zeros(max(found) + 1)
    variances[list(found)] = list(found.values())
    return Spectrum(variances)
