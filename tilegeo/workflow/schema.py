"""The workflow and its sections on what to compute.

Those of `entries` and `options` are part of it.
"""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from tilegeo.errors import InputError
from tilegeo.field.quantities import GRAVITY, QUANTITIES, quantity_named
from tilegeo.formats.frames import horizontal_crs
from tilegeo.workflow.dates import expanded
from tilegeo.workflow.entries import Data, OutputQuantity, PointSet
from tilegeo.workflow.options import (
    Angle,
    CovarianceOptions,
    Ocean,
    Screening,
    Section,
    SolverOptions,
    StationOptions,
)

DATED = tuple(one.name for one in QUANTITIES if one.is_dated)
"""Their grids have a dimension of time."""
_OF_LOESS = [name for name in DATED if quantity_named(name).is_sea_level]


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


class Workflow(Section):
    region: Region
    reference: Reference | None = None
    terrain: Terrain | None = None
    data: list[Data] = Field(min_length=1)
    points: list[PointSet] = Field([])
    covariance: CovarianceOptions = CovarianceOptions()  # type: ignore[call-arg]
    stations: StationOptions = StationOptions()  # type: ignore[call-arg]
    solver: SolverOptions = SolverOptions()  # type: ignore[call-arg]
    ocean: Ocean | None = None
    screening: Screening = Screening()  # type: ignore[call-arg]
    output: Output

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for section, sources in (("data", self.data), ("points", self.points)):
            names = [source.name.lower() for source in sources]
            for source in sources:
                if names.count(source.name.lower()) > 1:
                    raise ValueError(
                        f"two [[{section}]] are named {source.name!r}. Give each its own `name`"
                    )
                if source.height == "terrain" and self.terrain is None:
                    raise ValueError(
                        f'{source.name!r} has height = "terrain". '
                        "Add a [terrain] section with a `dem`"
                    )
        if self.output.crs is not None:
            try:
                horizontal_crs(self.output.crs, self.ellipsoid)
            except InputError as error:
                raise ValueError(str(error).rstrip(".")) from None
        kinds = {*self.output.quantities, *(source.quantity for source in self.sources)}
        is_loess = self.solver.method == "loess"
        if is_loess and (len(kinds) > 1 or not kinds <= set(_OF_LOESS) or self.ocean):
            raise ValueError(
                f"loess maps one quantity, {' or '.join(_OF_LOESS)}, "
                "from data of the same. Give only that"
            )
        if is_loess and any(data.parameters or data.stack for data in self.data):
            raise ValueError("loess takes no `parameters` and no `stack`. Leave them out")
        if is_loess and any(data.normal_points for data in self.data):
            raise ValueError("loess needs each height's time. Leave out `normal_points`")
        if self.models_sea and not self.sea_data:
            raise ValueError(
                "the sea's quantities need altimetry or drifters. "
                "Add [[data]] of sea surface heights, topography or currents"
            )
        if self.models_sea and self.solver.method == "spectral":
            raise ValueError(
                'the spectral solver has no dynamic topography. Use method = "auto". '
                'Heights from which you have taken the topography are quantity = "geoid"'
            )
        is_truncated = self.reference is not None and self.reference.max_degree is not None
        if self.covariance.guess == "model" and not is_truncated:
            raise ValueError(
                'guess = "model" takes the degrees that are not removed. Give reference.max_degree'
            )
        if self.output.ensemble and self.solver.method in ("spectral", "loess"):
            raise ValueError(
                f'{self.solver.method} gives no `ensemble`. Leave that out, or use method = "auto"'
            )
        if self.solver.method != "spectral" and any(data.noise_spectrum for data in self.data):
            raise ValueError(
                "`noise_spectrum` is for the spectral solver. "
                'Set solver.method = "spectral", or give `sigma`'
            )
        if (
            self.terrain
            and self.removes_terrain
            and self.reference is None
            and self.terrain.degree is None
        ):
            raise ValueError(
                'reduction = "rtm" needs to know what was removed. '
                "Add [reference], or terrain.degree"
            )
        return self

    @property
    def ellipsoid(self) -> str:
        return "GRS80" if self.reference is None else self.reference.ellipsoid

    @property
    def sources(self) -> list[Data | PointSet]:
        return [*self.data, *self.points]

    @property
    def background_files(self) -> dict[str, str]:
        """The files that belong to no data set, by their key, but for those of the DEM."""
        models = [] if self.reference is None else self.reference.models
        files: dict[str, str | None] = {
            f"model {number + 1}" if number else "model": path for number, path in enumerate(models)
        }
        files |= {
            "prior": None if self.ocean is None else self.ocean.prior,
            "degree_variances": self.covariance.degree_variances,
        }
        files |= {f"errors of {data.name}": data.error_covariance for data in self.data}
        files |= {f"noise of {data.name}": data.noise_spectrum for data in self.data}
        return {key: path for key, path in files.items() if path}

    @property
    def asks_for_sea(self) -> bool:
        """Whether one of the sea's quantities is to be predicted."""
        named = [*self.output.quantities, *(one.signal for one in self.points)]
        is_named = any(quantity_named(name).is_oceanic for name in named)
        return self.solver.method != "loess" and is_named

    @property
    def models_sea(self) -> bool:
        """Whatever was measured on the sea's surface holds its topography."""
        is_wanted = self.asks_for_sea or self.ocean is not None
        return self.solver.method != "loess" and (bool(self.sea_data) or is_wanted)

    @property
    def removes_terrain(self) -> bool:
        return self.terrain is not None and self.terrain.reduction == "rtm"

    @property
    def calibrates(self) -> bool:
        if self.covariance.calibrate is None:
            return self.covariance.fit != "fixed"
        return self.covariance.calibrate

    @property
    def models_surveys(self) -> bool:
        """The other solvers need one covariance for the whole cell, and white noise."""
        return self.covariance.fit != "fixed" and self.solver.method in ("auto", "dense", "sparse")

    @property
    def refines(self) -> bool:
        """Whether the likelihood of the gravity refines the spectrum."""
        is_asked = self.stations.refine and self.covariance.fit == "regularised"
        return is_asked and self.models_surveys and self.has_gravity

    @property
    def varies(self) -> bool:
        """Whether the signal may be stronger in some places than in others."""
        return self.models_surveys and self.stations.varying

    @property
    def has_gravity(self) -> bool:
        return any(data.signal in GRAVITY for data in self.data)

    @property
    def like_sets(self) -> list[list[Data]]:
        """The data sets, in groups whose entries differ only in their files."""
        of_files = {"name", "path", "columns", "variable", "sheet", "crs", "time_units", "survey"}
        groups: dict[str, list[Data]] = {}
        for data in self.data:
            has_own_errors = data.error_covariance or data.noise_spectrum
            key = data.name if has_own_errors else data.model_dump_json(exclude=of_files)
            groups.setdefault(key, []).append(data)
        return list(groups.values())

    @property
    def adjusted_data(self) -> list[Data]:
        """Those whose biases and drifts are found once for the region."""
        surveys = [data for data in self.data if data.are_stations and self.models_surveys]
        passes = [data for data in self.altimetry if data.parameters and self.models_sea]
        return surveys + self.cruise_data + passes

    @property
    def sea_data(self) -> list[Data]:
        return [data for data in self.data if quantity_named(data.signal).is_oceanic]

    @property
    def altimetry(self) -> list[Data]:
        return [data for data in self.data if quantity_named(data.signal).is_sea_level]

    @property
    def cruise_data(self) -> list[Data]:
        """The gravity whose biases and drifts are found once for the region."""
        if self.covariance.fit == "fixed" or self.solver.method == "spectral":
            return []
        return [
            data
            for data in self.data
            if data.signal in GRAVITY and data.parameters and data.regional
        ]

    @property
    def uses_heights(self) -> bool:
        """Whether the run looks for the terrain's attraction in the data."""
        if self.covariance.fit == "fixed" or self.solver.method in ("spectral", "loess"):
            return False
        has_use = self.expects_terrain or self.has_gravity
        return self.stations.heights and has_use

    @property
    def expects_terrain(self) -> bool:
        """Whether the DEM's attraction is taken to be in the data until they deny it.

        Residuals may well lack it.
        """
        return (
            self.terrain is not None
            and self.terrain.reduction == "auto"
            and self.reference is not None
        )

    @property
    def outliers(self) -> Literal["listed", "downweighted", "removed"]:
        if self.screening.remove:
            return "removed"
        is_asked = self.screening.downweight
        if is_asked is None:
            is_asked = self.covariance.fit != "fixed"
        return "downweighted" if is_asked and self.solver.method != "spectral" else "listed"

    def margin(self, data: Data) -> float:
        if self.solver.method == "loess":
            span, _ = self.solver.spans
            return span
        if data.margin is not None:
            return data.margin
        if quantity_named(data.signal).is_from_satellites:
            return 3.0
        return min(max(self.region.cell / 2, 0.5), 1.0)

    @property
    def overlap(self) -> float:
        if self.solver.method == "loess":  # a node's value does not depend on its cell
            return 0.0
        if self.region.overlap is not None:
            return self.region.overlap
        return min(min(map(self.margin, self.data)) / 2, self.region.cell / 4)
