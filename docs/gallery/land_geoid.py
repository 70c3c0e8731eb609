"""A land geoid

Simulated gravity stations give a geoid. Less the global model, it shows what they have added.
"""

import pandas as pd

import tilegeo

tilegeo.simulate("land", bounds=(0, 4, 44, 47), observations=2500, max_degree=600)
stations = pd.read_csv("land/land_gravity.csv")
workflow = {
    "region": {"bounds": [0.5, 3.5, 44.5, 46.5], "spacing": "3m"},
    "reference": {"model": "land/reference.gfc"},
    "data": [{"path": stations, "quantity": "gravity_anomaly"}],
}
result = tilegeo.run(workflow)
added = tilegeo.compare(result, "land/reference.gfc", quantity="height_anomaly")
tilegeo.plot_map(added).savefig("land_geoid.jpg")
