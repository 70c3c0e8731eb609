"""Sea level and currents

Two simulated altimeters sample a drifting row of eddies for twenty days. The map shows one day.
"""

import numpy as np
import pandas as pd

import tilegeo

bounds = [17, 20, 34, 37]
tracks = tilegeo.ground_tracks("jason+saral", (16, 21, 33, 38), days=(0, 20), seconds=2)
east, north, day = tracks["longitude"], tracks["latitude"], tracks["time"]
eddies = 0.08 * np.sin(2.5 * east + 0.05 * day) * np.cos(3 * north)
tracks["value"] = eddies + np.random.default_rng(0).normal(0, 0.02, len(tracks))
tracks["time"] = pd.Timestamp("2026-05-01") + pd.to_timedelta(day, "D")
quantities = ["sea_level_anomaly", "current_anomaly_east", "current_anomaly_north"]
workflow = {
    "region": {"bounds": bounds, "spacing": "5m"},
    "data": [{"path": tracks, "quantity": "sea_level_anomaly"}],
    "output": {"quantities": quantities, "dates": ["2026-05-11"]},
}
tilegeo.plot_map(tilegeo.run(workflow)).savefig("sea_level.jpg")
