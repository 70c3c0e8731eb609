"""The tasks that tie the cells of a sea together: one set of track corrections, one level and one covariance."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from tilegeo.arrays import Flags, Floats
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import EQUATORIAL_BAND, QUANTITIES, quantity_named
from tilegeo.ocean.crossovers import TrackCorrections, adjust_tracks, meetings, moments
from tilegeo.ocean.likelihood import Patch, SeaFit, fit_sea, patch_of, sigma_from_variograms
from tilegeo.stages.parts import Stocked, shared_record
from tilegeo.stages.spectra import FIRST, cell_spectrum
from tilegeo.stages.window import Window, read_window
from tilegeo.store.records import Record, digest
from tilegeo.store.result import EQUATOR_NOTE
from tilegeo.threads import limited
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

TRACKS, SEA = "tracks", "sea"
_SMALLEST_PRIOR = 1e-4


def _oceanic(observations: Observations) -> Flags:
    return np.array([quantity.is_oceanic for quantity in QUANTITIES])[observations.points.quantity]


def _keys(window: Window) -> np.ndarray:
    """A name for each of the window's tracks that is the same in every cell."""
    return (window.tracks["data"] + "/" + window.tracks["label"]).to_numpy(dtype=str)


def find_crossovers(job: Job, stocked: Stocked, threads: int) -> None:
    if job.workspace.find(name := f"crossovers/{stocked[0].name}") is not None:
        return
    window = read_window(job, stocked)
    assert window.observations is not None
    sea = window.observations[np.flatnonzero(_oceanic(window.observations))]
    own = job.tiling.owns(stocked[0], sea.points.longitude, sea.points.latitude)
    present, example, track = np.unique(sea.track, return_index=True, return_inverse=True)
    first, second = meetings(sea, own) if own.any() else (track[:0], track[:0])
    pairs = {"first": track[first], "second": track[second], "difference": sea.value[first] - sea.value[second]}
    record = {
        "keys": _keys(window)[present],
        "priors": np.column_stack([sea.bias_sigma[example], sea.tilt_sigma[example]]),
        "sums": moments(sea.points.vectors[:, own], track[own], present.size),
        "pairs": pd.DataFrame(pairs | dict(zip("xyz", sea.points.vectors[:, first], strict=True))),
    }
    job.workspace.save(name, record)


def adjust_region(job: Job, cells: list[Cell], threads: int) -> str:
    """Returns the fingerprint of the tracks' corrections."""
    if (record := job.workspace.find(TRACKS)) is None:
        found = [job.workspace.load(f"crossovers/{cell.name}") for cell in cells]
        keys = np.unique(np.concatenate([one["keys"] for one in found]))
        sums, priors, pairs = np.zeros((keys.size, 13)), np.zeros((keys.size, 2)), []
        for one in found:
            number, own = np.searchsorted(keys, np.asarray(one["keys"])), one["pairs"]
            sums[number] += one["sums"]
            priors[number] = one["priors"]
            pairs.append(own.assign(first=number[own["first"]], second=number[own["second"]]))
        with limited(1):
            corrections, datum = adjust_tracks(sums, priors, pd.concat(pairs))
        job.workspace.save(TRACKS, record := asdict(corrections) | {"keys": keys, "datum_variance": datum})
    return digest(record["estimate"].round(6), record["sigma"].round(6))


def _corrections(job: Job, window: Window) -> tuple[TrackCorrections, np.ndarray]:
    """The region's corrections, and the row in them of each of the window's tracks at sea."""
    record = shared_record(job, TRACKS)
    number = np.searchsorted(record["keys"], _keys(window)).clip(max=record["keys"].size - 1)
    return TrackCorrections(record["direction"], record["estimate"], record["sigma"]), number


def corrected(job: Job, window: Window, fit: SeaFit | None) -> Observations:
    """The observations less the region's corrections and level. What these miss, the cell's own parameters take."""
    observations = window.observations
    assert observations is not None
    sea = np.flatnonzero(_oceanic(observations))
    corrections, number = _corrections(job, window)
    track, vectors = number[observations.track[sea]], observations.points.vectors[:, sea]
    value, bias, tilt = (one.copy() for one in (observations.value, observations.bias_sigma, observations.tilt_sigma))
    value[sea] -= corrections.at(track, vectors)
    sigma = (corrections.sigma[track] * (1.0 if fit is None else fit.track_factor)).clip(_SMALLEST_PRIOR)
    middle = pd.Series(corrections.along(track, vectors)).groupby(track).transform("mean").to_numpy()
    bias[sea] = (bias[sea] > 0) * np.hypot(sigma[:, 0], middle * sigma[:, 1])
    tilt[sea] = (tilt[sea] > 0) * sigma[:, 1]
    for group in observations.points.groups if fit is not None else []:
        value[group.index] -= _level(fit, group.quantity.name)  # type: ignore[arg-type]
    return replace(observations, value=value, bias_sigma=bias, tilt_sigma=tilt)


def whole_parameters(job: Job, window: Window, parameters: pd.DataFrame) -> Floats:
    """A cell's estimates with the region's corrections put back."""
    observations = window.observations
    assert observations is not None
    corrections, number = _corrections(job, window)
    estimate, at_sea = parameters["estimate"].to_numpy(copy=True), _oceanic(observations)
    members = {observations.track[index[0]]: index for index in observations.tracks() if at_sea[index[0]]}
    for row, (track, kind) in enumerate(zip(parameters["track"], parameters["parameter"], strict=True)):
        if (index := members.get(track)) is not None:
            values = corrections.at(np.full(index.size, number[track]), observations.points.vectors[:, index])
            along = observations.along_track(index)
            estimate[row] += values.mean() if kind == "bias" else along @ values / (along @ along)
    return estimate


def cut_patch(job: Job, assignment: tuple[Stocked, bool], threads: int) -> None:
    stocked, compact = assignment
    if job.workspace.find(name := f"patches/{stocked[0].name}-{compact}") is None:
        observations = corrected(job, read_window(job, stocked), None)
        with limited(1):
            fit, _, empiricals = cell_spectrum(
                job, stocked[0], float(observations.points.height.min()), SeaSurface(), FIRST
            )
            patch, sigma = (
                patch_of(observations, fit.spectrum, compact),
                sigma_from_variograms(empiricals, fit.spectrum),
            )
        job.workspace.save(name, asdict(patch) | {"first_sigma": sigma})


def fit_region_sea(job: Job, _: None, threads: int) -> Record:
    if (record := job.workspace.find(SEA)) is None:
        records = [job.workspace.load(name) for name in job.workspace.names("patches")]
        first_sigma = float(np.median([one.pop("first_sigma") for one in records]))
        options = job.workflow.ocean
        fixed = {} if options is None else options.model_dump(exclude={"prior", "prior_variable"}, exclude_none=True)
        with limited(1):
            fit = fit_sea([Patch(**one) for one in records], first_sigma, fixed)
        job.workspace.save(SEA, record := asdict(fit))
    return record


def stored_sea(job: Job) -> SeaFit:
    record = shared_record(job, SEA)
    return replace(SeaFit(**record), sea=SeaSurface(**record["sea"]))


def _level(fit: SeaFit, quantity: str) -> float:
    """What is taken from observations of a quantity."""
    about = quantity_named(quantity)
    if "mean" not in about.fields or about.direction:
        return 0.0
    return fit.level_with_geoid if "gravity" in about.fields else fit.level_without_geoid


def restored(job: Job, fit: SeaFit, quantity: str, result: Floats) -> Floats:
    """A residual and its sigma, with the region's level and the datum's uncertainty."""
    about = quantity_named(quantity)
    if "mean" not in about.fields or about.direction:
        return result
    # Where only one kind of data shows a level, the other's is 0, and that one serves for both.
    level = _level(fit, quantity) or fit.level_with_geoid or fit.level_without_geoid
    return np.array([result[0] + level, np.sqrt(result[1] ** 2 + shared_record(job, TRACKS)["datum_variance"])])


def described_sea(job: Job) -> tuple[Record, list[str]]:
    """Attributes for the store, and notes."""
    fit, workflow, notes = stored_sea(job), job.workflow, []
    attributes: Record = {f"sea_{name}": value for name, value in asdict(fit.sea).items()}
    attributes["sea_level"] = fit.level_with_geoid or fit.level_without_geoid
    attributes["sea_datum"] = "The tracks' biases and tilts are zero on average over the region."
    wanted = [*workflow.output.quantities, *(points.quantity for points in workflow.points)]
    if any(name.startswith("current_") for name in wanted) and np.abs(job.tiling.latitude).min() < EQUATORIAL_BAND:
        notes.append(EQUATOR_NOTE)
    if "sea_level_anomaly" in wanted and not fit.sea.varying_sigma:
        notes.append("No altimetry has times, or varying_sigma is 0, so the sea level anomaly is 0 throughout.")
    if all(data.signal == "sea_level_anomaly" for data in workflow.data) and set(wanted) != {"sea_level_anomaly"}:
        notes.append("Sea level anomalies say nothing of the mean sea or the geoid, which hold their priors.")
    return attributes, notes
