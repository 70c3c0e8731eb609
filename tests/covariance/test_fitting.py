import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from benchmarks import windows
from tilegeo import Collocation, InputError, Observations, Spectrum, fit_spectrum
from tilegeo.covariance.binning import COUNT, NOISE, VALUE
from tilegeo.covariance.draws import Draws
from tilegeo.covariance.empirical import empirical_covariances, pool
from tilegeo.covariance.hats import rounded_hats
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.field.points import Points
from tilegeo.simulation.truth import Truth


@pytest.fixture(scope="module")
def truth():
    return Truth.draw(720, np.random.default_rng(1))


def observe(truth, quantity, longitude, latitude, sigma, random, offset=0.0, **options):
    height = np.zeros(longitude.size)
    value = truth.evaluate(quantity, longitude, latitude, height, 1)
    value += (
        random.normal(0, sigma, value.size)
        + offset
        - truth.reference.evaluate(quantity, longitude, latitude, 0)
    )
    return Observations.of(quantity, longitude, latitude, value=value, sigma=sigma, **options)


def signal(spectrum, quantity):
    return np.sqrt(SpectralCovariance(spectrum).variance(Points.of(quantity, 0, 40))[0])


def test_binned_sums_equal_a_loop_over_all_pairs():
    random = np.random.default_rng(0)
    data = Observations.of(
        "geoid", *random.uniform(0, 3, (2, 150)), value=random.normal(size=150), sigma=0.5
    )
    variogram, variance = empirical_covariances(data)
    vectors, value = data.points.vectors, data.value
    halves = [
        (value[i] - value[j]) ** 2 / 2
        for i in range(150)
        for j in range(i)
        if ((vectors[:, i] - vectors[:, j]) ** 2).sum() <= 0.3 * variogram.area
    ]
    assert variogram.sums[:, COUNT].sum() == len(halves)
    assert variogram.sums[:, VALUE].sum() == pytest.approx(sum(halves))
    assert variance.merged().mean(VALUE) - variance.merged().mean(NOISE) == pytest.approx(
        np.mean(value**2) - 0.25
    )
    assert pool([[variogram], [variogram]])[0].sums[:, COUNT].sum() == 2 * len(halves)


@pytest.mark.parametrize("removed_degree", [180, None])
def test_anomalies_give_the_variance_of_a_geoid_that_was_not_observed(truth, removed_degree):
    random = np.random.default_rng(2)
    data = observe(
        truth,
        "gravity_anomaly",
        random.uniform(0, 15, 9000),
        random.uniform(33, 47, 9000),
        2,
        random,
    )
    spectrum = fit_spectrum(data, removed_degree=removed_degree)
    for quantity, tolerance in (("gravity_anomaly", 0.06), ("geoid", 0.25)):
        assert signal(spectrum, quantity) == pytest.approx(
            signal(truth.spectrum, quantity), rel=tolerance
        )


def test_bias_and_tilt_do_not_enter_the_spectrum(truth):
    track, along = (a.ravel() for a in np.meshgrid(np.arange(60), np.linspace(0, 1, 200)))
    spectra = []
    for size in (0, 5):
        random = np.random.default_rng(3)
        offset = size * (random.normal(size=60)[track] + random.normal(size=60)[track] * along)
        options = {"track": track, "time": along, "parameters": ["bias", "tilt"]}
        data = observe(
            truth,
            "sea_surface_height",
            track / 4.0,
            34 + 12 * along,
            0.03,
            random,
            offset,
            **options,
        )
        spectra.append(signal(fit_spectrum(data, removed_degree=180), "gravity_anomaly"))
    assert spectra[1] == pytest.approx(spectra[0], rel=1e-3)
    assert spectra[0] == pytest.approx(signal(truth.spectrum, "gravity_anomaly"), rel=0.1)


def test_too_few_observations_are_refused():
    with pytest.raises(InputError, match="at least 100"):
        fit_spectrum(Observations.of("geoid", np.arange(9.0), 0, value=1, sigma=1))


@pytest.mark.parametrize("quantity, sigma", [("gravity_anomaly", 1.0), ("geoid", 0.02)])
@pytest.mark.parametrize(
    "true", [windows.SPECTRUM.lowered(6e3), windows.band_limited(720)], ids=["fading", "cliff"]
)
def test_a_fading_spectrum_is_told_from_one_that_ends(true, quantity, sigma):
    random = np.random.default_rng(0)
    data = windows.observed(true, random, quantity, *windows.scattered(random, 2500), 0, sigma)
    place = tuple(windows.scattered(random, 500, -1))
    truth = windows.field(true, Points.of("gravity_anomaly", *place))
    (best, _), (found, predicted) = (
        Collocation(spectrum).fit(data).predict("gravity_anomaly", *place)
        for spectrum in (true, fit_spectrum(data, removed_degree=360))
    )
    assert np.std(found - truth) < 1.3 * np.std(best - truth)
    assert 0.6 < np.std((found - truth) / predicted) < 1.4


def test_stated_errors_of_a_high_degree_model_do_not_pass_the_signal():
    signal = Spectrum.tscherning_rapp().variances[:2191]
    prior = prior_spectrum(Removed(2190, 100 * signal)).variances
    np.testing.assert_allclose(prior[2:361], 100 * signal[2:361])
    np.testing.assert_allclose(prior[361:2191], signal[361:])


def test_rounded_hats_interpolate_linearly_but_for_their_corners():
    knots, along = np.array([0.0, 1.0, 2.5, 4.0]), np.linspace(-1, 5, 601)
    hats, values = rounded_hats(knots, along), np.array([1.0, 3.0, -2.0, 0.0])
    assert hats.min() >= 0
    np.testing.assert_allclose(hats.sum(axis=0), 1, atol=1e-12)
    np.testing.assert_allclose(
        values @ hats, gaussian_filter1d(np.interp(along, knots, values), 8), atol=2e-3
    )


def test_gradients_are_heard_where_a_models_stated_errors_are_far_too_small():
    """The gradients see degrees 50 to 150, for which the stated variances are too small by a factor
    of up to 3,000.
    """
    random, degree = np.random.default_rng(0), np.arange(241)
    true = prior_spectrum(Removed(240), error_level=0.5)
    stated = true.variances[:241] * (degree.clip(1) / 240) ** 7
    gradients = Points.of(
        "potential_rr", *(one.ravel() for one in np.mgrid[0:30:0.6, -15:15:0.6]), 250e3
    )
    stations = Points.of(
        "gravity_anomaly", random.uniform(0, 30, 2500), random.uniform(-15, 15, 2500)
    )
    sets = []
    for points, quantity, sigma in (
        (gradients, "potential_rr", 3e-4),
        (stations, "gravity_anomaly", 1.0),
    ):
        value = SpectralCovariance(true).drawn(points, Draws(members=1))[:, 0] + random.normal(
            0, sigma, len(points)
        )
        sets.append(
            Observations.of(
                quantity, points.longitude, points.latitude, points.height, value=value, sigma=sigma
            )
        )
    found = fit_spectrum(Observations.concatenate(sets), removed_degree=240, error_variances=stated)
    observed = np.mean(sets[0].value ** 2) - 3e-4**2
    assert SpectralCovariance(found).variance(gradients[:1])[0] == pytest.approx(observed, rel=0.35)
