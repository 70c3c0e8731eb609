"""Text tables with a header of their own: ICGEM, ISG, MGD77, Geosoft, ASEG, RADS, RTKLIB, NGS."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from tilegeo.errors import InputError
from tilegeo.formats.fingerprints import companions
from tilegeo.formats.text import Lines, open_text, parse_number

_LINE_MARK = re.compile(r"\s*(?:line|tie|trend|base|test|random)\s+(\S+)\s*$", re.IGNORECASE)
"""In Geosoft's XYZ files, such a row starts each survey line and names it."""
_MGD77_FIELDS = {
    "LAT": (27, 35, 1e-5),
    "LON": (35, 44, 1e-5),
    "GRA_OBS": (90, 97, 0.1),
    "FREEAIR": (103, 108, 0.1),
}
"""Where each starts and stops in a record, and its last digit in degrees or mGal."""
_MGD77_RECORD = re.compile(r"[35].{26}[-+ \d]{17}.{64}")
_ASEG_FIELD = re.compile(r"(?i);\s*([^:;\n]+?)\s*:\s*(\d*)[AIFEDLX](\d+)(?:\.\d+)?([^;\n]*)")
_NGS_MARK = re.compile(r"(.{30})([ \d]{11}[NS])([ \d]{12}[EW])([- \d]{7}).([- \d]{7})")
_GRAVIMETER = re.compile(r"(?im)^/\s*CG-\d\w? survey|\b(tiltx|tiltcorr|driftcorr)\b")


@dataclass(frozen=True)
class Dialect:
    labels: list[str]
    first_line: int
    separator: str | None = None
    as_rows: Callable[[Lines], Lines] = iter
    """Turns the lines from `first_line` on into plain rows, with a field for each label."""
    added: tuple[str, ...] = ()
    """The last labels, whose fields `as_rows` takes from the lines between the rows."""
    has_fixed_labels: bool = False
    """Whether the format prescribes them, so that the user's `columns` do not count."""
    about: dict[str, str] = field(default_factory=dict)


def dialect_of(path: str, head: Sequence[str], wants_anomalies: bool) -> Dialect | None:
    """The dialect of a file that starts with these lines, or None.

    Cruises have both observed gravity and anomalies, and give the latter if they may.
    """
    if _GRAVIMETER.search("".join(head)):
        raise InputError(
            f"{path}: these are a gravimeter's relative readings. Correct them for drift, tie them "
            "to a base station of known gravity, and give the stations' gravity."
        )
    if (cruise := _mgd77(path, head)) is not None:
        cruise.labels[:] = [
            "observed" if label == "GRA_OBS" and wants_anomalies else label
            for label in cruise.labels
        ]
        return cruise
    return (
        _aseg(path) or _rtklib(head) or _ngs(head) or _rads(head) or _icgem(head) or _geosoft(head)
    )


def _mgd77(path: str, head: Sequence[str]) -> Dialect | None:
    labels = [one.strip(' "\n') for one in "".join(head[:1]).upper().split("\t")]
    if {"LAT", "LON", "SURVEY_ID"} <= set(labels):
        labels = ["clock" if label == "TIME" else label for label in labels]
        header = dict(zip(*(line.split("\t") for line in _sidecar(path, "h77t")[:2]), strict=False))
        about = _reduced_by(header.get("G_FORMU_CO", ""), header.get("G_RFSYS_CO", ""))
        rows = partial(_padded, width=len(labels))
        return Dialect(labels, 2, "\t", rows, has_fixed_labels=True, about=about)
    first = next((number for number, line in enumerate(head, 1) if _MGD77_RECORD.match(line)), None)
    is_bare = (
        first == 1
        and all(len(line.rstrip("\n")) == 120 for line in head[:3])
        and "." not in head[0][9:]
    )
    if first is None or not (head[0][9:14] == "MGD77" or is_bare):
        return None
    about = next(filter(None, map(_of_mgd77_header, head[:first])), {})
    rows = partial(_mgd77_rows, path, about)
    return Dialect(
        ["SURVEY_ID", *_MGD77_FIELDS], first, "\t", rows, has_fixed_labels=True, about=about
    )


def _of_mgd77_header(line: str) -> dict[str, str]:
    return _reduced_by(line[5], line[23]) if line[78:].strip() == "14" else {}


def _reduced_by(formula: str, datum: str) -> dict[str, str]:
    """What MGD77's codes of the normal gravity and of the gravity datum declare."""
    lacking = ["1930"] * (formula.strip() == "2") + ["potsdam"] * (datum.strip() == "2")
    about = {"corrections": " ".join(lacking)} if lacking else {}
    return about | ({"ellipsoid": "GRS67"} if formula.strip() == "3" else {})


def _sidecar(path: str, ending: str) -> list[str]:
    """The lines of the file beside this one that has the `ending`, if there is one."""
    for name in companions(path):
        if name.lower().endswith(ending):
            with open_text(name) as stream:
                return stream.read().splitlines()
    return []


def _aseg(path: str) -> Dialect | None:
    """ASEG-GDF2 has fields of fixed width, which a file beside it defines."""
    records = [line for line in _sidecar(path, "dfn") if "RT=COMM" not in line.replace(" ", "")]
    labels, fields, start = [], [], 0
    for name, count, width, about in _ASEG_FIELD.findall("\n".join(records)):
        unit = re.search(r"(?i)units?\s*[=:]\s*([^,:]+)", about)
        null = re.search(r"(?i)null\s*=\s*([^,:]+)", about)
        for number in range(int(count or 1)):
            labels.append(
                name + f"_{number + 1}" * bool(count) + (f" ({unit[1].strip()})" if unit else "")
            )
            fields.append(
                (slice(start, start := start + int(width)), null and parse_number(null[1]))
            )

    def rows(lines: Lines) -> Lines:
        for number, line in lines:
            if line.strip() and not line.startswith("COMM"):
                # Some programs set the fields apart and ignore their widths.
                words = line.split()
                texts = (
                    words if len(words) == len(fields) else [line[at].strip() for at, _ in fields]
                )
                known = (
                    "NaN" if null is not None and parse_number(text) == null else text
                    for text, (_, null) in zip(texts, fields, strict=True)
                )
                yield number, "\t".join(known) + "\n"

    return Dialect(labels, 1, "\t", rows) if labels else None


def _rtklib(head: Sequence[str]) -> Dialect | None:
    """Its times take two fields, and a comment says from where its heights count."""
    for number, line in enumerate(head, 1):
        if line.startswith("%") and "latitude(deg)" in line and "sdu(m)" in line:
            kind = "orthometric" if "/geodetic" in "".join(head) else "ellipsoidal"
            line = line.replace("height(m)", f"{kind}_height(m)").replace("sdu(", "height_sigma(")
            labels = line[1:].replace(",", " ").split()[1:]

            def rows(lines: Lines) -> Lines:
                return ((number, line.replace(",", " ")) for number, line in lines)

            return Dialect(["date", "time", *labels], number + 1, None, rows, has_fixed_labels=True)
    return None


def _ngs(head: Sequence[str]) -> Dialect | None:
    """The "GPS on bench marks" of the US National Geodetic Survey, in fields of fixed width."""

    def rows(lines: Lines) -> Lines:
        for number, line in lines:
            if match := _NGS_MARK.match(line):
                name, *angles, gnss, levelled = match.groups()
                places = [
                    f"{one[:-10]}:{int(one[-10:-8])}:{int(one[-8:-1]) / 1e5:.5f}{one[-1]}"
                    for one in angles
                ]
                line = "\t".join([name, *places, gnss, levelled]) + "\n"
            yield number, line

    labels = ["name", "latitude", "longitude", "ellipsoidal_height (mm)", "orthometric_height (mm)"]
    is_ngs = head and _NGS_MARK.match(head[0])
    return Dialect(labels, 1, "\t", rows, has_fixed_labels=True) if is_ngs else None


def _padded(lines: Lines, width: int) -> Lines:
    """MGD77T's rows may end before their empty last fields."""
    for number, line in lines:
        yield number, line.rstrip("\n") + "\t" * (width - 1 - line.count("\t")) + "\n"


def _mgd77_rows(path: str, about: dict[str, str], lines: Lines) -> Lines:
    def field(text: str, last_digit: float) -> str:
        # Nines throughout mark a gap, but "   99" is a value.
        if re.fullmatch(r"[-+ ]?9+|[-+ ]*", text):
            return ""
        return f"{int(text) * last_digit:.5f}" if re.fullmatch(r" *[-+]?\d+", text) else text

    for number, line in lines:
        is_header = len(line.rstrip("\n")) == 80 and line[78:80].isdigit()  # of a further cruise
        if is_header and line[78:80] == "14" and _of_mgd77_header(line) != about:
            raise InputError(
                f"{path}, line {number}: this cruise has another gravity formula or datum than "
                "the first. Put it into a file of its own."
            )
        if line.strip() and not is_header:
            fields = [
                field(line[start:stop], digit) for start, stop, digit in _MGD77_FIELDS.values()
            ]
            yield number, "\t".join([line[1:9].strip(), *fields]) + "\n"


def _rads(head: Sequence[str]) -> Dialect | None:
    """Each pass has its own header, with lines such as "# Col  2    = latitude [degrees_north]"."""
    columns = dict(re.findall(r"(?m)^#\s*Col\s+(\d+)\s*=\s*(.*?)\s*$", "".join(head)))
    if not columns:
        return None
    labels = []
    for label in columns.values():
        _, bracket, unit = label.partition(" [")
        is_time = label.startswith("time") and bracket
        labels.append(f"time [{unit}" if is_time else label)
    return Dialect([*labels, "cycle", "track"], 1, None, _rads_rows, added=("cycle", "track"))


def _rads_rows(lines: Lines) -> Lines:
    current = {"cycle": "0", "pass": "0"}
    for number, line in lines:
        if match := re.match(r"(?i)#\s*(cycle|pass)\s*=\s*(\d+)", line):
            current[match[1].lower()] = str(int(match[2]))
        elif line.strip() and not line.lstrip().startswith("#"):
            yield number, f"{line.strip()} {current['cycle']} {current['pass']}\n"


def _icgem(head: Sequence[str]) -> Dialect | None:
    is_end = [line.lstrip().lower().startswith("end_of_head") for line in head]
    if not any(is_end):
        return None
    end = is_end.index(True) + 1
    header = [line.strip() for line in head[: end - 1]]
    text = "\n".join(header)
    if ordering := re.search(r"(?im)^data ordering\s*:\s*(lat, *lon|lon, *lat)", text):
        return Dialect([*ordering[1].replace(" ", "").split(","), "value"], end + 1)
    _, _, description = text.partition("description of columns")
    described = re.findall(r"(?m)^\d+ +([A-Za-z]\w*)[^\[\n]*(\[[^\]]*\])?", description)
    for line, below in zip(header, [*header[1:], ""], strict=True):
        names = line.split()
        if not described and names[:2] == ["longitude", "latitude"]:
            units = below.split() if len(below.split()) == len(names) else [""] * len(names)
            described = list(zip(names, units, strict=True))
    # A model's values hold at the height that was asked for, which is where tilegeo's model is
    # taken too.
    labels = [("height" if name == "h_over_ell" else name) + unit for name, unit in described]
    above = re.search(r"(?m)^height_over_ell\s+(\S+)", text)
    if labels and above and parse_number(above[1]):

        def rows(lines: Lines) -> Lines:
            return (
                (number, f"{line.strip()} {above[1]}\n") for number, line in lines if line.strip()
            )

        added = ("ellipsoidal_height",)
        return Dialect([*labels, *added], end + 1, None, rows, added, about={"height": above[1]})
    return Dialect(labels, end + 1) if labels else None


def _geosoft(head: Sequence[str]) -> Dialect | None:
    """The labels are in the last comment that has a word for each column."""
    comments = [line.strip().lstrip("/").split() for line in head if line.lstrip().startswith("/")]
    rows = [
        (number, line)
        for number, line in enumerate(head, 1)
        if line.strip() and line.lstrip()[0] != "/"
    ]
    if len(rows) < 2:
        return None
    first_number, first_row = rows[0]
    if not _LINE_MARK.match(first_row):
        return None
    width = next((len(line.split()) for _, line in rows if not _LINE_MARK.match(line)), 0)
    named = [
        words for words in comments if len(words) == width and re.search("[A-Za-z]", "".join(words))
    ]
    labels = named[-1] if named else [f"column {number + 1}" for number in range(width)]
    return Dialect([*labels, "track"], first_number, None, _geosoft_rows, added=("track",))


def _geosoft_rows(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    name = ""
    for number, line in lines:
        if mark := _LINE_MARK.match(line):
            name = mark[1]
        elif line.strip() and not line.lstrip().startswith(("/", "#")):
            yield number, f"{line.strip()} {name}\n"
