import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from tilegeo.field.points import Points
from tilegeo.reduction.lines import crossings, distance_run, independent_samples, low_passed


@given(st.floats(-180, 180), st.floats(-70, 70), st.integers(30, 3000))
def test_a_zigzag_crosses_a_line_once_in_each_leg_however_densely_that_is_sampled(
    west, south, samples
):
    x = np.concatenate([np.linspace(0, 1, 100), np.linspace(-0.01, 1.01, samples)])
    y = np.concatenate([0.1 * np.cos(5 * np.pi * x[:100]), np.full(samples, 0.003)])
    track = np.repeat([0, 1], [100, samples])
    found = crossings(
        Points.of("gravity_anomaly", west + x, south + y), track, 30 * x - 50 * y + 4 * track
    )
    assert len(found) == 5
    np.testing.assert_allclose(found["difference"], -4, atol=0.01)


def test_lines_at_other_heights_and_gaps_give_no_crossing():
    def count(height, step):
        along = np.arange(-0.3, 0.4, step)
        line, zeros, track = along + 0.001, 0 * along, np.repeat([0, 1], along.size)
        points = Points.of(
            "gravity_anomaly", np.append(line, zeros), np.append(zeros, line), height * track
        )
        return len(crossings(points, track, 1.0 * track))

    assert [count(0, 0.05), count(2000, 0.05), count(0, 0.2)] == [1, 0, 0]


def test_filter_halves_a_wave_of_its_length_and_keeps_lines_apart():
    km = np.tile(np.arange(0, 60, 0.05), 2)
    table = pd.DataFrame(
        {"longitude": 3.0, "latitude": km / 111.195, "track": np.repeat(["a", "b"], km.size // 2)}
    )
    track, distance = table["track"].to_numpy(), distance_run(table)
    np.testing.assert_allclose(distance, km, atol=1e-3)
    level, wave, inner = 100.0 * (track == "b"), np.sin(2 * np.pi * km / 6), (km > 10) & (km < 50)
    np.testing.assert_allclose(
        low_passed(track, distance, level + wave, 6, inner), (level + wave / 2)[inner], atol=1e-3
    )
    assert independent_samples(track, distance, 6).sum() == 2 * 20
