"""Sheets of Excel and OpenDocument workbooks, as the lines of a text table."""

import csv
import io
import zipfile
from collections.abc import Iterable
from typing import Any

from tilegeo.errors import InputError, listed
from tilegeo.formats.text import open_binary, whole
from tilegeo.formats.vocabulary import Vocabulary

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ROWS_ABOVE_TABLE = 50


def is_workbook(path: str, start: bytes) -> bool:
    if not start.startswith(b"PK\x03\x04"):
        return start.startswith(_OLD_EXCEL)
    with open_binary(path, several=True) as stream, zipfile.ZipFile(stream) as archive:
        return any(
            name.startswith("xl/workbook") or name == "content.xml" for name in archive.namelist()
        )


def sheet_lines(
    path: str, wanted: str | None, vocabulary: Vocabulary, notes: list[str]
) -> list[str]:
    """One line for each row.

    By default the sheet is the first with a header that names the coordinates.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with open_binary(path, several=True) as stream:
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(whole(path, stream)))
        names = workbook.sheet_names
        if wanted is not None and wanted not in names:
            raise InputError(f"{path}: no sheet {wanted!r}. It has: {listed(names)}.")
        sheets = {
            name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([wanted] if wanted else names)
        }
    except CalamineError as error:
        raise InputError(
            f"{path}: cannot be read as a workbook ({error}). Check that it is whole."
        ) from None
    filled = [name for name, rows in sheets.items() if rows] or list(sheets)
    headed = [name for name in filled if _has_header(sheets[name], vocabulary)]
    chosen = (headed or filled)[0]
    if others := [name for name in filled if name != chosen]:
        notes.append(
            f"{path}: the sheet {chosen!r} is read, and not {listed(others)}. "
            "Name another with `sheet`."
        )
    return [_line(row) for row in sheets[chosen]]


def _has_header(rows: list[list[Any]], vocabulary: Vocabulary) -> bool:
    return any(vocabulary.names_places([*map(str, row)]) for row in rows[:_ROWS_ABOVE_TABLE])


def _line(cells: Iterable[Any]) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=";", lineterminator="").writerow(map(_text, cells))
    return line.getvalue()


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return " ".join(str(cell).split())
