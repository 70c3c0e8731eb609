"""The sections of a workflow that say what to compute."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from tilegeo.field.quantities import QUANTITIES
from tilegeo.workflow.dates import expanded
from tilegeo.workflow.entries import OutputQuantity
from tilegeo.workflow.options import (
    Angle,
    Section,
)

DATED = tuple(one.name for one in QUANTITIES if one.is_dated)
"""Their grids have a dimension of time."""


class Region(Section):
    """The grid and its cells."""

    bounds: tuple[float, float, float, float] = Field(
        description=(
            "West, east, south, north, in degrees; these are grid nodes. "
            "Across 180°: 170, 190 or 170, -170."
        )
    )
    spacing: Angle | None = Field(
        None, gt=0, description="Between nodes. Left out: as near to 5′ as the bounds allow."
    )
    cell: Angle = Field(
        3.0,
        gt=0,
        le=360,
        description="The side of a cell. Cells start in the north-west, and widen beyond 60°.",
    )
    overlap: Angle | None = Field(
        None,
        ge=0,
        description=(
            "How far each cell is predicted beyond its border, for blending. "
            "Left out: half the smallest margin, at most a quarter of the cell."
        ),
    )

    @field_validator("bounds")
    @classmethod
    def _ascending(
        cls, bounds: tuple[float, float, float, float]
    ) -> tuple[float, float, float, float]:
        west, east, south, north = bounds
        if east < west:
            if west >= 180:
                west -= 360
            else:
                east += 360
            if east - west > 180:
                raise ValueError(
                    "east is less than west. "
                    f"Swap them, or write {west:g}, {east:g} to go the long way round"
                )
        if not (-90 <= south < north <= 90 and -360 <= west < east <= west + 360):
            raise ValueError(
                "must be west, east, south, north, with south below north and both within ±90°"
            )
        return west, east, south, north

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        west, east, south, north = self.bounds
        if self.spacing is None:
            return self
        across = (east - west) / self.spacing
        down = (north - south) / self.spacing
        if any(abs(count - round(count)) > 0.02 or count < 0.5 for count in (across, down)):
            raise ValueError(
                f"the bounds are {across:.2f} by {down:.2f} spacings apart. "
                "Change `bounds` or `spacing` so that both are whole numbers"
            )
        if across * down > 1e11:
            raise ValueError(
                f"`spacing` gives {across * down:.1e} nodes. It is in degrees; choose a coarser one"
            )
        return self


class Reference(Section):
    """The global model that is removed and restored. Left out: the data are residuals already."""

    model: str | Annotated[list[str], Field(min_length=1)] = Field(
        description=(
            "An ICGEM file or bare rows `n m C S`, plain or compressed. Or a list of these, which "
            "are weighted by their errors: best one of degree 2190 and a satellite-only one."
        )
    )
    max_degree: int | None = Field(None, ge=2, description="Left out: all of the model.")
    zero_degree: bool = Field(
        True, description="Include the difference in GM, and W0 where `w0` is given."
    )
    w0: (
        Annotated[float, Field(gt=62_636_000, lt=62_638_000)] | Literal["IHRS", "ellipsoid"] | None
    ) = Field(
        None,
        description=(
            "The geoid's potential: a number in m²/s², "
            '"IHRS" for the international one, or "ellipsoid". '
            "Left out: the ellipsoid's, which on GRS80 puts the geoid 0.76 m below that of the "
            "IHRS."
        ),
    )
    ellipsoid: Literal["GRS80", "WGS84"] = Field(
        "GRS80", description="The normal field of data and results."
    )
    tide_system: Literal["tide_free", "zero_tide"] | None = Field(
        None,
        description=(
            "The system of data and results; the model is converted to it. "
            "Left out: the model's own."
        ),
    )
    epoch: Annotated[float, Field(gt=1900, lt=2200)] | date | None = Field(
        None,
        description=(
            "For a time-variable model: a date or a decimal year. Left out: its reference epoch."
        ),
    )
    gm: float | None = Field(
        None, gt=3.9e14, lt=4.1e14, description="For a model without a header, in m³/s²."
    )
    radius: float | None = Field(
        None, gt=6.3e6, lt=6.4e6, description="For a model without a header, in metres."
    )

    @property
    def models(self) -> list[str]:
        return [self.model] if isinstance(self.model, str) else list(dict.fromkeys(self.model))

    @model_validator(mode="after")
    def _constants_suit_one_model(self) -> Self:
        if len(self.models) > 1 and (self.gm or self.radius):
            raise ValueError(
                "`gm` and `radius` cannot say which of several models they are for. "
                "Give that file an ICGEM header, and leave them out"
            )
        return self

    @model_validator(mode="after")
    def _w0_needs_zero_degree(self) -> Self:
        if self.w0 not in (None, "ellipsoid") and not self.zero_degree:
            raise ValueError(
                "`w0` is part of the zero-degree term. Set `zero_degree` to true, or leave `w0` out"
            )
        return self


class Terrain(Section):
    """The surface on which grids are predicted. Left out: height 0."""

    dem: str | Annotated[list[str], Field(min_length=1)] = Field(
        description=(
            "Heights in metres: a file in any grid format, a pattern for tiles, "
            "or a list of these with the best DEM first. A mapping may give a Dataset or DataArray."
        )
    )
    variable: str | None = Field(
        None, description="The variable of the heights, where there are several."
    )
    columns: list[str] | None = Field(None, description="The columns of a table without a header.")
    crs: str | None = Field(
        None, description='Of a projected DEM that names none, such as "EPSG:32735".'
    )
    reduction: Literal["auto", "none", "rtm"] = Field(
        "auto",
        description=(
            '"auto" removes and restores the residual terrain and the sea floor, '
            'unless the data show no trace of them. "rtm" always does. '
            'With "none" that happens only on land, and only if gravity rises with height.'
        ),
    )
    degree: int | None = Field(
        None, ge=2, description="Where the reference surface ends. Left out: with the model."
    )
    rock_density: float = Field(2670.0, gt=1500, lt=4000, description="In kg/m³.")
    water_density: float = Field(1030.0, gt=900, lt=1300, description="Of the sea, in kg/m³.")
    below_zero: Literal["sea", "land"] | None = Field(
        None,
        description=(
            "Takes all negative heights for sea floor, above which the surface is at 0, "
            "or all for dry land. Left out: the coastline decides."
        ),
    )

    @property
    def dems(self) -> list[str]:
        return [self.dem] if isinstance(self.dem, str) else self.dem


class Output(Section):
    """The result."""

    path: str = Field(
        min_length=1,
        description=(
            "The Zarr store, relative to the workflow file. "
            "A mapping may leave it out, for a temporary one."
        ),
    )
    quantities: list[OutputQuantity] = Field(
        ["height_anomaly"], min_length=1, description="The grids to predict."
    )
    dates: Annotated[list[date], BeforeValidator(expanded)] = Field(
        [],
        description=(
            "For the sea's quantities at dates, at midnight UTC: a list, or a range such as "
            "{ first = 2015-03-01, last = 2015-03-31, step = 5 }, whose step is in days."
        ),
    )
    crs: str | None = Field(
        None,
        description=(
            'The geographic frame of the data, such as "EPSG:4258", for the store and its exports '
            "to name. Left out: only the ellipsoid is named."
        ),
    )
    ensemble: int = Field(
        0,
        ge=0,
        le=200,
        description="So many realisations of each error are stored, as `<quantity>_ensemble`.",
    )
    seed: int = Field(0, ge=0, lt=2**32, description="The same seed gives the same realisations.")

    @model_validator(mode="after")
    def _anomalies_need_dates(self) -> Self:
        if any(name in self.quantities for name in DATED) != bool(self.dates):
            raise ValueError(
                "sea level at dates needs both its quantity and `dates`. "
                "Give both, as in dates = [2014-05-25], or neither"
            )
        if sorted(set(self.dates)) != self.dates:
            raise ValueError("`dates` must ascend, each once")
        return self

    @field_validator("quantities")
    @classmethod
    def _each_once(cls, quantities: list[OutputQuantity]) -> list[OutputQuantity]:
        return list(dict.fromkeys(quantities))
