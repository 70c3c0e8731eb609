"""Tiled least-squares collocation for geoids over whole seas and continents.

The names in `__all__` are the public interface, and keep working in later releases. The subpackages are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tilegeo.errors import ClusterError, InputError, SolverError, StoreError, TilegeoError
from tilegeo.version import __version__

if TYPE_CHECKING:
    from tilegeo.collocation.combination import GridInput, combine_grids, noise_spectrum
    from tilegeo.collocation.estimator import Collocation
    from tilegeo.covariance.methods import covariance_table, fit_spectrum
    from tilegeo.covariance.nugget import estimate_sigma
    from tilegeo.covariance.sea_surface import SeaSurface
    from tilegeo.covariance.spectrum import Spectrum
    from tilegeo.field.observations import Observations
    from tilegeo.field.reference import ReferenceField
    from tilegeo.field.terrain import ResidualTerrain
    from tilegeo.formats.grids import read_dem, read_grid
    from tilegeo.formats.icgem import read_icgem
    from tilegeo.formats.opening import read_table
    from tilegeo.heights.solution import Heights, orthometric_heights
    from tilegeo.ocean.passes import split_passes, stack_cycles
    from tilegeo.ocean.variograms import TrackFit, fit_track, fit_tracks, second_order_variogram
    from tilegeo.pipeline.kubernetes import kubernetes_manifests
    from tilegeo.pipeline.planning import Plan, plan
    from tilegeo.pipeline.running import run
    from tilegeo.pipeline.status import Status, status
    from tilegeo.report.maps import plot_map
    from tilegeo.report.tracks import plot_tracks
    from tilegeo.simulation.closed_loop import compare_with_truth, simulate

__all__ = [
    "ClusterError",
    "Collocation",
    "GridInput",
    "Heights",
    "InputError",
    "Observations",
    "Plan",
    "ReferenceField",
    "ResidualTerrain",
    "SeaSurface",
    "SolverError",
    "Spectrum",
    "Status",
    "StoreError",
    "TilegeoError",
    "TrackFit",
    "__version__",
    "combine_grids",
    "compare_with_truth",
    "covariance_table",
    "estimate_sigma",
    "fit_spectrum",
    "fit_track",
    "fit_tracks",
    "kubernetes_manifests",
    "noise_spectrum",
    "orthometric_heights",
    "plan",
    "plot_map",
    "plot_tracks",
    "read_dem",
    "read_grid",
    "read_icgem",
    "read_table",
    "run",
    "second_order_variogram",
    "simulate",
    "split_passes",
    "stack_cycles",
    "status",
]

# Imported on first use, so that `tilegeo --help` need not load the numerical stack.
_HOMES = {
    "Collocation": "collocation.estimator",
    "GridInput": "collocation.combination",
    "Heights": "heights.solution",
    "Observations": "field.observations",
    "Plan": "pipeline.planning",
    "ReferenceField": "field.reference",
    "ResidualTerrain": "field.terrain",
    "SeaSurface": "covariance.sea_surface",
    "Spectrum": "covariance.spectrum",
    "Status": "pipeline.status",
    "TrackFit": "ocean.variograms",
    "combine_grids": "collocation.combination",
    "compare_with_truth": "simulation.closed_loop",
    "covariance_table": "covariance.methods",
    "estimate_sigma": "covariance.nugget",
    "fit_spectrum": "covariance.methods",
    "fit_track": "ocean.variograms",
    "fit_tracks": "ocean.variograms",
    "kubernetes_manifests": "pipeline.kubernetes",
    "noise_spectrum": "collocation.combination",
    "orthometric_heights": "heights.solution",
    "plan": "pipeline.planning",
    "plot_map": "report.maps",
    "plot_tracks": "report.tracks",
    "read_dem": "formats.grids",
    "read_grid": "formats.grids",
    "read_icgem": "formats.icgem",
    "read_table": "formats.opening",
    "run": "pipeline.running",
    "second_order_variogram": "ocean.variograms",
    "simulate": "simulation.closed_loop",
    "split_passes": "ocean.passes",
    "stack_cycles": "ocean.passes",
    "status": "pipeline.status",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tilegeo' has no attribute {name!r}")
    return getattr(import_module(f"tilegeo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
