from dataclasses import replace

import numpy as np

from tilegeo import Observations
from tilegeo.cell.ensemble import _errors_of
from tilegeo.covariance.draws import Draws


def test_drawn_errors_do_not_hang_on_the_last_digits_of_a_place():
    """Those differ between processors.

    Yet each observation has its own error, even at the place of another.
    """
    random = np.random.default_rng(0)
    place = np.tile(random.uniform(0, 60, (3, 500)), 2)
    place = np.array([place[0].round(7), place[1].round(2), place[2].round(1)])
    data = Observations.of("gravity_anomaly", *place, value=0.0, sigma=1.0)

    def drawn(rounding):
        longitude, latitude, height = place + rounding
        points = replace(data.points, longitude=longitude, latitude=latitude, height=height)
        return _errors_of(replace(data, points=points), Draws(3))

    np.testing.assert_array_equal(drawn(1e-13), drawn(-1e-13))
    assert np.unique(drawn(0.0)).size == 3000
