"""Files of along-track altimetry."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

import tilegeo
from tilegeo import InputError


def test_level_3_packing_fill_values_and_times(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "track.nc", "w") as file:
        file.createDimension("time", 3)
        for name, values in {
            "time": [23_376.5] * 3,
            "longitude": [359.5] * 3,
            "latitude": [1, 2, 3],
            "cycle": [9] * 3,
            "track": [7] * 3,
        }.items():
            file.createVariable(name, "f8", "time")[:] = values
        file["time"].units = "days since 1950-01-01 00:00:00 UTC"
        variable = file.createVariable("sla_filtered", "i2", "time", fill_value=32767)
        variable.scale_factor = 0.001
        variable[:] = np.ma.masked_invalid([0.123, 0.0, -0.05]) + np.ma.masked_array(
            [0, 0, 0], [0, 1, 0]
        )
    table = tilegeo.read_table(path)
    np.testing.assert_allclose(table["value"], [0.123, np.nan, -0.05])
    assert (table["time"].iloc[0], table["track"].iloc[0]) == (
        pd.Timestamp("2014-01-01 12:00"),
        "7",
    )
    with pytest.raises(InputError, match="holds no sea_surface_height, but: sea_level_anomaly"):
        tilegeo.read_table(path, quantity="sea_surface_height")
