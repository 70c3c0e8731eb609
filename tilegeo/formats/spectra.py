"""Files of degree variances: rows of degree and variance of T in m⁴/s⁴."""

import numpy as np
import pandas as pd

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.formats.layout import MissingHeader
from tilegeo.formats.reader import Hints
from tilegeo.formats.tables import TableReader
from tilegeo.formats.vocabulary import Vocabulary

_HIGHEST_DEGREE = 200_000
_COLUMNS = Vocabulary(
    {"degree": ("n", "l"), "variance": ("degree_variance", "value")}, ("degree", "variance")
)


def read_degree_variances(path: str) -> Spectrum:
    """Read a spectrum. Degrees that the file does not list get zero."""
    try:
        reader = TableReader(path, _COLUMNS, Hints())
    except MissingHeader:
        reader = TableReader(path, _COLUMNS, Hints(["degree", "variance"]))
    table = pd.concat(reader)
    degree = table["degree"]
    is_bad = ~degree.between(0, _HIGHEST_DEGREE) | (degree % 1 != 0) | degree.duplicated()
    reader.refuse(table, "degree", is_bad, "is not a whole degree, or comes again. Mend the line.")
    is_bad = ~(table["variance"] >= 0)
    reader.refuse(table, "variance", is_bad, "is not zero or more. Mend the line.")
    if not table["variance"].any():
        raise InputError(f"{path}: no variance above zero. Give rows of degree and variance.")
    return Spectrum(np.bincount(degree.astype(int), table["variance"]).astype(float))
