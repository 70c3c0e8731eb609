"""The sections of a workflow that say how to compute.

Those that say what to compute are in `sections`.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _angle(value: Any) -> Any:
    """Degrees from a number, or from text such as "2m" (arc minutes) and "30s" (arc seconds)."""
    if not isinstance(value, str):
        return value
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([dms]?)\s*", value)):
        raise ValueError(
            f"{value!r} is not an angle. "
            'Write degrees (0.5), arc minutes ("2m") or arc seconds ("30s")'
        )
    number, unit = match.groups()
    return float(number) / {"m": 60, "s": 3600}.get(unit, 1)


Angle = Annotated[float, BeforeValidator(_angle)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class CovarianceOptions(Section):
    """Where the degree variances come from."""

    fit: Literal["regularised", "simplex", "tscherning-rapp", "fixed"] = Field(
        "regularised",
        description='Fit them per cell, or use `degree_variances` as they are ("fixed").',
    )
    degree_variances: str | None = Field(
        None,
        description=(
            "Rows of degree and variance of T in m⁴/s⁴ on the sphere R; zero elsewhere. "
            "For a fit, its prior."
        ),
    )
    guess: Literal["rule", "model"] = Field(
        "rule",
        description=(
            'Where a fit starts beyond the removed degree: from Tscherning and Rapp\'s "rule", or '
            'from the "model"\'s own degrees above reference.max_degree, with nothing beyond them.'
        ),
    )
    smoothing: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The weight of each neighbouring cell's covariances in a cell's fit.",
    )
    calibrate: bool | None = Field(
        None,
        description=(
            "Scale each cell's errors to its cross-validation. "
            'Left out: true, unless fit = "fixed".'
        ),
    )
    floor: bool = Field(
        True, description="Keep a fit from going below the errors that the reference model states."
    )
    terrain_errors: bool = Field(
        True,
        description="Add the errors of the ground's height and density to those of the result.",
    )

    @model_validator(mode="after")
    def _fixed_needs_file(self) -> Self:
        if self.fit == "fixed" and self.degree_variances is None:
            raise ValueError('fit = "fixed" needs a spectrum. Name its file in `degree_variances`')
        if self.guess == "model" and self.degree_variances is not None:
            raise ValueError(
                '`degree_variances` and guess = "model" each give a prior. Leave one out'
            )
        return self


class StationOptions(Section):
    """What is learnt from gravity stations. None of it applies with fit = "fixed"."""

    heights: bool = Field(
        True,
        description=(
            "Remove and restore the terrain if gravity rises with the stations' heights. "
            "Without a DEM, grids then lie on the ground that the stations outline; "
            "if this is false, at height 0."
        ),
    )
    refine: bool = Field(
        True, description="Refine the regularised fit by the likelihood of the gravity."
    )
    varying: bool = Field(
        True, description="Let the strength of the short waves, and that of the sea, vary in space."
    )
    surveys: bool = Field(True, description="Estimate a noise level and an offset for each survey.")
    correlated_sigma: float | None = Field(
        None,
        ge=0,
        description=(
            "In mGal: each survey's error that is correlated over 50 km, and the sigma of "
            "gravity's level; 0 for neither. Left out: both are fitted, from 0.3."
        ),
    )


class Ocean(Section):
    """The dynamic topography.

    Any of the sea's quantities as data or output turns it on. What is left out is fitted.
    """

    prior: str | None = Field(
        None, description="A grid of mean dynamic topography in metres, to remove and restore."
    )
    prior_variable: str | None = Field(None, description="Its variable, where there are several.")
    mean_sigma: float | None = Field(
        None, gt=0, description="Of the mean topography, less the prior, in metres."
    )
    mean_degree: float | None = Field(
        None, ge=2, description="Where its degree variances start to fall."
    )
    varying_sigma: float | None = Field(
        None, ge=0, description="Of the time-varying part, in metres; 0 for none."
    )
    varying_degree: float | None = Field(
        None, ge=2, description="Where its degree variances start to fall."
    )
    correlation_days: float | None = Field(
        None, gt=0, description="In which its correlation falls to 1/e."
    )
    depth: float | None = Field(
        None, ge=1e3, le=2e5, description="Of both parts' Bjerhammar sphere, in metres."
    )

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters of the sea's covariance that are given."""
        return self.model_dump(exclude={"prior", "prior_variable"}, exclude_none=True)


class Screening(Section):
    """Each observation is compared with its prediction from all the others."""

    threshold: float = Field(4.0, ge=2, description="A misfit of so many sigmas marks an outlier.")
    remove: bool = Field(
        False, description="Solve without the outliers. They are listed either way."
    )
    downweight: bool | None = Field(
        None,
        description=(
            "Give outliers the less weight the further out they lie. "
            'Left out: true, unless fit = "fixed".'
        ),
    )


class SolverOptions(Section):
    """How each cell is solved."""

    method: Literal["auto", "dense", "sparse", "finite", "spectral", "loess"] = Field(
        "auto",
        description=(
            '"auto" takes "dense" or "sparse" for each cell, by time and memory. '
            '"spectral" is for grids, and "loess" smooths sea level in place of collocation.'
        ),
    )
    span: Angle | None = Field(
        None, gt=0, le=30, description="For `loess`: the half-span in degrees. Left out: 3."
    )
    days: float | None = Field(
        None, gt=0, le=730, description="For `loess`: the half-span in time. Left out: 30."
    )
    support: Angle | None = Field(
        None,
        gt=0,
        le=180,
        description="For `finite`: where the taper ends. Left out: chosen from the spectrum.",
    )

    @property
    def spans(self) -> tuple[float, float]:
        """The half-spans of loess, in degrees and in days."""
        return self.span or 3.0, self.days or 30.0

    @model_validator(mode="after")
    def _support_needs_finite(self) -> Self:
        if self.support is not None and self.method != "finite":
            raise ValueError('`support` has no effect. Set method = "finite", or leave it out')
        if (self.span or self.days) and self.method != "loess":
            raise ValueError(
                '`span` and `days` have no effect. Set method = "loess", or leave them out'
            )
        return self
