"""Fitting the stations' covariance so that it predicts them best, across narrow gaps and wide ones.

The likelihood is that of each station's residual e, of variance v, against some neighbours:

    −2 ln L = Σ (ln v + e²/v)

The unknowns θ are logarithms of variances, and Fisher's scoring finds them. With u the contrast
that gives e, C_k the derivative of the covariance by θ_k, and N the covariance among the
neighbours:

    ∂v/∂θ_k = uᵀ C_k u        ∂e/∂θ_k = −yᵀ N⁻¹ C_k u
    information_kl = Σ [∂v_k ∂v_l / 2v² + (C_k u)ᵀ N⁻¹ (C_l u) / v]
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from tilegeo.covariance.hats import rounded_hats
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.threads import in_parallel
from tilegeo.stations.batches import products, whitened
from tilegeo.stations.model import Bands, Neighbourhoods, Prediction, StationModel, Stations
from tilegeo.stations.neighbours import at_all_scales

NEIGHBOURS = 24
FEWEST_STATIONS = 200
"""With fewer, the likelihood says little beyond the prior."""
_ROWS_AT_ONCE = 256
_KNOT_RATIO = 1.9
"""Knots are about an octave apart. Scattered stations cannot tell narrower bands apart."""
_FIRST_KNOT = 100
"""Longer waves are all but constant across a gap."""
_SPECTRUM_SPREAD = 1.0
_SPECTRUM_REACH = 1.5
"""The prior of the log scales: their standard deviation, and their correlation length in log
degree.
"""
_FINE_SPREAD = 2.0
_HEIGHT_SPREAD = 2.0
_NOISE_SPREAD = 2.5
_CORRELATED_SPREAD = 2.0
"""The same for the other log variances. Each may move by a factor of some tens."""
_CLIP = 4.0
"""In sigmas. A larger residual counts as one of this size, so that a blunder cannot pass for a
rough field.
"""
_MIXED = 0.2
"""A row compares surveys if at least this share of its stations come from another than the
predicted one's.
"""
_MOST_STEPS = 15
_LONGEST_STEP = 1.5
_SETTLED = 2.0
"""The fit ends with a step that lowers −2 ln L by less.

Chance moves that by 1 for each of a dozen unknowns.
"""


@dataclass(frozen=True, eq=False)
class Freedom:
    """What a fit may change."""

    spectrum: bool
    """With the signal beyond it."""
    height_scale: bool
    noise: Flags
    correlated: Flags
    """Both for each survey."""


@dataclass(frozen=True, eq=False)
class Fitted:
    model: StationModel
    gain: float
    """By how much the change of the signal has lowered −2 ln L. Chance gives about 1 for each of
    its unknowns.
    """
    offset_normal: Floats
    offset_right: Floats
    """The normal equations of one offset for each survey."""


class Likelihood:
    """Of one set of stations. `split` is the first degree above the removed model."""

    def __init__(self, stations: Stations, start: StationModel, split: int, per_scale: int) -> None:
        self._start = start
        self._position = _knot_positions(split)
        self._hats = rounded_hats(self._position, _axis(start.spectrum.degrees, split))
        self._bands = Bands(start, self._hats, stations.points)
        rows = at_all_scales(stations.points.vectors, stations.survey, NEIGHBOURS, per_scale)
        batches = np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE))
        self._batches = in_parallel(
            lambda batch: Neighbourhoods.of(stations, batch, self._bands), batches
        )
        knots = self._position.size
        surveys = start.noise_factor.size
        self._ends = np.cumsum([knots, 1, 1, surveys])
        """Of the parts of θ: spectrum, fine signal, height scale, white errors; the correlated
        errors follow.
        """
        self._unknowns = np.zeros(knots + 2 + 2 * surveys)

    def fit(self, stations: Stations, freedom: Freedom) -> Fitted:
        """Go on from the last fit.

        The stations' values, strengths and blunders may have changed since.
        """
        is_free = np.concatenate(
            [
                [freedom.spectrum] * self._ends[1],
                [freedom.height_scale],
                freedom.noise,
                freedom.correlated,
            ]
        )
        free = np.ix_(is_free, is_free)
        prior_weight = np.linalg.inv(self._prior()[free])
        for _ in range(_MOST_STEPS):
            sums = in_parallel(lambda near: self._sums(near, stations), self._batches)
            gradient, information, offset_normal, offset_right = (
                np.sum(one, axis=0) for one in zip(*sums, strict=True)
            )
            slope = gradient[is_free] - prior_weight @ self._unknowns[is_free]
            step = np.linalg.solve(information[free] + prior_weight, slope)
            self._unknowns[is_free] += step / max(1.0, np.abs(step).max(initial=0) / _LONGEST_STEP)
            if step @ slope < _SETTLED:
                break
        # The noise is free under both models, so only the evidence that it cannot take up counts
        # for the signal.
        signal = slice(self._ends[2])
        covariance = np.linalg.inv(information + np.linalg.inv(self._prior()))[signal, signal]
        gain = self._unknowns[signal] @ np.linalg.solve(covariance, self._unknowns[signal])
        return Fitted(self._model(), float(gain), offset_normal, offset_right)

    def _prior(self) -> Floats:
        distance = np.abs(self._position[:, None] - self._position)
        surveys = np.eye(self._start.noise_factor.size)
        return block_diag(
            _SPECTRUM_SPREAD**2 * np.exp(-distance / _SPECTRUM_REACH),
            _FINE_SPREAD**2,
            _HEIGHT_SPREAD**2,
            _NOISE_SPREAD**2 * surveys,
            _CORRELATED_SPREAD**2 * surveys,
        )

    def _model(self, *, with_spectrum: bool = True) -> StationModel:
        start = self._start
        scales, fine, steepness, noise, correlated = np.split(np.exp(self._unknowns), self._ends)
        return replace(
            start,
            spectrum=Spectrum(start.spectrum.variances * (scales @ self._hats))
            if with_spectrum
            else start.spectrum,
            fine_sigma=start.fine_sigma * float(np.sqrt(fine[0])),
            height_scale=start.height_scale / float(steepness[0]),
            noise_factor=start.noise_factor * noise,
            correlated_sigma=start.correlated_sigma * np.sqrt(correlated),
        )

    def _sums(
        self, near: Neighbourhoods, stations: Stations
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The gradient of ln L and its information, and the normal equations of the surveys'
        offsets.
        """
        bands = self._bands
        model = self._model(with_spectrum=False)
        scales: Floats = np.exp(self._unknowns[bands.band]).astype(near.long.dtype)
        long = np.tensordot(scales[~bands.is_short], near.long, 1)
        short = np.tensordot(scales[bands.is_short], near.short, 1)
        found = Prediction(near, stations, model, long, short)
        residual = found.residual
        variance = found.variance

        member = stations.survey[near.members] == np.arange(model.noise_factor.size)[:, None, None]
        images = self._images(near, found, scales, member)
        white = whitened(found.factors, images, variance**-0.5)
        (white_values,) = whitened(
            found.factors, stations.value[near.members][None], np.sqrt(variance)
        )
        variance_slope = np.einsum("kic,ic->ck", images, found.contrast) / variance[:, None]
        residual_slope = -np.einsum("kic,ic->ck", white, white_values)

        weight = np.minimum(1.0, _CLIP**2 * variance / (residual**2 + 1e-30)) / variance
        gradient = (weight * residual**2 - 1) @ variance_slope / 2 - (
            weight * residual
        ) @ residual_slope
        white = white.reshape(len(white), -1)
        information = variance_slope.T @ variance_slope / 2 + np.dot(white, white.T)
        design = np.einsum("ic,sic->cs", found.contrast, member)
        return (
            gradient,
            information,
            design.T @ (weight[:, None] * design),
            design.T @ (weight * residual),
        )

    def _images(
        self, near: Neighbourhoods, found: Prediction, scales: Floats, member: Flags
    ) -> Floats:
        """C_k u for each unknown, in the shape (unknowns, size, rows)."""
        bands = self._bands
        of_parts = np.empty((scales.size, *found.contrast.shape))
        of_parts[~bands.is_short] = products(near.long, found.contrast)
        of_parts[bands.is_short] = products(near.short * found.on_short, found.contrast)
        of_knots = np.tensordot(
            scales * (bands.band == np.arange(self._position.size)[:, None]), of_parts, 1
        )

        # Within one survey, a correlated error looks like signal. Only where surveys meet can the
        # two be told apart.
        compares_surveys = (member != member[:, -1:]).any(axis=0).mean(axis=0) >= _MIXED
        white = found.noise * found.contrast
        correlated = found.correlated * compares_surveys
        return np.concatenate(
            [of_knots, [found.fine, found.uneven], white * member, correlated * member]
        )


def _axis(degree: Floats, split: int) -> Floats:
    """Log degree, with a gap at the end of the removed model, whose errors have little to do with
    the signal.
    """
    return np.log(np.maximum(degree, 1.0)) + _SPECTRUM_REACH * (degree >= split)


def _knot_positions(split: int) -> Floats:
    spans = (
        [(_FIRST_KNOT, split - 1), (split, MAX_DEGREE)]
        if split > _FIRST_KNOT + 1
        else [(_FIRST_KNOT, MAX_DEGREE)]
    )
    knots = [
        np.geomspace(low, high, max(2, round(np.log(high / low) / np.log(_KNOT_RATIO)) + 1))
        for low, high in spans
    ]
    return _axis(np.concatenate(knots).round(), split)
