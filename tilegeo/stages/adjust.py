"""One bias and drift for each survey, cruise and pass of the region, from the ties of all cells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.cell.modelling import Region
from tilegeo.model.adjustment import adjusted, datum_sigma, with_bias_spread
from tilegeo.model.groups import KINDS, Survey
from tilegeo.model.model import Model
from tilegeo.numerics.threads import reproducible
from tilegeo.stages.ties import Ties, to_adjust
from tilegeo.store.earlier import kept
from tilegeo.store.encoding import digest
from tilegeo.store.work import Stored, loaded, scratch
from tilegeo.workflow.job import Job


def adjust_region(job: Job, region: Region, cells: list[Stored[Ties]]) -> Region:
    def adjust() -> Region:
        with reproducible():
            return _adjusted(job, region, [*loaded(cells)])

    return scratch(job).file("adjusted", Region).find_or_compute(adjust)


def _adjusted(job: Job, region: Region, ties: list[Ties]) -> Region:
    model = region.model
    tables = {kind: region.of_kind(kind) for kind in KINDS}
    for kind, tracks in to_adjust(job, region).items():
        tiles = [tile for cell in ties for tile in cell.tiles[kind]]
        rules = KINDS[kind]
        if kind == "survey" and job.workflow.reference is None:
            rules = Survey(level_sigma=np.inf)  # nothing then tells which level is right
        if kind == "cruise":
            model = with_bias_spread(model, rules, tracks, tiles)
        found = adjusted(model, rules, tracks, tiles)
        if kind == "survey":
            found = _with_earlier_offsets(job, found)
        elif kind == "cruise":
            found = _with_crossovers(found, pd.concat([cell.crossings for cell in ties]))
        elif model.sea is not None:
            sigma = datum_sigma(model, rules, tracks) * _all_have_biases(job, model)
            model = replace(model, sea=replace(model.sea, datum_sigma=sigma))
        tables[kind] = found
    return replace(region, model=model, tracks=pd.concat(tables.values()).reset_index())


def _all_have_biases(job: Job, model: Model) -> bool:
    """Altimetry without a bias fixes the sea's level."""
    groups = [model.groups.get(f"{data.name}/") for data in job.workflow.altimetry]
    return all(group.bias_sigma for group in groups if group is not None)


def _with_earlier_offsets(job: Job, surveys: pd.DataFrame) -> pd.DataFrame:
    def is_supported(earlier: np.ndarray) -> bool:
        return bool((np.abs(earlier - surveys["bias"]) <= surveys["bias_sigma"]).all())

    key = digest(surveys.index.tolist())
    return surveys.assign(bias=kept(job, "offsets", surveys["bias"].to_numpy(), is_supported, key))


def _with_crossovers(cruises: pd.DataFrame, crossings: pd.DataFrame) -> pd.DataFrame:
    """Each crossing counts for both its cruises, as that cruise less the other."""

    def correction(side: str) -> np.ndarray:
        own = cruises.iloc[crossings[side]]
        return own["bias"].to_numpy() + own["drift"].to_numpy() * crossings[f"{side}_along"]

    before = crossings["difference"]
    after = before - correction("first") + correction("second")
    differences = pd.DataFrame({"before": np.r_[before, -before], "after": np.r_[after, -after]})
    name = cruises.index[np.r_[crossings["first"], crossings["second"]]]
    mean = differences.groupby(name).mean().add_prefix("mean_")
    rms = np.sqrt((differences**2).groupby(name).mean()).add_prefix("rms_")
    count = name.value_counts().reindex(cruises.index, fill_value=0)
    return cruises.assign(crossovers=count).join([mean, rms])
