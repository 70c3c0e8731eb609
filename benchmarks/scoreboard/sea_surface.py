"""Sea level and currents: real passes and drifters, and real seas that are sampled along tracks."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import tilegeo
from benchmarks.real_data import DATA
from benchmarks.scoreboard.rivals import Interpolation, kriged_component
from benchmarks.scoreboard.scores import data_set, predicted_at, score_of
from tilegeo.formats.coastlines import distance_from_coast, is_sea

PLACE = ["longitude", "latitude"]
TOPOGRAPHY = "absolute_dynamic_topography"
NEAR_COAST = 50.0
"""In km."""
NOISE = 0.025
"""In metres, of a simulated height at 1 Hz."""
STEPS = {"current_east": (0.0, -0.04), "current_north": (0.04, 0.0)}
"""In degrees east and north. The sea rises to the right of a current."""


def real_passes():
    """Twenty days of the Mediterranean's tracks. They hold no geoid."""
    path = DATA / "med_altimetry/along_track/ADT_20140515_20140604.dat"
    table = tilegeo.read_table(path, [*PLACE, "time", "value"])
    seconds = table["time"] * 86_400
    return table.assign(track=tilegeo.split_passes(table["longitude"], table["latitude"], seconds))


def is_east_of_italy(table):
    spine = np.interp(table["latitude"], [38, 39, 41, 43, 45], [15.6, 16.4, 15.3, 12.5, 10.5])
    return table["longitude"] > spine


def basin_of(table):
    longitude, latitude = table["longitude"], table["latitude"]
    basins = {
        "Aegean": (longitude > 22.5) & (latitude > 35.5) & (longitude < 28),
        "Levantine": longitude > 22.5,
        "Adriatic": is_east_of_italy(table) & (latitude > 40),
        "Tyrrhenian": ~is_east_of_italy(table) & (longitude > 9.3) & (latitude > 38),
        "Ionian": longitude > 10.5,
    }
    return np.select(list(basins.values()), list(basins), "western")


def workflow_of(bounds, data):
    """The grid is coarse, since only the check points count."""
    return {
        "region": {"bounds": bounds, "spacing": 0.5},
        "data": data,
        "output": {"quantities": ["mean_dynamic_topography"]},
    }


def sea_level(folder, bounds=(-5, 36, 31, 46)):
    """Each fifth of the passes is left out in turn."""
    table = real_passes()
    is_inside = table["longitude"].between(*bounds[:2]) & table["latitude"].between(*bounds[2:])
    rival = Interpolation.tuned(table)
    found, interpolated = [], []
    for fold in range(5):
        is_out = table["track"] % 5 == fold
        known, wanted = table[~is_out], table[is_out & is_inside]
        workflow = workflow_of(bounds, [data_set(folder, known, TOPOGRAPHY)])
        found.append(predicted_at(folder, workflow, passes=(TOPOGRAPHY, wanted))["passes"])
        interpolated.append(rival(known, wanted)[0])
    found = pd.concat(found, ignore_index=True)
    score = score_of(
        "passes left out", "cm", found, None, optimal_interpolation=np.concatenate(interpolated)
    )
    yield score
    for basin in np.unique(basin_of(found)):
        yield score.where(f"those in the {basin} basin", basin_of(found) == basin)


def _per_rise(table, step):
    """The geostrophic current in m/s for a rise of one metre over a step."""
    latitude = np.radians(table["latitude"].to_numpy())
    length = 111_195 * np.hypot(step[0] * np.cos(latitude), step[1])
    return 9.8 / (2 * 7.292e-5 * np.sin(latitude)) / length


def _sampled(folder, truth, tracks, bounds, days):
    """`truth` gives the sea level for a table's places and times, and NaN where it has none."""
    random = np.random.default_rng(0)
    tracks = tracks[is_sea(*tracks[PLACE].to_numpy().T)]
    known = tracks[[*PLACE, "time"]].assign(
        track=tracks.groupby(["satellite", "track"]).ngroup(),
        value=truth(tracks) + random.normal(0, NOISE, len(tracks)),
    )
    known = known.dropna()
    places = pd.DataFrame(random.uniform(bounds[::2], bounds[1::2], (6000, 2)), columns=PLACE)
    places = places.assign(time=random.choice(days, len(places)))
    values = {TOPOGRAPHY: truth(places)}
    for name, step in STEPS.items():
        half = np.array([*step, 0]) / 2
        values[name] = (truth(places + half) - truth(places - half)) * _per_rise(places, step)
    is_known = np.isfinite(sum(values.values())) & is_sea(*places[PLACE].to_numpy().T)
    checks = {name: (name, places.assign(value=own)[is_known]) for name, own in values.items()}
    data = data_set(folder, known, TOPOGRAPHY, time_units="days since 1950-01-01")
    found = predicted_at(folder, workflow_of(bounds, [data]), **checks)

    # The truth has no noise.
    found = {name: own.assign(misfit_sigma=own["predicted_sigma"]) for name, own in found.items()}
    places = places[is_known]
    level, *rises = Interpolation.tuned(known)(known, places, STEPS.values())
    flow = np.multiply(rises, [_per_rise(places, step) for step in STEPS.values()]).ravel()
    currents = pd.concat([found[name] for name in STEPS], ignore_index=True)
    for score in (
        score_of("sea level", "cm", found[TOPOGRAPHY], None, optimal_interpolation=level),
        score_of("currents", "cm/s", currents, None, optimal_interpolation=flow),
    ):
        yield score
        is_near = distance_from_coast(*score.places[PLACE].to_numpy().T) < NEAR_COAST
        yield score.where(f"{score.what} within {NEAR_COAST:.0f} km of a coast", is_near)


def duacs(folder, bounds=(0, 12, 36, 45)):
    """DUACS's maps of 91 days, sampled by three simulated altimeters."""
    maps = xr.load_dataset(DATA / "med_altimetry/gridded/dt_med_allsat_phy_l4_2005T2.nc")["adt"]
    days = (maps["time"] - np.datetime64("1950-01-01")) / np.timedelta64(1, "D")
    axes = [one.to_numpy() for one in (maps["longitude"], maps["latitude"], days)]
    truth = RegularGridInterpolator(axes, maps.to_numpy().T, bounds_error=False)
    around = np.add(bounds, [-1.5, 1.5, -1, 1])
    tracks = tilegeo.ground_tracks("jason+envisat+gfo", tuple(around), (0, 90))
    tracks["time"] += axes[2][0]
    yield from _sampled(
        folder, lambda table: truth(table[[*PLACE, "time"]]), tracks, bounds, axes[2][5::10]
    )


def ocean_model(folder, bounds=(1, 6, 36.5, 43.5), day=21_776.0):
    """One day of eNATL60 stands still, while three simulated altimeters fly for ten days."""
    model = xr.load_dataset(DATA / "ocean_model/eNATL60_20090815_SSH.nc")
    nodes = np.column_stack([model[name].to_numpy().ravel() for name in ("lon", "lat")])
    truth = LinearNDInterpolator(nodes, model["sossheig"].to_numpy().ravel())
    tracks = tilegeo.ground_tracks("jason+envisat+gfo", (0, 7, 36, 44), (0, 10))
    tracks["time"] += day - 5
    yield from _sampled(folder, lambda table: truth(table[PLACE]), tracks, bounds, [day])


def drifters(folder, bounds=(27, 42, 40.5, 46.5), side=0.5, fewest=20):
    """The Black Sea's drifters. Each fifth of the boxes is left out in turn."""
    table = xr.load_dataset(DATA / "drifters/aoml_v2019.nc").to_dataframe().reset_index()
    names = {"lon": "longitude", "lat": "latitude", "ud": "current_east", "vd": "current_north"}
    table = table.rename(columns=names).dropna()
    table = table[table["longitude"].between(*bounds[:2]) & table["latitude"].between(*bounds[2:])]
    box = table.groupby([table["longitude"] // side, table["latitude"] // side]).ngroup()
    fold = np.random.default_rng(0).permutation(box.max() + 1)[box] % 5
    is_ample = box.map(box.value_counts()) >= fewest
    means = []
    for number in range(5):
        known, wanted = table[fold != number], table[(fold == number) & is_ample]
        data = [data_set(folder, known, name) | {"name": name} for name in STEPS]
        checks = {name: (name, wanted[[*PLACE, name]]) for name in STEPS}
        for name, own in predicted_at(folder, workflow_of(bounds, data), **checks).items():
            own = own.assign(kriging=kriged_component(known, wanted, name, side))
            own = own[[*PLACE, "observed", "predicted", "predicted_sigma", "kriging"]]
            boxes = own.groupby(box[wanted.index].to_numpy())
            # A box's mean errs too. A drifter keeps its speed for two days, which are 8 rows.
            of_mean = boxes["observed"].std() / np.sqrt(boxes.size() / 8)
            sigma = np.hypot(boxes["predicted_sigma"].mean(), of_mean)
            means.append(boxes.mean().assign(misfit_sigma=sigma))
    found = pd.concat(means, ignore_index=True)
    yield score_of("mean currents in boxes left out", "cm/s", found, None, kriging=found["kriging"])


CASES = {one.__name__: one for one in (sea_level, duacs, ocean_model, drifters)}
