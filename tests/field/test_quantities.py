"""A quantity is one object, from which everything else follows."""

import pickle
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from tests import small
from tilegeo import Collocation, Observations, ResidualTerrain, Spectrum
from tilegeo.field import conventions, quantities
from tilegeo.field.quantities import Quantity, quantity_named
from tilegeo.field.surface import Surface
from tilegeo.simulation.truth import Truth
from tilegeo.workflow import entries, schema, sections

LONGITUDE, LATITUDE = np.array([10.3, 10.9, 11.6]), np.array([40.4, 41.2, 40.8])


def downward_derivative(field):
    return -field.gradient[2]


@pytest.fixture
def attraction():
    """−∂T/∂r in µGal, which tilegeo does not have."""
    new = Quantity(
        name="attraction",
        long_name="downward attraction",
        unit="1e-8 m s-2",
        unit_in_si=1e-8,
        limit=3e6,
        shifts=(1,),
        reference_value=downward_derivative,
        terrain_effect=downward_derivative,
    )
    quantities.QUANTITIES.append(new)
    yield new
    quantities.QUANTITIES.remove(new)


def from_potential(evaluate, height, step=20.0):
    """The attraction as a finite difference of the potential."""
    below, above = (
        evaluate("potential", LONGITUDE, LATITUDE, height + lift) for lift in (-step, step)
    )
    return 1e8 * (below - above) / (2 * step)


def test_new_quantity_has_a_reference_value_and_a_terrain_effect(attraction):
    reference = Truth.draw(181, np.random.default_rng(0)).reference
    longitude, latitude = np.linspace(10, 12, 101), np.linspace(40, 42, 101)
    hills = 1200 + 500 * np.sin(19 * longitude) * np.cos(17 * latitude[:, None])
    terrain = ResidualTerrain(Surface("hills", longitude, latitude, hills), 180)
    for field in (reference, terrain):
        found = field.evaluate("attraction", LONGITUDE, LATITUDE, 4000)
        assert np.abs(found).max() > 1000
        np.testing.assert_allclose(found, from_potential(field.evaluate, 4000), atol=1.0)


def test_new_quantity_is_observed_and_predicted(attraction):
    table = small.gravity(200)
    data = Observations.of(
        "attraction", table["longitude"], table["latitude"], value=1e3 * table["value"], sigma=2e3
    )
    fitted = Collocation(Spectrum(small.VARIANCES)).fit(data)
    found = fitted.predict("attraction", LONGITUDE, LATITUDE, 4000)[0]
    assert np.abs(found).max() > 1000
    expected = from_potential(lambda *place: fitted.predict(*place)[0], 4000, step=200.0)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_new_quantity_changes_its_ellipsoid(attraction):
    # Moritz (1980): at the equator, γ of 1980 less that of 1967 is 0.8316 mGal.
    shift = conventions.ellipsoid_shift(attraction, np.zeros(1), np.zeros(1), "GRS80", "GRS67")
    assert shift == pytest.approx(831.6, abs=1)


def test_workflow_takes_a_new_quantity_as_data_and_as_output(attraction, monkeypatch):
    workflow = {
        "region": {"bounds": [10, 12, 40, 42], "spacing": 0.5},
        "data": [{"path": "survey.csv", "quantity": "attraction"}],
        "output": {"path": "result.zarr", "quantities": ["attraction"]},
    }
    # The entries read the quantities as they are imported, so the schema's modules are run anew.
    for module in (entries, sections):
        anew = SimpleNamespace(**runpy.run_path(module.__file__))
        monkeypatch.setitem(sys.modules, module.__name__, anew)
    checked = runpy.run_path(schema.__file__)["Workflow"].model_validate(workflow)
    assert checked.data[0].signal == "attraction"
    assert checked.output.quantities == ["attraction"]


def test_quantities_survive_pickling():
    """Fitted models and tasks hold them, and go to files and to workers."""
    for name in quantities.QUANTITY_NAMES:
        assert pickle.loads(pickle.dumps(quantity_named(name))) == quantity_named(name)
