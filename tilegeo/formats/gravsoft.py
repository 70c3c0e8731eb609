"""GRAVSOFT grids: `south north west east dlat dlon`, then rows from the north, wrapped freely."""

from collections.abc import Iterator
from itertools import islice
from typing import IO

import numpy as np

from tilegeo.errors import InputError
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.lines import is_content
from tilegeo.formats.text import open_text, parse_number

UNKNOWN = 9999.0


def read_gravsoft(path: str) -> Lattice | None:
    """The file's first grid, or None if it does not start as one."""
    with open_text(path) as stream:
        lines = (
            (number, line)
            for number, line in enumerate(iter(lambda: stream.readline(1 << 28), ""), 1)
            if is_content(line)
        )
        header: list[float | None] = []
        for _, line in lines:
            if len(header := header + [parse_number(word) for word in line.split(maxsplit=7)]) >= 6:
                break
        if (
            len(header) != 6
            or None in header
            or not np.isfinite(numbers := np.array(header, float)).all()
        ):
            return None
        south, north, west, east, north_step, east_step = numbers
        if not (
            south < north
            and west < east
            and 0 < north_step <= 1.001 * (north - south)
            and 0 < east_step <= 1.001 * (east - west)
        ):
            return None
        rows = (north - south) / north_step + 1
        columns = (east - west) / east_step + 1
        if max(abs(rows - round(rows)), abs(columns - round(columns))) > 0.2:
            return None
        if max(abs(south), abs(north)) > 100:
            raise InputError(f"{path}: a GRAVSOFT grid in UTM. Give one in longitude and latitude.")
        check_size(path, shape := (round(rows), round(columns)))
        values = np.fromiter(islice(grid_values(path, lines), shape[0] * shape[1]), float)
    if values.size < shape[0] * shape[1]:
        raise InputError(
            f"{path}: a GRAVSOFT grid of {shape[0]} by {shape[1]} nodes, but only {values.size:,} values follow. If it "
            "is a table, name its columns with `columns`."
        )
    values[(values >= UNKNOWN) & (values < UNKNOWN + 1)] = np.nan
    return Lattice(
        np.linspace(west, east, shape[1]),
        np.linspace(north, south, shape[0]),
        values.reshape(shape),
    )


def grid_values(path: str, lines: Iterator[tuple[int, str]]) -> Iterator[float]:
    for number, line in lines:
        for word in line.split():
            if (value := parse_number(word)) is None:
                raise InputError(f"{path}, line {number}: {word!r} is not a number. Mend the line.")
            yield value


def write_gravsoft(grid: Lattice, stream: IO[bytes]) -> None:
    limits = (*grid.latitude[[0, -1]], *grid.longitude[[0, -1]], *grid.steps[::-1])
    stream.write((" ".join(f"{value:.10f}" for value in limits) + "\n").encode())
    for row in np.nan_to_num(grid.values[::-1], nan=UNKNOWN):
        lines = (
            "".join(f" {value:11.5f}" for value in row[start : start + 8])
            for start in range(0, row.size, 8)
        )
        stream.write(("\n" + "\n".join(lines) + "\n").encode())
