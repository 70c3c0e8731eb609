"""The whole workflow: whether its sections agree, and what follows from them together.

Its parts are in `sections`, `entries` and `options`.
"""

from typing import Literal, Self

from pydantic import Field, model_validator

from tilegeo.errors import InputError
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.formats.frames import horizontal_crs
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.options import (
    CovarianceOptions,
    Ocean,
    Screening,
    Section,
    SolverOptions,
    StationOptions,
)
from tilegeo.workflow.sections import DATED, Output, Reference, Region, Terrain

_OF_LOESS = [name for name in DATED if quantity_named(name).is_sea_level]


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
