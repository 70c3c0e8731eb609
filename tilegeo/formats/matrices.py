"""Square matrices, such as an error covariance: NumPy's .npy, or rows of numbers."""

import io

import numpy as np

from tilegeo.errors import InputError
from tilegeo.formats.lines import is_content
from tilegeo.formats.text import open_binary, open_text, parse_number
from tilegeo.numerics.arrays import Floats


def read_matrix(path: str) -> Floats:
    with open_binary(path) as stream:
        start = stream.read(6)
        content = start + stream.read() if start == b"\x93NUMPY" else None
    try:
        matrix = _from_text(path) if content is None else np.load(io.BytesIO(content)).astype(float)
    except InputError:
        raise
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a matrix of numbers ({error}). Save it again.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(
            f"{path}: expected a square matrix of finite numbers, but its shape is {matrix.shape}."
        )
    return matrix


def _from_text(path: str) -> Floats:
    rows: list[Floats] = []
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            if is_content(line):
                # Between semicolons, a comma is a decimal mark.
                comma = "." if ";" in line else " "
                spaced = line.replace(",", comma).replace(";", " ").replace('"', "")
                row = [parse_number(word) for word in spaced.split()]
                if None in row or (rows and len(row) != rows[0].size):
                    raise InputError(
                        f"{path}, line {number}: expected as many numbers as in the first row. "
                        "Mend it."
                    )
                rows.append(np.array(row))
    return np.array(rows)
