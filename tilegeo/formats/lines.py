"""The lines of a text table, and their fields."""

import csv
import re
from collections.abc import Iterator
from itertools import count, islice
from typing import IO

from tilegeo.errors import InputError
from tilegeo.formats.numbers import SPREADSHEET_ERROR
from tilegeo.formats.text import Lines

COMMENT_MARKS = ("#", "%", "!", "//")
_LONGEST_LINE = 100_000
_CHARACTERS_AT_ONCE = 1 << 20
_MOST_LINES_IN_A_FIELD = 100
_QUOTED_FIELD = re.compile(r'(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*"(?!")')
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t|]) *"')


def physical_lines(path: str, stream: IO[str]) -> Iterator[list[str]]:
    """The stream's lines in batches. No more than one overlong line's start is ever held."""
    done = 0
    while text := stream.read(_CHARACTERS_AT_ONCE):
        lines = (text + stream.readline(_LONGEST_LINE)).removesuffix("\n").split("\n")
        if max(map(len, lines)) >= _LONGEST_LINE:
            number = next(
                number for number, line in enumerate(lines, done + 1) if len(line) >= _LONGEST_LINE
            )
            raise InputError(
                f"{path}, line {number}: over {_LONGEST_LINE:,} characters. "
                "Put each point on its own line."
            )
        done += len(lines)
        yield lines


def numbered(batches: Iterator[list[str]], start: int = 1) -> Lines:
    numbers = count(start)
    for batch in batches:
        for line in batch:
            yield next(numbers), line + "\n"


def runs_on(line: str) -> bool:
    """Whether a field in quotation marks is still open at the line's end."""
    return (
        '"' in line
        and is_content(line)
        and bool(_OPENING_QUOTE.search(_QUOTED_FIELD.sub("", line)))
    )


def records(path: str, lines: Lines) -> Lines:
    """A field in quotation marks may run over several lines, which become one."""
    for number, line in lines:
        following = islice(lines, _MOST_LINES_IN_A_FIELD)
        while runs_on(line):
            if (further := next(following, None)) is None:
                raise InputError(
                    f"{path}, line {number}: a quotation mark is not closed. Mend the line."
                )
            _, rest = further
            line = f"{line.rstrip()} {rest}"
        yield number, line


def split(line: str, separator: str | None) -> list[str]:
    is_quoted = '"' in line
    if separator is None:
        if is_quoted:
            return next(csv.reader([" ".join(line.split())], delimiter=" "))
        return line.split()
    if is_quoted:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(separator)
    return [field.strip() for field in fields]


def is_blank(line: str) -> bool:
    """Whether the line is empty, or an empty row of a spreadsheet."""
    return not line.strip(' \t\n\r,;|"\x1a\xa0')


def is_content(line: str) -> bool:
    """Whether the line is neither blank nor a comment."""
    is_comment = line.lstrip().startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.match(line)
    return not is_blank(line) and not is_comment
