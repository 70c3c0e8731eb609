"""The surveys' offsets and their common level."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from tilegeo.cell.stations import level_of_stations
from tilegeo.stations.surveys import plain_offsets

from tilegeo import Observations
from tilegeo.field.points import Points


@pytest.mark.parametrize("surveys", [2, 20])
def test_chance_makes_an_offset_as_rarely_among_many_surveys_as_among_two(surveys):
    errors = np.random.default_rng(0).standard_normal((5000, surveys)) * (np.arange(surveys) > 0)
    false = [
        plain_offsets(None, None, one, np.ones(surveys), np.ones(surveys)).any() for one in errors
    ]
    assert 0.0005 < np.mean(false) < 0.006
    assert (
        np.ptp(
            plain_offsets(None, None, 4.5 * np.eye(surveys)[1], np.ones(surveys), np.ones(surveys))
        )
        == 4.5
    )


def test_stations_level_is_given_back_on_land_and_not_at_sea():
    land = Observations.of("gravity_anomaly", np.linspace(10, 11, 30), 40, value=0, sigma=1)
    ship = Observations.of("gravity_anomaly", np.linspace(11.1, 12, 30), 40, value=0, sigma=1)
    sets = [SimpleNamespace(name=name, are_stations=name == "land") for name in ("land", "ship")]
    job, tracks = (
        SimpleNamespace(workflow=SimpleNamespace(data=sets)),
        pd.DataFrame({"data": ["land", "ship"]}),
    )
    biases = pd.DataFrame({"track": [0], "estimate": [2.0], "observations": [30]})
    targets = Points.concatenate(
        [Points.of("gravity_anomaly", [10.3, 11.8], 40.01), Points.of("geoid", 10.3, 40)]
    )
    for data, expected in ((Observations.concatenate([land, ship]), [2, 0, 0]), (land, [2, 2, 0])):
        found = level_of_stations(
            job, SimpleNamespace(observations=data, tracks=tracks), biases, targets
        )
        np.testing.assert_allclose(found, expected, atol=0.01)
