import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import roots_legendre

import tilegeo
from tilegeo import InputError
from tilegeo.ocean.orbits import MISSIONS

SIGMAS = np.array([50 / 111.195 / np.cos(np.radians(30)), 50 / 111.195, 30]) / np.sqrt(
    2 * np.log(2)
)


@pytest.mark.parametrize(
    ("mission", "span", "days", "printed"),
    [
        ("geosat", 6, 30, 0.028),
        ("ers", 6, 30, 0.026),
        ("topex", 6, 30, 0.076),
        ("geosat", 4.25, 35, 0.052),
        ("ers", 4.25, 35, 0.044),
    ],
)
def test_the_papers_values(mission, span, days, printed):
    assert tilegeo.resolution(mission, span, days)["mean"].item() == pytest.approx(
        printed, rel=0.08
    )


@pytest.mark.parametrize("mission", ["topex", "geosat", "ers", "sentinel-3"])
def test_two_passes_meet_at_a_crossover(mission):
    east, north, _ = MISSIONS[mission].crossover(30)
    near = tilegeo.ground_tracks(
        mission, (east - 0.02, east + 0.02, north - 0.02, north + 0.02), seconds=0.2
    )
    assert sorted(near["track"].unique() % 2) == [0, 1]


def estimate():
    samples = tilegeo.ground_tracks("geosat", (-3, 3, 27, 33), (-25, 25), seconds=6)
    place = (samples[["longitude", "latitude", "time"]].to_numpy() - [0, 30, 0]).T
    return tilegeo.loess_weights(*place, 3, 25), place


def test_bias_equals_the_integral_over_the_spectrum_and_a_monte_carlo_run():
    (weights, place), random, spans = estimate(), np.random.default_rng(0), np.array([3, 3, 25])
    found = tilegeo.relative_bias(weights, *place, latitude=30, span=3, days=25)

    def density(waves):
        return np.prod(
            np.sqrt(2 * np.pi) * SIGMAS * np.exp(-2 * (np.pi * SIGMAS * waves) ** 2), axis=-1
        )

    # |P̂ − P|² is |P̂|² everywhere, plus 1 − 2 Re P̂ in the passband.
    axes = [
        np.arange(-4.5, 4.51, step) / (2 * np.pi * sigma)
        for step, sigma in zip((0.25, 0.25, 0.9), SIGMAS, strict=True)
    ]
    waves = np.stack(np.meshgrid(*axes), axis=-1)
    power = np.abs(tilegeo.transfer_function(weights, *place, *np.moveaxis(waves, -1, 0))) ** 2
    total = (power * density(waves)).sum() * np.prod([axis[1] - axis[0] for axis in axes])
    nodes, shares = roots_legendre(14)
    radius, cosine, azimuth = np.meshgrid(
        (nodes + 1) / 2, nodes, np.arange(28) * np.pi / 14, indexing="ij"
    )
    sine = np.sqrt(1 - cosine**2)
    waves = (
        np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine], axis=-1)
        * radius[..., None]
        / spans
    )
    volume = np.outer(shares / 2, shares)[..., None] * np.pi / 14 * radius**2 / spans.prod()
    total += (
        (1 - 2 * tilegeo.transfer_function(weights, *place, *np.moveaxis(waves, -1, 0)).real)
        * density(waves)
        * volume
    ).sum()
    assert found == pytest.approx(total, rel=0.005)

    errors = []
    for _ in range(1500):  # random fields of 20 waves each, whose low-passed value is known
        waves, phases = (
            random.normal(0, 1 / (2 * np.pi * SIGMAS), (20, 3)),
            random.uniform(0, 2 * np.pi, 20),
        )
        passed = np.cos(phases) @ (np.linalg.norm(waves * spans, axis=1) < 1)
        errors.append(
            (np.cos(2 * np.pi * waves @ place + phases[:, None]).sum(axis=0) @ weights - passed)
            / np.sqrt(10)
        )
    assert found == pytest.approx(np.mean(np.square(errors)), rel=0.12)


@given(st.integers(0, 1000))
def test_loess_equals_weighted_least_squares(seed):
    random = np.random.default_rng(seed)
    (x, y, t), values = random.uniform(-1, 1, (3, 400)), random.standard_normal(400)
    root = (1 - np.sqrt(x**2 + y**2 + t**2).clip(max=1) ** 3) ** 3
    basis = np.column_stack([np.ones(400), x, y, t, x * x, y * y, t * t, x * y, x * t, y * t])
    weights = tilegeo.loess_weights(2 * x, 2 * y, 10 * t, 2, 10)
    assert weights @ values == pytest.approx(
        np.linalg.lstsq(basis * root[:, None], values * root)[0][0], abs=1e-9
    )
    assert np.isnan(tilegeo.loess_weights(np.abs(x) + 0.5, 2 * y, 10 * t, 2, 10)).all()


def test_collocation_weights_have_a_bias_and_a_noise_too():
    (_, place), random = estimate(), np.random.default_rng(0)
    values = random.normal(0, 0.05, place.shape[1])
    data = tilegeo.Observations.of(
        "sea_level_anomaly", place[0], place[1] + 30, value=values, sigma=0.05, time=place[2]
    )
    model = tilegeo.Collocation(
        tilegeo.Spectrum([0, 0, 1]), sea=tilegeo.SeaSurface(varying_sigma=0.1)
    ).fit(data)
    weights = model.weights("sea_level_anomaly", 0, 30, time=0)
    value, sigma = model.predict("sea_level_anomaly", 0, 30, time=0)
    assert weights @ values == pytest.approx(value)
    assert 0 < tilegeo.noise_variance(weights, 0.05) < sigma**2
    assert 0 < tilegeo.relative_bias(weights, *place, latitude=30, span=1.5, days=25) < 1


def test_search_names_the_finest_acceptable_spans():
    found = tilegeo.resolution("topex", [4, 5, 7, 8], [15, 40])
    assert found.attrs["nyquist_span"] == pytest.approx(5.6, abs=0.5)
    assert found.attrs["best_span"] == 7
    assert not tilegeo.resolution("topex", 4, 40, threshold=10)["acceptable"].any()
    assert (
        len(tilegeo.plot_resolution(found, transfer=tilegeo.zonal_transfer("topex", 8, 35)).axes)
        == 4
    )


@pytest.mark.parametrize(
    ("mission", "latitude", "message"),
    [
        ("topx", 30, "unknown mission. Did you mean topex"),
        ("66,500,10,10", 30, "No altimeter can fly"),
        ("topex", 70, "turning point"),
    ],
)
def test_bad_requests_are_explained(mission, latitude, message):
    with pytest.raises(InputError, match=message):
        tilegeo.resolution(mission, 6, 30, latitude=latitude)
