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
        every_line = enumerate(iter(lambda: stream.readline(1 << 28), ""), 1)
        lines = ((number, line) for number, line in every_line if is_content(line))
        header: list[float | None] = []
        for _, line in lines:
            header += [parse_number(word) for word in line.split(maxsplit=7)]
            if len(header) >= 6:
                break
        if len(header) != 6 or None in header:
            return None
        numbers = np.array(header, float)
        if not np.isfinite(numbers).all():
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
        rows = round(rows)
        columns = round(columns)
        check_size(path, (rows, columns))
        values = np.fromiter(islice(grid_values(path, lines), rows * columns), float)
    if values.size < rows * columns:
        raise InputError(
            f"{path}: a GRAVSOFT grid of {rows} by {columns} nodes, but only {values.size:,} "
            "values follow. If it is a table, name its columns with `columns`."
        )
    values[(values >= UNKNOWN) & (values < UNKNOWN + 1)] = np.nan
    return Lattice(
        np.linspace(west, east, columns),
        np.linspace(north, south, rows),
        values.reshape(rows, columns),
    )


def grid_values(path: str, lines: Iterator[tuple[int, str]]) -> Iterator[float]:
    for number, line in lines:
        for word in line.split():
            if (value := parse_number(word)) is None:
                raise InputError(f"{path}, line {number}: {word!r} is not a number. Mend the line.")
            yield value


def write_gravsoft(grid: Lattice, stream: IO[bytes]) -> None:
    east_step, north_step = grid.steps
    limits = (*grid.latitude[[0, -1]], *grid.longitude[[0, -1]], north_step, east_step)
    stream.write((" ".join(f"{value:.10f}" for value in limits) + "\n").encode())
    for row in np.nan_to_num(grid.values[::-1], nan=UNKNOWN):
        lines = (
            "".join(f" {value:11.5f}" for value in row[start : start + 8])
            for start in range(0, row.size, 8)
        )
        stream.write(("\n" + "\n".join(lines) + "\n").encode())
