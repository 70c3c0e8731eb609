"""ICGEM gravity field models (.gfc)."""

import io
import math
import re
from collections.abc import Iterator
from datetime import date
from itertools import chain, islice
from os import PathLike, fspath
from pathlib import Path, PurePosixPath

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.formats.lines import is_content
from tilegeo.formats.model_cache import cached_model
from tilegeo.formats.text import open_text, parse_number
from tilegeo.numerics.arrays import Floats

USUAL_GM = 3.986004415e14
USUAL_RADIUS = 6_378_136.3
_CONSTANTS = [
    *(("gravity_constant", USUAL_GM, to_si) for to_si in (1.0, 1e9)),
    *(("radius", USUAL_RADIUS, to_si) for to_si in (1.0, 1e3)),
]
_HIGHEST_DEGREE = 10_800
_LINES_AT_ONCE = 20_000
_BARE_RECORD = re.compile(
    r"\s*(\d+)[\s,]+\d+([\s,]+[-+]?[\d.]+([de][-+]?\d+)?){2,6}\s*$", re.IGNORECASE
)
_STATIC = ("gfc", "gfct")
_VARYING = ("trnd", "dot", "acos", "asin")
_TIDE_SYSTEMS = ("tide_free", "zero_tide", "mean_tide")


def read_icgem(
    path: str | PathLike[str], max_degree: int | None = None, *, epoch: date | float | None = None
) -> HarmonicModel:
    """Read a model, plain or compressed, up to `max_degree`.

    Time-variable coefficients are taken at `epoch`, a date or a decimal year; without it they keep
    their reference value. A file of bare rows `n m C S [sigmas]` gets `USUAL_GM` and
    `USUAL_RADIUS`, which the model's `notes` say. A large model is kept in ~/.cache/tilegeo, or in
    the folder that TILEGEO_CACHE names; if that is empty, nowhere.
    """
    name = fspath(path)
    return cached_model(name, (max_degree, epoch), lambda: _parsed(name, max_degree, epoch))


def _parsed(path: str, max_degree: int | None, epoch: date | float | None) -> HarmonicModel:
    notes = []
    with open_text(path) as stream:
        lines: Iterator[tuple[int, str]] = enumerate(stream, 1)
        header, first = _read_header(path, lines)
        if first is not None and not _BARE_RECORD.match(first[1]):
            lines = chain([first], lines)
        elif first is not None:
            if "radius" not in header or "gravity_constant" not in header:
                notes.append(
                    f"{path}: no header, "
                    f"so GM {USUAL_GM:.10g} m³/s² and radius {USUAL_RADIUS} m are assumed."
                )
            header = _assumed_header(path) | header
            lines = (
                (number, "gfc " + line.replace(",", " ") if is_content(line) else "")
                for number, line in chain([first], lines)
            )
        gm = _header_number(path, header, "earth_gravity_constant", "gravity_constant")
        radius = _header_number(path, header, "radius")
        stated = int(_header_number(path, header, "max_degree"))
        last = stated if max_degree is None else max_degree
        if not 2 <= last <= min(stated, _HIGHEST_DEGREE):
            raise InputError(
                f"{path}: the model ends at degree {stated}. "
                f"Set max_degree within 2 to {min(stated, _HIGHEST_DEGREE)}."
            )
        if not (3.9e14 < gm < 4.1e14 and 6.3e6 < radius < 6.4e6):
            raise InputError(
                f"{path}: GM {gm:g} and radius {radius:g} are not the Earth's in SI units. "
                "Mend the header."
            )
        if header.get("norm", "fully_normalized").lower() != "fully_normalized":
            raise InputError(
                f"{path}: the coefficients are {header['norm']}. Give a fully normalised model."
            )
        errors = header.get("errors", "")
        has_errors = errors.lower() != "no"
        sigmas = 2 if has_errors else 0
        if "_and_" in errors:  # both calibrated and formal ones
            sigmas = 4
        has_intervals = header.get("format", "").lower() == "icgem2.0"
        changes = _Changes(path, epoch, sigmas, has_intervals)
        cosine, sine, variance = _read_records(path, lines, last, has_errors, changes)
    if changes.found and epoch is None:
        notes.append(
            f"{path}: the model varies in time, and is taken at its reference epoch. "
            "See reference.epoch."
        )
    tide_system = header.get("tide_system", "").lower().replace("-", "_")
    return HarmonicModel(
        header.get("modelname", PurePosixPath(path).name),
        gm,
        radius,
        cosine,
        sine,
        variance if variance.any() else None,
        tide_system if tide_system in _TIDE_SYSTEMS else "unknown",
        tuple(notes),
    )


def is_model(path: str) -> bool:
    """Whether the file starts as a harmonic model does."""
    try:
        with open_text(path) as stream:
            head = [stream.readline(10_000) for _ in range(500)]
    except InputError:
        return False
    if any(line.split()[:1] in (["gfc"], ["gfct"]) for line in head):
        return True
    bare = [line.replace(",", " ").split() for line in head if _BARE_RECORD.match(line)]
    sines = [parse_number(words[3]) or 0 for words in bare]
    return len(bare) > 5 and all(abs(sine) < 1e-4 for sine in sines)


def _read_header(
    path: str, lines: Iterator[tuple[int, str]]
) -> tuple[dict[str, str], tuple[int, str] | None]:
    """The keywords, and the first record if no end_of_head precedes it.

    Above bare rows, GM and the radius are told by their size, in metres or in kilometres.
    """
    header: dict[str, str] = {}
    constants: dict[str, str] = {}
    for number, line in lines:
        words = line.split()
        if words and words[0].lower().startswith("end_of_head"):
            return header, None
        if words[:1] == ["gfc"] and _BARE_RECORD.match(line.replace("gfc", "", 1)):
            return header, (number, line)
        if (
            _BARE_RECORD.match(line)
            and int(words[0].strip(",").split(",")[0]) <= _HIGHEST_DEGREE
            and number < 20
        ):
            return constants, (number, line)
        for value in filter(None, map(parse_number, re.split(r"[\s,;=:]+", line))):
            constants |= {
                key: str(value * to_si)
                for key, usual, to_si in _CONSTANTS
                if abs(value * to_si / usual - 1) < 1e-4
            }
        if len(words) > 1:  # the keywords follow the free text, so they win
            header[words[0].lower()] = words[1]
    raise InputError(
        f"{path}: neither an end_of_head line nor rows `n m C S`, so this is no model. "
        "Give a .gfc file."
    )


def _assumed_header(path: str) -> dict[str, str]:
    with open_text(path) as stream:
        last = max(int(match[1]) for match in map(_BARE_RECORD.match, stream) if match)
    return {"gravity_constant": str(USUAL_GM), "radius": str(USUAL_RADIUS), "max_degree": str(last)}


def _year(moment: date | float) -> float:
    """Years of 365.25 days, in which trends and periods are given."""
    if not isinstance(moment, date):
        return moment
    days = moment.toordinal() - date(2000, 1, 1).toordinal()
    return 2000 + days / 365.25


class _Changes:
    """What the time-variable records add at an epoch."""

    def __init__(
        self, path: str, epoch: date | float | None, sigmas: int, has_intervals: bool
    ) -> None:
        self._path = path
        self._epoch = None if epoch is None else _year(epoch)
        self._first = 5 + sigmas
        self._has_intervals = has_intervals
        self._reference: dict[tuple[str, str], float] = {}
        self.found = False

    def factor(self, words: list[str]) -> float | None:
        """The factor on the record's C and S, or None if the record does not apply."""
        self.found = True
        key, degree, order = words[:3]
        times = words[self._first :]
        if self._epoch is None:
            if self._has_intervals:
                raise InputError(
                    f"{self._path}: the model has intervals of time. Give an epoch, such as 2010.5."
                )
            return 1.0 if key == "gfct" else None
        if self._has_intervals and not self._stamp(times[0]) <= self._epoch < self._stamp(times[1]):
            return None
        if self._has_intervals or key == "gfct":
            self._reference[degree, order] = self._stamp(times[0])
        elapsed = self._epoch - self._reference[degree, order]
        if key in ("acos", "asin"):
            wave = np.cos if key == "acos" else np.sin
            period = float(times[-1])
            return float(wave(2 * np.pi * elapsed / period))
        return 1.0 if key == "gfct" else elapsed

    @staticmethod
    def _stamp(text: str) -> float:
        """The decimal year of a time that is written as yyyymmdd.hhmm."""
        day, _, clock = text.partition(".")
        clock = clock.ljust(4, "0")
        hours = int(clock[:2]) + int(clock[2:4]) / 60
        month = date(int(day[:4]), int(day[4:6]), 1)
        days = int(day[6:]) - 1 + hours / 24
        return _year(month) + days / 365.25


def _header_number(path: str, header: dict[str, str], *keys: str) -> float:
    for key in keys:
        if (number := parse_number(header.get(key, ""))) is not None and np.isfinite(number):
            return number
    raise InputError(f"{path}: the header gives no number for {keys[0]}. Add it above end_of_head.")


def _read_records(
    path: str, lines: Iterator[tuple[int, str]], last: int, has_errors: bool, changes: _Changes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cosine = np.full((last + 1, last + 1), np.nan)
    sine = np.zeros((last + 1, last + 1))
    variance = np.zeros(last + 1)
    added = []
    batches = iter(lambda: list(islice(lines, _LINES_AT_ONCE)), [])
    unusual = (
        batch for batch in batches if not _added_at_once(batch, has_errors, cosine, sine, variance)
    )
    for number, line in chain.from_iterable(unusual):
        line = line.lower()
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        try:
            key = words[0]
            n = int(words[1])
            m = int(words[2])
            if n > last:
                continue
            with_errors = has_errors and len(words) >= 7
            numbers = words[3:7] if with_errors else words[3:5]
            c, s, *sigmas = (float(word.replace("d", "e")) for word in numbers)
            if key not in _STATIC + _VARYING or not 0 <= m <= n or not abs(c) + abs(s) < 2:
                raise ValueError
            factor = 1.0 if key == "gfc" else changes.factor(words)
            if factor is None:
                continue
        except InputError:
            raise
        except (ValueError, LookupError):
            raise InputError(
                f"{path}, line {number}: expected a record `gfc degree order C S`. Mend the line."
            ) from None
        if key in _VARYING:
            added.append((n, m, factor * c, factor * s))
            continue
        if not math.isnan(cosine[n, m]):
            raise InputError(
                f"{path}, line {number}: degree {n}, order {m} appears again. "
                "Keep one of the records."
            )
        cosine[n, m] = c
        sine[n, m] = s
        if with_errors:
            cosine_sigma, sine_sigma = sigmas
            variance[n] += cosine_sigma**2 + sine_sigma**2
    if changes.found and np.isnan(cosine[2, 0]):
        raise InputError(
            f"{path}: the epoch lies outside the model's intervals of time. Choose one within them."
        )
    _refuse_cut_short(path, np.isfinite(cosine))
    for n, m, more_cosine, more_sine in added:
        cosine[n, m] += more_cosine
        sine[n, m] += more_sine
    if np.isnan(cosine[0, 0]):
        cosine[0, 0] = 1.0
    return np.nan_to_num(cosine), sine, variance


def _added_at_once(
    batch: list[tuple[int, str]], has_errors: bool, cosine: Floats, sine: Floats, variance: Floats
) -> bool:
    """Add a batch of sound, static records.

    If it holds anything else, change nothing: it is then read line by line.
    """
    text = "".join(line for _, line in batch).lower()
    if ("\n" + text).count("\ngfc ") != len(batch):
        return False
    try:
        records = np.loadtxt(
            io.StringIO(text.replace("d", "e")), usecols=range(1, 7 if has_errors else 5), ndmin=2
        )
    except ValueError:
        return False
    records = records[~(records[:, 0] >= len(variance))]
    degree, order = records[:, :2].T
    is_sound = (
        (order >= 0)
        & (order <= degree)
        & (degree % 1 == 0)
        & (order % 1 == 0)
        & (np.abs(records[:, 2:4]).sum(axis=1) < 2)
    )
    if not is_sound.all():
        return False
    n = degree.astype(int)
    m = order.astype(int)
    if np.isfinite(cosine[n, m]).any() or (np.diff(np.sort(n * len(variance) + m)) == 0).any():
        return False
    cosine[n, m], sine[n, m] = records[:, 2:4].T
    variance += np.bincount(n, (records[:, 4:] ** 2).sum(axis=1), len(variance))
    return True


def _refuse_cut_short(path: str, present: np.ndarray) -> None:
    """A download that broke off lacks its last records, sorted by degree or by order."""
    absent = np.tril(~present)
    absent[:2] = False
    if absent.shape[0] > 2160:
        # Models converted from ellipsoidal harmonics end at a lower order than degree.
        absent[2160:, 1:] = False
    if absent.any():
        n, m = np.argwhere(absent)[0]
        raise InputError(
            f"{path}: {absent.sum():,} coefficients are missing, first degree {n}, order {m}. "
            f"If the file was cut short, fetch it again; else set max_degree below {n}."
        )


def write_icgem(model: HarmonicModel, path: str | PathLike[str]) -> None:
    """Write a model; each degree's error power is shared evenly among its coefficients."""
    error_power = np.zeros(model.max_degree + 1) if model.error_power is None else model.error_power
    errors = "no" if model.error_power is None else "formal"
    with Path(path).open("w", encoding="utf-8") as stream:
        stream.write(
            "product_type gravity_field\n"
            f"modelname {model.name}\n"
            f"earth_gravity_constant {model.gm:.12e}\n"
            f"radius {model.radius:.4f}\n"
            f"max_degree {model.max_degree}\n"
            "norm fully_normalized\n"
            f"errors {errors}\n"
            f"tide_system {model.tide_system}\n"
            "end_of_head\n"
        )
        for n, m in zip(*np.tril_indices(model.max_degree + 1), strict=True):
            sigma = np.sqrt(error_power[n] / (2 * n + 1))
            sine_sigma = sigma if m > 0 else 0.0
            coefficients = f"{model.cosine[n, m]:.15e} {model.sine[n, m]:.15e}"
            stream.write(f"gfc {n} {m} {coefficients} {sigma:.6e} {sine_sigma:.6e}\n")
