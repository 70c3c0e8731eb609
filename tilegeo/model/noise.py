"""What can be said of a data set before its spectrum is known: its noise and its gross errors."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.collocation.screening import leave_one_out
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.model.fitting import ERROR_PRIOR, fitted
from tilegeo.model.groups import Group
from tilegeo.model.likelihood import BlockPrecision
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches, boxes_of, with_free_biases
from tilegeo.model.signal import Waves
from tilegeo.numerics.arrays import Flags, Integers
from tilegeo.numerics.robust import GROSS, THRESHOLD, robust_sigma

FEWEST = 30
"""With fewer observations, an estimate of their noise is mostly its prior."""
_USUAL_NOISE = 0.3
_LEAST_NOISE = 0.003
"""As shares of the values' spread in a patch. Grids have no white noise, but solvers need some."""
_ON_LATTICE = 0.75
"""The rest of a grid may lie on its edges and its coasts."""
_PATCHES = 16
_ANY_SPECTRUM = 2.0
"""The spread of the octaves' scales about a spectrum that only guesses."""


def estimate_sigma(observations: Observations) -> float:
    """The noise of residual observations of one quantity, in its unit.

    Their own sigmas are not looked at. The noise includes whatever signal is too short for the
    data to resolve.
    """
    if len(observations) < FEWEST:
        raise InputError(
            f"The noise cannot be told from fewer than {FEWEST} observations. Give a `sigma`."
        )
    return noise_of(observations)


def noise_of(observations: Observations) -> float:
    """As `estimate_sigma`, however few they are. Two digits are all that data can tell."""
    model, data = _fitted(observations[observations.fixed_order()])
    # Waves that are shorter than the data's spacing cannot be told from noise.
    vectors = np.unique(data.points.vectors, axis=1).T
    spacing = np.median(cKDTree(vectors).query(vectors, [2])[0].clip(max=2))
    spectrum = model.spectrum
    share = np.where(spectrum.degrees * spacing > 2 * np.pi, 1.0, 1e-12)
    unresolved = SpectralCovariance(Spectrum(share * spectrum.variances)).variance(data.points)
    return float(f"{np.sqrt(data.sigma[0] ** 2 + unresolved.mean()):.2g}")


def _guessed(observations: Observations) -> tuple[Model, Observations]:
    """A usual spectrum and a usual noise, both of the data's size."""
    points = observations.points.as_gravity_field()
    data = with_free_biases(replace(observations, points=points, sigma=np.ones(len(points))))
    patches = Patches(data, boxes_of(data, np.arange(len(data)))[:: 1 + len(data) // 3000])
    usual = prior_spectrum(Removed(180)).lowered(max(0.0, -points.height.min()))
    matrices = patches.blocks_of(patches.matrix(Waves(usual).covariance(None)))
    # Both less what the biases and tilts take.
    left = np.concatenate([y - a @ (y @ a) for _, y, a in patches.blocks])
    pairs = zip(matrices, patches.blocks, strict=True)
    expected = sum(np.trace(c) - np.vdot(c @ block.design, block.design) for c, block in pairs)
    if not sum(block.values.size - block.design.shape[1] for block in patches.blocks):
        raise InputError("The tracks are too short to tell the noise from. Give a `sigma`.")
    spread = float(robust_sigma(left) if robust_sigma(left) > 1e-9 else left.std())
    if not spread > 1e-9:
        raise InputError("The values do not vary, so their noise cannot be told. Give a `sigma`.")
    factor = spread**2 / max(expected / left.size, 1e-6 * np.diag(matrices[0]).mean())
    model = Model(Waves(Spectrum(factor * usual.variances)), groups={"/": Group()})
    names = np.full(data.track_names.size, "/")
    return model, replace(data, sigma=data.sigma * _USUAL_NOISE * spread, track_names=names)


def _fitted(observations: Observations) -> tuple[Model, Observations]:
    """The spectrum, and the observations with their noise."""
    model, data = _guessed(observations)
    assert model.waves is not None
    priors = {
        name: one._replace(spread=_ANY_SPECTRUM) for name, one in model.waves.priors().items()
    }
    priors["noise_factor of /"] = ERROR_PRIOR
    model = model.times(fitted(model, Patches.at_all_scales(data, _PATCHES), priors).factors)
    factor = max(model.groups["/"].noise_factor, _LEAST_NOISE / _USUAL_NOISE)
    return model, replace(data, sigma=factor * data.sigma)


def are_alike(observations: Observations, sets: Integers) -> bool:
    """Whether no set differs significantly from the others, in its level or in its noise.

    `sets` numbers them. All are fitted as one, and each is then tested by its residuals.
    """
    order = observations.fixed_order()
    model, data = _fitted(observations[order])
    patches = Patches.at_all_scales(data, 15 * _PATCHES)
    precision = BlockPrecision(patches.blocks, patches.covariances(model.covariance))
    precision.add_noise(patches.further_variance(precision, THRESHOLD))
    is_member = sets[order][patches.index, None] == np.unique(sets)

    normal, right = precision.normal_equations(1.0 * is_member)
    of_level = right / np.sqrt(np.diag(normal).clip(1e-6 / data.sigma[0] ** 2))
    squares = precision.squared_ratios().clip(max=THRESHOLD**2)
    squares -= squares.mean()
    share = is_member.mean(axis=0)
    of_noise = squares @ is_member / np.sqrt(squares @ squares * share * (1 - share) + 1e-30)
    return bool(np.abs([of_level, of_noise]).max() < THRESHOLD)


def is_gridded(points: Points) -> bool:
    """Whether most points have both the next longitude and the next latitude beside them."""
    _, column = np.unique(points.longitude.round(5), return_inverse=True)
    _, row = np.unique(points.latitude.round(5), return_inverse=True)
    node = column + 1j * row
    return bool(np.mean(np.isin(node + 1, node) & np.isin(node + 1j, node)) > _ON_LATTICE)


def gross_errors(observations: Observations) -> Flags:
    """Those that stand out from their neighbours. They would pass for a rough field in a fit."""
    found = np.zeros(len(observations), bool)
    for group in observations.points.groups:
        try:
            model, data = _guessed(observations[group.index])
        except InputError:  # nothing to compare with
            continue
        for patches in Patches.covering(data, np.arange(len(data))):
            precision = BlockPrecision(patches.blocks, patches.covariances(model.covariance))
            left_out = leave_one_out(precision, patches.observations, GROSS, is_scaled=False)
            found[group.index[patches.index]] = left_out.is_outlier
    return found
