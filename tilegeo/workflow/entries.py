"""The entries of [[data]] and [[points]]: a file, and what its rows are."""

import re
from datetime import date
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from tilegeo.errors import without_credentials
from tilegeo.field.observations import LARGEST_BLOCK
from tilegeo.field.quantities import GRAVITY, QUANTITIES, SLOPE, quantity_named
from tilegeo.workflow.options import Angle, Section

if TYPE_CHECKING:  # a type checker cannot follow a Literal that is computed
    OutputQuantity = str
    InputQuantity = str
else:
    OutputQuantity = Literal[*(one.name for one in QUANTITIES)]
    InputQuantity = Literal[*(one.name for one in QUANTITIES), "gravity", SLOPE]

_UNKNOWN_LEVEL = 10.0
"""In metres, the prior of the constant that slopes leave open. It exceeds any topography."""


class Source(Section):
    name: str = Field(pattern=r"^\w[\w .+-]*$", description="Left out: the file's name.")
    path: str = Field(
        description=(
            "A file, a pattern or a URL, relative to the workflow file. "
            "A mapping may give a DataFrame, a Dataset or a DataArray."
        )
    )
    quantity: InputQuantity = Field(description="What the values are.")
    columns: list[str] | dict[str, str] | None = Field(
        None,
        description="A name for each column, of which unknown ones skip it. "
        'Or the labels of some, such as { height = "Cota" }.',
    )
    variable: str | None = Field(
        None, description="The column or variable of the values, where there are several."
    )
    sheet: str | None = Field(
        None, description="Of a workbook. Left out: the first that holds a table of points."
    )
    crs: str | None = Field(
        None,
        description='Of projected coordinates, such as "EPSG:32735". Left out: what the file says.',
    )
    time_units: str | None = Field(
        None,
        description=(
            'Of times that are numbers, such as "days since 1950-01-01". '
            "Left out: days since 1950 or seconds since 1970, whichever gives a satellite's speed."
        ),
    )
    height: Annotated[float, Field(ge=-12e3, le=5e6)] | Literal["terrain"] | None = Field(
        None,
        description=(
            'For files without a height column: metres, or "terrain" to take it from the DEM. '
            'Left out: "terrain" if there is a DEM, and else 0; '
            "always 0 for `potential` and its gradients."
        ),
    )
    tide_system: Literal["tide_free", "zero_tide", "mean_tide"] | None = Field(
        None,
        description=(
            "Of the values, which are then converted. Left out: what the file says; "
            "else mean-tide for sea surface heights, and the model's for all others."
        ),
    )
    ellipsoid: Literal["GRS80", "WGS84", "GRS67", "TOPEX"] | None = Field(
        None,
        description=(
            "Of the values, which are then converted. "
            "Left out: what the file says, else the result's."
        ),
    )
    period: tuple[date, date] | None = Field(
        None, description="For the sea's quantities: the first and the last day that are used."
    )
    flag: str | None = Field(
        None, description="A column or variable of whole numbers by which rows are chosen."
    )
    good_flags: list[int] = Field([0], min_length=1, description="Its values in the rows to use.")
    coast_distance: float | None = Field(
        None, ge=0, description="Use only rows at sea that lie so many kilometres from the coast."
    )
    ellipsoidal_heights: bool = Field(
        False, description="For `gravity`: the heights are not above sea level."
    )
    atmosphere: bool = Field(True, description="For `gravity`: add the atmospheric correction.")
    corrections: list[Literal["atmosphere", "potsdam", "1930"]] = Field(
        [],
        description=(
            'For gravity and its anomalies, what the values still lack: the "atmosphere" '
            '(+0.87 mGal at sea level), the change from the "potsdam" datum (−14 mGal), '
            'or that from the normal gravity of "1930".'
        ),
    )
    bouguer_density: float | None = Field(
        None,
        gt=1500,
        lt=4000,
        description="For simple Bouguer anomalies: the plate's density in kg/m³. It is put back.",
    )

    @property
    def signal(self) -> str:
        """The quantity once normal gravity is taken off, or slopes are summed."""
        if self.quantity == SLOPE:
            return "sea_surface_height"
        if self.quantity != "gravity":
            return self.quantity
        return "gravity_disturbance" if self.ellipsoidal_heights else "gravity_anomaly"

    @model_validator(mode="after")
    def _selection_is_sound(self) -> Self:
        if self.period is not None and not quantity_named(self.signal).is_oceanic:
            raise ValueError("`period` is for altimetry and currents. Leave it out")
        if self.period is not None and self.period[1] < self.period[0]:
            raise ValueError("`period` ends before it begins. Swap its dates")
        if self.flag is None and self.good_flags != [0]:
            raise ValueError("`good_flags` are values of a `flag`. Name that column")
        return self

    @model_validator(mode="after")
    def _corrections_need_gravity(self) -> Self:
        if self.quantity != "gravity" and (self.ellipsoidal_heights or not self.atmosphere):
            raise ValueError(
                '`ellipsoidal_heights` and `atmosphere` are for quantity = "gravity". '
                "Leave them out"
            )
        if self.corrections and self.signal not in GRAVITY:
            raise ValueError("`corrections` are for gravity and its anomalies. Leave them out")
        if self.quantity == "gravity" and {"atmosphere", "1930"} & {*self.corrections}:
            raise ValueError(
                "observed gravity gets the atmosphere and normal gravity by itself. "
                'Keep only "potsdam"'
            )
        if self.bouguer_density is not None and self.quantity not in GRAVITY:
            raise ValueError('`bouguer_density` is for quantity = "gravity_anomaly". Leave it out')
        if "1930" in self.corrections and self.ellipsoid is not None:
            raise ValueError(
                'the correction "1930" already names the normal field. Leave out `ellipsoid`'
            )
        return self

    @model_validator(mode="before")
    @classmethod
    def _named_after_file(cls, given: Any) -> Any:
        if isinstance(given, dict) and "name" not in given:
            stem = PurePosixPath(without_credentials(str(given.get("path", "")))).name.split(".")[0]
            return given | {"name": re.sub(r"\W+", "_", stem).strip("_") or "data"}
        return given


class Data(Source):
    """A set of observations."""

    sigma: float | None = Field(
        None,
        gt=0,
        description=(
            "The noise, in the quantity's unit. A `sigma` column goes first. "
            "With neither, it is estimated."
        ),
    )
    margin: Angle | None = Field(
        None,
        ge=0,
        le=180,
        description=(
            "The distance around each cell from which data are taken, in degrees of arc (111 km). "
            "Left out: 3 for `potential` and its gradients; else half the cell, within 0.5 to 1."
        ),
    )
    parameters: list[Literal["bias", "tilt"]] = Field(
        [],
        description=(
            "Unknowns of each track, cruise or flight line. Without a `track` column, "
            "altimetry is split into passes, and other files are one track each."
        ),
    )
    regional: bool = Field(
        True,
        description=(
            "For gravity with `parameters`: adjust each cruise once for the whole region. "
            'If this is false, or with fit = "fixed", each cell finds them alone.'
        ),
    )
    filter_length: float | None = Field(
        None,
        gt=0,
        le=200,
        description=(
            "For lines whose values were smoothed: the wavelength in km that kept half its "
            "amplitude. For a filter of 100 s at 60 m/s it is 6."
        ),
    )
    survey: str | None = Field(
        None,
        description=(
            "For gravity stations: the column that names each one's survey. "
            "Left out: a column named survey, agency, campaign, source or layer, if there is one."
        ),
    )
    bias_sigma: float | None = Field(
        None, gt=0, description="A prior for the biases. Left out: they are free."
    )
    tilt_sigma: float | None = Field(
        None, gt=0, description="A prior for the tilts, per 100 km. Left out: they are free."
    )
    correlated_sigma: float | None = Field(
        None, gt=0, description="A further error, correlated along each track."
    )
    correlation_length: float = Field(
        100.0, gt=0, description="Kilometres in which that correlation falls to 1/e."
    )
    error_covariance: str | None = Field(
        None,
        description=(
            "In place of sigmas: "
            "a matrix (.npy or text) with a row and a column per row of the file."
        ),
    )
    error_offset: int | None = Field(
        None,
        ge=0,
        description=(
            "For data sets that share one `error_covariance`, so that their errors are correlated: "
            "the number of its rows that come before this set's."
        ),
    )
    noise_spectrum: str | None = Field(
        None,
        description=(
            "For `spectral`, in place of sigmas: rows of degree and noise variance, "
            "up to the grid's last."
        ),
    )
    block: Angle | None = Field(
        None, gt=0, description="Replace the residuals by their means in blocks of this side."
    )
    mean_over: Angle | None = Field(
        None,
        gt=0,
        le=LARGEST_BLOCK,
        description="For values that are means: the side of their blocks, as of a grid's cells.",
    )
    stack: bool = Field(False, description="Average each pass's repeat cycles into a mean profile.")
    normal_points: bool | None = Field(
        None,
        description=(
            "For altimetry: replace all passes by one mean surface in blocks of 3′. "
            "Left out: only if they are hundreds, fill those blocks fourfold, and no date is asked."
        ),
    )
    check: bool = Field(
        True,
        description=(
            "Stop if the data contradict what is known, and a usual slip explains it. "
            "If false, only warn."
        ),
    )

    @property
    def has_tracks(self) -> bool:
        is_described = self.parameters or self.correlated_sigma or self.filter_length or self.stack
        return bool(is_described or quantity_named(self.signal).is_sea_level)

    @property
    def states_errors(self) -> bool:
        return bool(self.sigma or self.error_covariance or self.noise_spectrum)

    @property
    def are_stations(self) -> bool:
        """Whether this is gravity whose errors the user has described by no more than a sigma."""
        is_described = self.has_tracks or self.error_covariance or self.noise_spectrum
        return self.signal in GRAVITY and not is_described

    @property
    def suits_normal_points(self) -> bool:
        """Whether these are single heights that hold the mean sea, and no key averages them."""
        quantity = quantity_named(self.signal)
        is_height = quantity.is_sea_level and "mean" in quantity.fields and self.quantity != SLOPE
        is_averaged = self.stack or self.block or self.mean_over or self.filter_length
        return is_height and not (is_averaged or self.error_covariance)

    @model_validator(mode="after")
    def _normal_points_need_heights(self) -> Self:
        if self.normal_points and not self.suits_normal_points:
            raise ValueError(
                "`normal_points` is for heights of the sea surface or its topography, without "
                "`stack`, `block`, `mean_over`, `filter_length` or `error_covariance`. Leave it out"
            )
        return self

    @model_validator(mode="before")
    @classmethod
    def _slopes_lack_a_level(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("quantity") != SLOPE:
            return given
        for key in ("stack", "error_covariance", "correlated_sigma"):
            if given.get(key):
                raise ValueError(f"`{key}` is not for slopes. Leave it out, or give the heights")
        parameters = ["bias", "tilt"] if "tilt" in given.get("parameters", ()) else ["bias"]
        return given | {"parameters": parameters, "bias_sigma": _UNKNOWN_LEVEL}

    @model_validator(mode="after")
    def _survey_needs_stations(self) -> Self:
        if self.survey is not None and not self.are_stations:
            raise ValueError(
                "`survey` is for gravity without `parameters` and without correlated errors. "
                "Leave it out"
            )
        return self

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        has_other_noise = self.sigma or self.correlated_sigma or self.block or self.stack
        if self.error_covariance is not None and has_other_noise:
            raise ValueError(
                "`error_covariance` holds all the noise. Leave out the sigmas, `block` and `stack`"
            )
        if self.error_offset is not None and self.error_covariance is None:
            raise ValueError(
                "`error_offset` counts the rows of an `error_covariance`. "
                "Name that, or leave it out"
            )
        needs_every_row = self.error_covariance or self.noise_spectrum or self.stack
        if self.filter_length is not None and needs_every_row:
            raise ValueError(
                "`filter_length` thins the lines. Leave out `stack`, and give the noise as `sigma`"
            )
        if self.noise_spectrum is not None and (self.sigma or self.error_covariance):
            raise ValueError(
                "`noise_spectrum` holds all the noise. Leave out `sigma` and `error_covariance`"
            )
        return self

    @model_validator(mode="after")
    def _priors_need_parameters(self) -> Self:
        for parameter in ("bias", "tilt"):
            if getattr(self, f"{parameter}_sigma") is not None and parameter not in self.parameters:
                raise ValueError(
                    f"`{parameter}_sigma` has no effect. "
                    f'Add "{parameter}" to `parameters`, or leave it out'
                )
        return self


class PointSet(Source):
    """Places to predict at; with values, an independent check.

    They take every key of `[[data]]`, but those that only steer the solve have no effect. Observed
    gravity is checked as an anomaly. With a time column, the sea is taken at those times.
    """

    sigma: float | None = Field(
        None,
        ge=0,
        description=(
            "The noise of the values. A `sigma` column goes first. "
            "With neither, that of like data nearby."
        ),
    )

    @model_validator(mode="before")
    @classmethod
    def _takes_any_data(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if given.get("quantity") == SLOPE:
            raise ValueError("slopes are not predicted. Use a deflection, or list them as [[data]]")
        of_solve = Data.model_fields.keys() - cls.model_fields.keys()
        return {key: value for key, value in given.items() if key not in of_solve}
