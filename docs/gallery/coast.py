"""A coast

Simulated stations, ships, altimetry and GOCE give one field across Sardinia's shore. The truth is
known, so the lower maps show the true error.
"""

import xarray as xr

import tilegeo

workflow = tilegeo.simulate(
    "coast", bounds=(7.5, 10.5, 38.5, 41.5), spacing="3m", observations=2500
)
result = tilegeo.run(workflow)
truth = xr.load_dataset("coast/truth.nc")
tilegeo.plot_map(result, truth=truth).savefig("coast.jpg")
