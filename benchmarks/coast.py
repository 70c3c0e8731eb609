"""Coasts, short records and swaths: python -m benchmarks.coast FOLDER [NAME ...]

Each draws its maps into FOLDER. docs/sea_level.jpg is that of `one_day`.
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion, gaussian_filter

import tilegeo
from benchmarks.measuring import measured
from benchmarks.real_data import DATA
from benchmarks.scoreboard.scores import data_set
from benchmarks.scoreboard.sea_surface import PLACE, TOPOGRAPHY, is_east_of_italy, real_passes
from benchmarks.stations import rms
from tilegeo.formats.coastlines import coastlines, is_sea

MEAN = "mean_dynamic_topography"
ANOMALY = "sea_level_anomaly"
CURRENTS = ["current_east", "current_north"]
DATED_CURRENTS = [f"absolute_{name}" for name in CURRENTS]
DAY = "2014-05-25"
GRIDDED = DATA / "med_altimetry/gridded"
FIRST_OF_2014 = 23_376
ITALY = (3, 21, 36, 45)


def mapped(folder, data, quantities, bounds=ITALY, day=DAY, spacing="5m", **sections):
    output = {"path": folder / "result.zarr", "quantities": quantities, "dates": [day]}
    workflow = {"region": {"bounds": bounds, "spacing": spacing}, "data": data, "output": output}
    return tilegeo.run(workflow | sections, overwrite=True).isel(time=0).load()


def draw(path, **grids):
    figure = Figure(figsize=(16, 4.5 * ((len(grids) + 1) // 2)), layout="constrained")
    every = figure.subplots((len(grids) + 1) // 2, 2).ravel()
    for axes, (title, grid) in zip(every, grids.items(), strict=False):
        grid.plot(ax=axes, add_labels=False)
        axes.set_title(title.replace("_", " "))
    figure.savefig(path, dpi=80)


def across_over_along(east, north):
    """The rms flow across the shore over that along it, at the sea's nodes beside land."""
    is_wet = is_sea(*np.meshgrid(east["longitude"], east["latitude"]))
    is_shore = is_wet & ~binary_erosion(is_wet, border_value=1) & np.isfinite(east + north)
    up, right = np.gradient(gaussian_filter(1.0 * is_wet, 1.5))
    right /= np.cos(np.radians(east["latitude"].to_numpy()))[:, None]
    flow = (east + 1j * north).to_numpy() * np.exp(-1j * np.arctan2(up, right))
    return rms(flow.real[is_shore]) / rms(flow.imag[is_shore])


def off_slope(result, topography, east):
    """The rms by which a stored current misses the stored slope, as a share of its own."""
    slope = result[topography].differentiate("latitude") / 111_195
    of_slope = -9.8 * slope / (2 * 7.292e-5 * np.sin(np.radians(result["latitude"])))
    return float((result[east] - of_slope).std() / of_slope.std())


def barrier(folder):
    """The real passes as they are, and with those east of Italy 10 cm higher."""
    table = real_passes()
    quantities = [MEAN, TOPOGRAPHY, *CURRENTS, *DATED_CURRENTS]
    plain, raised = (
        mapped(folder, [data_set(folder, table.assign(value=value), TOPOGRAPHY)], quantities)
        for value in (table["value"], table["value"] + 0.1 * is_east_of_italy(table))
    )
    change = raised - plain
    draw(
        folder / "barrier.png",
        mean=plain[MEAN],
        sigma=plain[f"{MEAN}_sigma"],
        change_of_the_mean=change[MEAN],
        change_of_the_day=change[TOPOGRAPHY],
    )
    nodes = change[[MEAN, TOPOGRAPHY]].to_dataframe().reset_index()
    is_west = ~is_east_of_italy(nodes) & (nodes["latitude"] > 38.7) & (nodes["longitude"] > 9.5)
    passed = 100 * nodes.loc[is_west, [MEAN, TOPOGRAPHY]].abs()
    return {
        "the day's sea level west of Italy changes by (cm), rms": rms(passed[TOPOGRAPHY].dropna()),
        "at worst": passed[TOPOGRAPHY].max(),
        "the mean changes by (cm), rms": rms(passed[MEAN].dropna()),
        "at worst ": passed[MEAN].max(),
        "mean flow across the shore over along": across_over_along(*map(plain.get, CURRENTS)),
        "the day's flow": across_over_along(*map(plain.get, DATED_CURRENTS)),
        "mean current less its slope, as a share": off_slope(plain, MEAN, CURRENTS[0]),
        "the day's current": off_slope(plain, TOPOGRAPHY, DATED_CURRENTS[0]),
    }


def short_record(folder):
    """The real passes' twenty days, without and with DUACS's mean topography as the prior."""
    duacs = xr.load_dataset(next(GRIDDED.glob("dt_med_allsat_phy_l4_20160515*"))).squeeze(drop=True)
    published = (duacs["adt"] - duacs["sla"]).rename("mdt")
    published.to_netcdf(folder / "prior.nc")
    data = [data_set(folder, real_passes(), TOPOGRAPHY)]
    figures, grids = {}, {}
    for name, sections in {"alone": {}, "prior": {"ocean": {"prior": folder / "prior.nc"}}}.items():
        result = mapped(folder, data, [MEAN, ANOMALY], spacing="10m", **sections)
        error = result[MEAN] - published.interp_like(result)
        error -= error.mean()
        figures[f"{name}: mean less DUACS's, sd (cm)"] = 100 * float(error.std())
        figures[f"{name}: over sigma"] = float((error / result[f"{MEAN}_sigma"]).std())
        figures[f"{name}: anomaly, sd (cm)"] = 100 * float(result[ANOMALY].std())
        figures[f"{name}: the day less DUACS's mean, sd (cm)"] = 100 * float(
            (error + result[ANOMALY]).std()
        )
        grids |= {f"{name}, mean less DUACS's": error, f"{name}, anomaly": result[ANOMALY]}
    draw(folder / "short_record.png", **grids)
    return figures


def swath(folder, bounds=(0.5, 6.5, 36.5, 43.5), day="2023-03-29"):
    """Two real swaths of SWOT, as they are, and with a bias of 3 cm and a roll of 5 cm on one.

    The data hold no real tracks of those days. So three simulated altimeters sample the first map.
    """
    paths = sorted((DATA / "swot").glob("SWOT_L3_*.nc"))
    real = [{"path": str(DATA / "swot/SWOT_L3_*.nc"), "quantity": ANOMALY}]
    alone = mapped(folder, real, [ANOMALY], bounds, day, "3m")
    tracks = tilegeo.ground_tracks("jason+saral+sentinel-3", bounds, (26_745, 26_755))
    sampled = alone[ANOMALY].interp({name: xr.DataArray(tracks[name].to_numpy()) for name in PLACE})
    noise = np.random.default_rng(0).normal(0, 0.02, len(tracks))
    tracks = tracks[[*PLACE, "time"]].assign(value=sampled.to_numpy() + noise).dropna()
    first, second = (tilegeo.read_table(path).dropna() for path in paths)
    first["value"] += 0.03 + 0.05 * first["nadir_offset"] / 60
    data = [
        data_set(folder, pd.concat([first, second]), ANOMALY, "swaths"),
        data_set(folder, tracks, ANOMALY, "tracks"),
    ]
    both = mapped(folder, data, [ANOMALY], bounds, day, "3m")
    change = (both - alone)[ANOMALY]
    draw(
        folder / "swath.png",
        swaths=alone[ANOMALY],
        rolled_with_tracks=both[ANOMALY],
        change=change,
        sigma=both[f"{ANOMALY}_sigma"],
    )
    on_swath = change.interp({name: xr.DataArray(first[name].to_numpy()) for name in PLACE})
    added = 0.03 + 0.05 * first["nadir_offset"] / 60
    return {
        "added to the swath, rms (cm)": 100 * rms(added),
        "left in the map": 100 * rms(on_swath.dropna("dim_0")),
    }


def daily_maps(folder, bounds=(3, 9, 37, 43), days=365):
    """What a further date costs, for a year of one simulated altimeter."""
    tracks = tilegeo.ground_tracks("jason", (2, 10, 36, 44), (FIRST_OF_2014, FIRST_OF_2014 + days))
    tracks = tracks[is_sea(*tracks[PLACE].to_numpy().T)][[*PLACE, "time"]]
    east, north, day = tracks.to_numpy().T
    noise = np.random.default_rng(0).normal(0, 0.025, len(tracks))
    value = 0.06 * np.sin(3 * east + day / 10) * np.cos(4 * north) + noise
    data = [data_set(folder, tracks.assign(value=value), ANOMALY)]
    seconds = {}
    for count in (1, days):
        dates = list(pd.date_range("2014-01-01", periods=count).date)
        output = {"path": folder / "result.zarr", "quantities": [ANOMALY], "dates": dates}
        workflow = {"region": {"bounds": bounds, "spacing": 0.125}, "data": data, "output": output}
        with measured() as run:
            tilegeo.run(workflow, overwrite=True)
        seconds[count] = run.seconds
    each = (seconds[days] - seconds[1]) / (days - 1)
    return {
        "one date (s)": seconds[1],
        "a year (s)": seconds[days],
        "each further date, in per cent of the first": 100 * each / seconds[1],
    }


def one_day(folder, bounds=(-5.5, 36.5, 30, 46)):
    """The whole Mediterranean from the real passes."""
    data = [data_set(folder, real_passes(), TOPOGRAPHY)]
    result = mapped(folder, data, [TOPOGRAPHY, *DATED_CURRENTS], bounds)
    nodes = result["longitude"], result["latitude"]
    is_other_sea = ((nodes[0] > 26.8) & (nodes[1] > 40.2)) | ((nodes[0] < 0) & (nodes[1] > 42))
    result = result.where(~is_other_sea)
    figure = Figure(figsize=(14, 6.2), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(*nodes, 100 * result[TOPOGRAPHY], cmap="RdYlBu_r", clim=(-25, 20))
    few = result.isel(longitude=slice(None, None, 3), latitude=slice(None, None, 3))
    arrows = axes.quiver(
        few["longitude"],
        few["latitude"],
        *map(few.get, DATED_CURRENTS),
        scale=30,
        width=0.0007,
        minlength=0,
    )
    axes.quiverkey(arrows, 0.06, 0.06, 0.5, "50 cm/s")
    for line in coastlines(*bounds):
        axes.plot(*line.T, "k", linewidth=0.4)
    axes.set(xlim=bounds[:2], ylim=bounds[2:], aspect=1.27, facecolor="0.92")
    figure.colorbar(mesh, label="Absolute dynamic topography (cm)", shrink=0.8, pad=0.01)
    figure.savefig(folder / "sea_level.jpg", dpi=110)
    return {"median sigma (cm)": 100 * float(result[f"{TOPOGRAPHY}_sigma"].median())}


if __name__ == "__main__":
    logging.getLogger("tilegeo").setLevel("ERROR")
    (place := Path(sys.argv[1]).absolute()).mkdir(parents=True, exist_ok=True)
    benchmarks = {one.__name__: one for one in (barrier, short_record, swath, daily_maps, one_day)}
    for chosen in sys.argv[2:] or benchmarks:
        print(chosen)
        for label, value in benchmarks[chosen](place).items():
            print(f"  {label}: {value:.2f}", flush=True)
