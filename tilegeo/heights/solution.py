"""Orthometric heights for GNSS points, by any of four schemes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import unit_vectors
from tilegeo.findings import Finding, routine
from tilegeo.formats.benchmarks import DATUM, HEIGHTS, is_normal_height
from tilegeo.formats.vocabulary import Columns
from tilegeo.heights.checking import against_geoid
from tilegeo.heights.correctors import Plane
from tilegeo.heights.datums import Datums
from tilegeo.heights.equations import kinds_in
from tilegeo.heights.geoids import Geoid, GeoidLike, Tides
from tilegeo.heights.hybrid import Hybrid
from tilegeo.heights.integrated import integrated_heights
from tilegeo.heights.marks import (
    ANOMALIES,
    OBSERVATIONS,
    Estimate,
    TableLike,
    loaded,
    place_of,
    refuse,
    sigmas_of,
    stations_with,
)
from tilegeo.heights.matrices import HeightErrors, MatrixLike
from tilegeo.heights.polynomial import Polynomial
from tilegeo.heights.result import FittedGeoid, Heights, geoid_at
from tilegeo.heights.spectral import Spectral
from tilegeo.heights.surfaces import KINDS, Differences, Surface
from tilegeo.numerics.arrays import Flags, Floats

METHODS = ("hybrid", "integrated", "polynomial", "spectral")
_LARGEST_GEOID = 200.0
"""In metres; no h − H on Earth comes near it."""
_MOST_BENCHMARKS = 15_000
"""Their covariance matrix is dense, and takes two gigabytes."""
_FEWEST_FOR_A_PLANE = 8
"""On fewer benchmarks, a plane's three parameters would follow their errors."""


def orthometric_heights(
    benchmarks: TableLike,
    points: TableLike | None = None,
    *,
    geoid: GeoidLike = None,
    method: str = "hybrid",
    corrector: str | None = None,
    order: int | None = None,
    smoothing: bool = True,
    observations: TableLike | None = None,
    gravity: TableLike | None = None,
    covariance: str | None = None,
    columns: Columns | None = None,
    kind: str | None = None,
    datum: str | None = None,
    gnss_tide: str | None = None,
    levelling_tide: str | None = None,
    check: bool = True,
    error_covariances: Mapping[str, MatrixLike] | None = None,
) -> Heights:
    """Orthometric heights at GNSS points, from levelled benchmarks. Tables are files or DataFrames.

    `benchmarks` have longitude, latitude, ellipsoidal_height and orthometric_height, and `points`
    the first three; both may have a name and each height's `_sigma`. `geoid` is a store, a grid or
    a global model. Without `points`, the result serves for its grid. `columns` names those of the
    benchmarks, or maps names to labels in either table.

    `kind` says whether the levelled heights are "orthometric", "normal" or "helmert", which chooses
    the surface that is taken from a store or a model. A model is evaluated at each station's own
    height, as a point of the ground. `gnss_tide` and `levelling_tide` name the heights' tide
    systems. With a column height_datum, "hybrid" estimates an offset for each datum; `datum` names
    that of the grid, and of the points that name none. If h − H contradicts the geoid and a usual
    slip explains that, it is refused; without `check`, there is only a warning.

    - "hybrid" and "integrated" take `error_covariances`: a matrix in m², or its file, for any of
      "ellipsoidal_height", "orthometric_height" and "geoid". Its rows are the benchmarks', and may
      go on with the points'.
    - "hybrid" and "spectral" take a `corrector`: "bias", "plane", "four" or "five".
    - "polynomial" takes an `order`, else cross-validation chooses it; without `smoothing` all
      benchmarks weigh alike.
    - "integrated" takes more `observations` (kind, from, to, value or x, y, z, and sigma), a table
      of `gravity` anomalies, and a planar `covariance`: "exponential", "reilly", "moritz" or
      "poisson".
    """
    if method not in METHODS:
        raise InputError(f"{method!r} is not a method. Use one of: {', '.join(METHODS)}.")
    has_options = {
        "integrated": any(option is not None for option in (observations, gravity, covariance)),
        "polynomial": order is not None or not smoothing,
        "hybrid": datum is not None,
    }
    for owner, is_given in has_options.items():
        if is_given and owner != method:
            raise InputError(
                f'Some of these options are for the method "{owner}", not "{method}". '
                "Leave them out."
            )
    if corrector is not None and method in ("integrated", "polynomial"):
        raise InputError(f'The method "{method}" has no corrector. Leave it out.')
    if error_covariances and method not in ("hybrid", "integrated"):
        raise InputError(
            f'The method "{method}" takes no covariance matrices. Use "hybrid", or give sigmas.'
        )

    notes: list[str] = []
    others = None
    if observations is not None:
        others = loaded(observations, OBSERVATIONS, "observations", notes)
    # Potential differences give normal heights with no further assumption.
    has_potentials = others is not None and kinds_in(others).eq("potential_difference").any()
    usual_kind = "normal" if has_potentials else "orthometric"
    needed = ["orthometric_height"] if observations is not None else HEIGHTS
    known = loaded(benchmarks, stations_with(*needed), "benchmarks", notes, columns)
    is_labelled = is_normal_height(known.attrs["labels"]["orthometric_height"])
    start = Geoid(geoid, kind, Tides(gnss_tide, levelling_tide), usual_kind, is_normal=is_labelled)
    notes += start.notes
    known, wanted, is_used, doubts = _checked_tables(
        known,
        points,
        columns if isinstance(columns, Mapping) else None,
        start,
        notes,
        is_network=observations is not None,
        check=check,
    )
    errors = HeightErrors.read(error_covariances, is_used, len(wanted))
    known, wanted = errors.in_tables(known, wanted)
    has_observed_geoid = start.grid is not None if method == "integrated" else start.is_given
    if "geoid" in errors.shared and not has_observed_geoid:
        raise InputError(
            "There is a covariance matrix for the geoid, but no geoid grid. "
            "Give one, or leave it out."
        )
    plane = Plane.among(unit_vectors(*place_of(known)))
    datums = Datums.among(known, datum)
    if datums.others and method != "hybrid":
        notes.append(
            f'The method "{method}" takes all height datums for one. '
            'Use "hybrid" for an offset in each.'
        )
        datums = Datums()
    if method == "integrated":
        anomalies = None if gravity is None else loaded(gravity, ANOMALIES, "gravity", notes)
        fitted = None
        estimate = integrated_heights(
            known, wanted, start, others, anomalies, covariance, errors, notes
        )
    else:
        differences = _differences(known, start, datums, errors)
        surface = _surface(method, differences, plane, start, corrector, order, smoothing, notes)
        conventions = start.conventions | {"height_kind": start.kind}
        if datums.main:
            conventions[DATUM] = datums.main
        fitted = FittedGeoid(surface, start, conventions)
        has_matrix = len(errors.shared.get("ellipsoidal_height", ())) > len(known)
        estimate = _from_surface(fitted, datums, known, wanted, has_matrix)
        estimate.adjusted["misfit"] = differences.observations.value

    left_out = estimate.left_out
    checked = known.assign(
        residual=left_out.residual,
        sigma=left_out.sigma,
        suspect=left_out.is_outlier,
        **estimate.adjusted,
    )
    if left_out.is_outlier.any():
        names = checked["name"] if "name" in checked else "line " + checked.index.astype(str)
        suspects = names[left_out.is_outlier]
        first_names = ", ".join(map(str, suspects[:10]))
        notes.append(f"{len(suspects)} suspect benchmark(s), still used: {first_names}.")
    outside = plane.is_outside(unit_vectors(*place_of(wanted)))
    if outside.any():
        notes.append(
            f"{outside.sum():,} point(s) lie beyond the benchmarks, "
            "and are flagged as extrapolated."
        )
    result = wanted.assign(
        orthometric_height=estimate.height,
        orthometric_height_sigma=estimate.sigma,
        extrapolated=outside,
    )
    findings = doubts + [routine(note) for note in notes]
    texts = [str(finding) for finding in findings]
    return Heights(result, checked, _statistics(method, estimate), texts, fitted, findings)


def _checked_tables(
    known: pd.DataFrame,
    points: TableLike | None,
    columns: Columns | None,
    geoid: Geoid,
    notes: list[str],
    *,
    is_network: bool,
    check: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, Flags, list[Finding]]:
    """The usable benchmarks, the points, which rows those benchmarks are, and any warnings.

    In a network, other observations may stand in for their heights.
    """
    if points is None:
        points = pd.DataFrame(columns=["longitude", "latitude", "ellipsoidal_height"], dtype=float)
    if is_network:
        wanted = loaded(points, stations_with(), "points", notes, columns)
        incomplete = pd.Series(False, known.index)
    else:
        wanted = loaded(points, stations_with("ellipsoidal_height"), "points", notes, columns)
        refuse(wanted, wanted["ellipsoidal_height"].isna(), "the ellipsoidal height is missing")
        incomplete = known[list(HEIGHTS)].isna().any(axis=1)
        if incomplete.any():
            lines = ", ".join(map(str, known.index[incomplete][:5]))
            notes.append(
                f"{incomplete.sum()} benchmark(s) lack a height and are not used: line {lines}."
            )
            known = known[~incomplete]
    has_both_heights = all(name in known for name in HEIGHTS)
    doubts = against_geoid(known, geoid, check) if geoid.is_given and has_both_heights else []
    if not is_network:
        is_absurd = np.abs(_observed_geoid(known)) > _LARGEST_GEOID
        refuse(known, is_absurd, "h − H is no geoid height", "Check the columns and units.")
    if not 1 <= len(known) <= _MOST_BENCHMARKS:
        raise InputError(
            f"There must be 1 to {_MOST_BENCHMARKS:,} benchmarks, not {len(known):,}. "
            "Without one, there is no datum."
        )
    for table in (known, wanted):
        refuse(
            table,
            ~geoid.covers(*place_of(table)),
            f"it lies outside the grid of {geoid.name}",
            "Check the order and signs of the coordinates, or give a geoid that covers it.",
        )
    return known, wanted, ~incomplete.to_numpy(), doubts


def _from_surface(
    fitted: FittedGeoid, datums: Datums, known: pd.DataFrame, wanted: pd.DataFrame, has_matrix: bool
) -> Estimate:
    """H = h − the fitted geoid.

    A point that states no sigma for h gets the one that was found for the benchmarks.
    """
    surface = fitted.surface
    geoid, geoid_sigma = _geoid_of(wanted, fitted.geoid)
    correction, variance = surface.at_points(unit_vectors(*place_of(wanted)), datums.design(wanted))
    variance = variance + surface.factors[KINDS.index("geoid")] * geoid_sigma**2
    stated = sigmas_of(wanted, "ellipsoidal_height", np.nan) ** 2
    gnss_factor = surface.factors[KINDS.index("ellipsoidal")]
    if has_matrix:  # the adjustment has scaled it, and has taken some of that variance away
        stated = gnss_factor * stated
    usual = gnss_factor * np.mean(sigmas_of(known, "ellipsoidal_height") ** 2)
    height = wanted["ellipsoidal_height"].to_numpy() - geoid - correction
    sigma = np.sqrt((variance + np.where(np.isnan(stated), usual, stated)).clip(0))
    # The surface's residuals are of h − H, so those of H have the other sign.
    left_out = replace(surface.left_out, residual=-surface.left_out.residual)
    details = dict(surface.details)
    if datums.others and isinstance(surface, Hybrid):
        details["datum"] = str(datums.main)
        for name, offset, error in zip(datums.others, *surface.offsets, strict=True):
            details |= {f"offset_{name}": float(offset), f"offset_{name}_sigma": float(error)}
    adjusted = {}
    for kind in ("orthometric", "ellipsoidal"):
        found = surface.corrections(kind)
        if found is not None:
            shift, adjusted_sigma = found
            adjusted[f"adjusted_{kind}_height"] = known[f"{kind}_height"].to_numpy() + shift
            adjusted[f"adjusted_{kind}_height_sigma"] = adjusted_sigma
    return Estimate(height, sigma, left_out, details, adjusted)


def _statistics(method: str, estimate: Estimate) -> dict[str, float | str]:
    left_out = estimate.left_out
    statistics: dict[str, float | str] = {"method": method, "benchmarks": left_out.residual.size}
    if np.isfinite(left_out.ratio).any():
        statistics["rms"] = float(np.sqrt(np.nanmean(left_out.residual**2)))
        statistics["error_over_sigma"] = float(np.sqrt(np.nanmean(left_out.ratio**2)))
    return statistics | estimate.details


def _observed_geoid(known: pd.DataFrame) -> Floats:
    """h − H."""
    return (known["ellipsoidal_height"] - known["orthometric_height"]).to_numpy(float)


def _geoid_of(stations: pd.DataFrame, geoid: Geoid) -> tuple[Floats, Floats]:
    """The geoid and its sigma at stations. A covariance matrix's sigmas go before its own."""
    height = stations["ellipsoidal_height"].to_numpy(float)
    value, sigma = geoid_at(geoid, *place_of(stations), height)
    return value, np.asarray(stations.get("geoid_sigma", sigma))


def _differences(
    known: pd.DataFrame, geoid: Geoid, datums: Datums, errors: HeightErrors
) -> Differences:
    """h − H − N at the benchmarks, with the variances of all three."""
    value, sigma = _geoid_of(known, geoid)
    gnss_sigma = sigmas_of(known, "ellipsoidal_height")
    levelling_sigma = sigmas_of(known, "orthometric_height")
    variances = np.array([gnss_sigma, levelling_sigma, sigma]) ** 2
    difference = _observed_geoid(known) - value
    total_sigma = np.sqrt(variances.sum(axis=0))
    observations = Observations.of("geoid", *place_of(known), value=difference, sigma=total_sigma)
    return Differences(observations, variances, datums.design(known), errors)


def _surface(
    method: str,
    differences: Differences,
    plane: Plane,
    geoid: Geoid,
    corrector: str | None,
    order: int | None,
    smoothing: bool,
    notes: list[str],
) -> Surface:
    if method == "polynomial":
        return Polynomial(differences, plane, order, smoothing)
    are_few = len(differences.observations) < _FEWEST_FOR_A_PLANE
    if not geoid.is_given:
        if method == "spectral":
            raise InputError(
                "The spectral method combines the benchmarks with a gravimetric geoid. Give one."
            )
        notes.append("No geoid is given, so the benchmarks alone shape the surface.")
    elif corrector is None and (plane.is_line or are_few):
        reason = "collinear" if plane.is_line else "few"
        notes.append(f"The benchmarks are {reason}, so the corrector is a bias, not a plane.")
        corrector = "bias"
    surface_type = Hybrid if method == "hybrid" else Spectral
    return surface_type(differences, plane, corrector or "plane")
