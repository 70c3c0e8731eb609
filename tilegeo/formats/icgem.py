"""ICGEM gravity field models (.gfc)."""

from collections.abc import Iterator
from os import PathLike, fspath
from pathlib import PurePosixPath

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.formats.text import open_text, parse_number

_HIGHEST_DEGREE = 10_800
_STATIC, _VARYING = ("gfc", "gfct"), ("trnd", "dot", "acos", "asin")
_TIDE_SYSTEMS = ("tide_free", "zero_tide", "mean_tide")


def read_icgem(path: str | PathLike[str], max_degree: int | None = None) -> HarmonicModel:
    """Read a model, plain or compressed, up to `max_degree`. Time-variable coefficients keep their reference value."""
    path = fspath(path)
    with open_text(path) as stream:
        lines = enumerate(stream, 1)
        header = _read_header(path, lines)
        gm = _header_number(path, header, "earth_gravity_constant", "gravity_constant")
        radius = _header_number(path, header, "radius")
        stated = int(_header_number(path, header, "max_degree"))
        last = stated if max_degree is None else max_degree
        if not 2 <= last <= min(stated, _HIGHEST_DEGREE):
            raise InputError(
                f"{path}: the model ends at degree {stated}. Set max_degree within 2 to {min(stated, _HIGHEST_DEGREE)}."
            )
        if not (3.9e14 < gm < 4.1e14 and 6.3e6 < radius < 6.4e6):
            raise InputError(
                f"{path}: GM {gm:g} and radius {radius:g} are not the Earth's in SI units. Mend the header."
            )
        if header.get("norm", "fully_normalized").lower() != "fully_normalized":
            raise InputError(f"{path}: the coefficients are {header['norm']}. Give a fully normalised model.")
        cosine, sine, variance = _read_records(path, lines, last, header.get("errors", "").lower() != "no")
    tide_system = header.get("tide_system", "").lower().replace("-", "_")
    return HarmonicModel(
        header.get("modelname", PurePosixPath(path).name),
        gm,
        radius,
        cosine,
        sine,
        variance if variance.any() else None,
        tide_system if tide_system in _TIDE_SYSTEMS else "unknown",
    )


def _read_header(path: str, lines: Iterator[tuple[int, str]]) -> dict[str, str]:
    header: dict[str, str] = {}
    for _, line in lines:
        words = line.split()
        if words and words[0].lower().startswith("end_of_head"):
            return header
        if len(words) > 1:  # the keywords follow the free text, so they win
            header[words[0].lower()] = words[1]
    raise InputError(f"{path}: no end_of_head line, so this is not an ICGEM model. Give a .gfc file with its header.")


def _header_number(path: str, header: dict[str, str], *keys: str) -> float:
    for key in keys:
        if (number := parse_number(header.get(key, ""))) is not None and np.isfinite(number):
            return number
    raise InputError(f"{path}: the header gives no number for {keys[0]}. Add it above end_of_head.")


def _read_records(
    path: str, lines: Iterator[tuple[int, str]], last: int, has_errors: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cosine, sine, variance = np.full((last + 1, last + 1), np.nan), np.zeros((last + 1, last + 1)), [0.0] * (last + 1)
    for number, line in lines:
        line = line.lower()
        words = line.split()
        if not words or words[0] in _VARYING or words[0].startswith("#"):
            continue
        try:
            n, m = int(words[1]), int(words[2])
            if n > last:
                continue
            with_errors = has_errors and len(words) >= 7
            values = [float(word.replace("d", "e")) for word in words[3 : 7 if with_errors else 5]]
            if words[0] not in _STATIC or not 0 <= m <= n or not abs(values[0]) + abs(values[1]) < 2:
                raise ValueError
        except (ValueError, IndexError):
            raise InputError(
                f"{path}, line {number}: expected a record `gfc degree order C S`. Mend the line."
            ) from None
        if cosine[n, m] == cosine[n, m]:
            raise InputError(
                f"{path}, line {number}: degree {n}, order {m} appears again. A model with several time intervals "
                "needs an epoch, which this version cannot apply; give a static model."
            )
        cosine[n, m], sine[n, m] = values[:2]
        if with_errors:
            variance[n] += values[2] ** 2 + values[3] ** 2
    _refuse_cut_short(path, np.isfinite(cosine))
    if np.isnan(cosine[0, 0]):
        cosine[0, 0] = 1.0
    return np.nan_to_num(cosine), sine, np.array(variance)


def _refuse_cut_short(path: str, present: np.ndarray) -> None:
    """A download that broke off lacks its last records, sorted by degree or by order."""
    absent = np.tril(~present)
    absent[:2] = False
    if absent.shape[0] > 2160:
        absent[2160:, 1:] = False  # models converted from ellipsoidal harmonics end at a lower order than degree
    if absent.any():
        n, m = np.argwhere(absent)[0]
        raise InputError(
            f"{path}: {absent.sum():,} coefficients are missing, first degree {n}, order {m}. If the file was cut "
            f"short, fetch it again; else set max_degree below {n}."
        )


def write_icgem(model: HarmonicModel, path: str | PathLike[str]) -> None:
    """Write a model; each degree's error power is shared evenly among its coefficients."""
    error_power = np.zeros(model.max_degree + 1) if model.error_power is None else model.error_power
    with open(path, "w", encoding="utf-8") as stream:  # noqa: PTH123
        stream.write(
            f"product_type gravity_field\nmodelname {model.name}\nearth_gravity_constant {model.gm:.12e}\n"
            f"radius {model.radius:.4f}\nmax_degree {model.max_degree}\nnorm fully_normalized\n"
            f"errors {'no' if model.error_power is None else 'formal'}\ntide_system {model.tide_system}\nend_of_head\n"
        )
        for n, m in zip(*np.tril_indices(model.max_degree + 1), strict=True):
            sigma = np.sqrt(error_power[n] / (2 * n + 1))
            stream.write(
                f"gfc {n} {m} {model.cosine[n, m]:.15e} {model.sine[n, m]:.15e} {sigma:.6e} {sigma * (m > 0):.6e}\n"
            )
