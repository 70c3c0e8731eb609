"""Tiled least-squares collocation for geoids over whole seas and continents.

The names in `__all__` are the public interface, and keep working in later releases. The subpackages
are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tilegeo.errors import ClusterError, InputError, SolverError, StoreError, TilegeoError
from tilegeo.version import __version__

if TYPE_CHECKING:
    from tilegeo.checks.validation import Validation
    from tilegeo.comparison.difference import compare
    from tilegeo.covariance.sea_surface import SeaSurface
    from tilegeo.covariance.spectrum import Spectrum
    from tilegeo.field.combined import combine_models
    from tilegeo.field.observations import Observations
    from tilegeo.field.reference import ReferenceField
    from tilegeo.field.terrain import ResidualTerrain
    from tilegeo.formats.grids import read_grid
    from tilegeo.formats.icgem import read_icgem
    from tilegeo.formats.opening import read_table
    from tilegeo.formats.tiles import read_dem
    from tilegeo.heights.result import Heights
    from tilegeo.heights.solution import orthometric_heights
    from tilegeo.model.combination import GridInput, combine_grids, noise_spectrum
    from tilegeo.model.estimator import Collocation
    from tilegeo.model.model import Model
    from tilegeo.model.noise import estimate_sigma
    from tilegeo.model.spectra import covariance_table, fit_spectrum
    from tilegeo.ocean.loess import loess_weights
    from tilegeo.ocean.orbits import Orbit, ground_tracks
    from tilegeo.ocean.passes import split_passes, stack_cycles
    from tilegeo.ocean.resolution import bias_map, resolution, zonal_transfer
    from tilegeo.ocean.sampling import (
        SignalScales,
        noise_variance,
        relative_bias,
        transfer_function,
    )
    from tilegeo.ocean.variograms import TrackFit, fit_track, fit_tracks, second_order_variogram
    from tilegeo.report.cell import plot_cell
    from tilegeo.report.maps import plot_coverage, plot_map
    from tilegeo.report.resolution import plot_resolution
    from tilegeo.report.tracks import plot_tracks
    from tilegeo.report.writing import write_report
    from tilegeo.runs.deploying import kubernetes_manifests
    from tilegeo.runs.exporting import export
    from tilegeo.runs.observing import cell_observations
    from tilegeo.runs.planning import plan
    from tilegeo.runs.running import run
    from tilegeo.runs.starter import starter_workflow
    from tilegeo.runs.status import Status, status
    from tilegeo.runs.validating import validate
    from tilegeo.simulation.closed_loop import compare_with_truth, simulate
    from tilegeo.stages.plan import Plan
    from tilegeo.store.models import read_model

__all__ = [
    "ClusterError",
    "Collocation",
    "GridInput",
    "Heights",
    "InputError",
    "Model",
    "Observations",
    "Orbit",
    "Plan",
    "ReferenceField",
    "ResidualTerrain",
    "SeaSurface",
    "SignalScales",
    "SolverError",
    "Spectrum",
    "Status",
    "StoreError",
    "TilegeoError",
    "TrackFit",
    "Validation",
    "__version__",
    "bias_map",
    "cell_observations",
    "combine_grids",
    "combine_models",
    "compare",
    "compare_with_truth",
    "covariance_table",
    "estimate_sigma",
    "export",
    "fit_spectrum",
    "fit_track",
    "fit_tracks",
    "ground_tracks",
    "kubernetes_manifests",
    "loess_weights",
    "noise_spectrum",
    "noise_variance",
    "orthometric_heights",
    "plan",
    "plot_cell",
    "plot_coverage",
    "plot_map",
    "plot_resolution",
    "plot_tracks",
    "read_dem",
    "read_grid",
    "read_icgem",
    "read_model",
    "read_table",
    "relative_bias",
    "resolution",
    "run",
    "second_order_variogram",
    "simulate",
    "split_passes",
    "stack_cycles",
    "starter_workflow",
    "status",
    "transfer_function",
    "validate",
    "write_report",
    "zonal_transfer",
]

# Imported on first use, so that `tilegeo --help` need not load the numerical stack.
_HOMES = {
    "Collocation": "model.estimator",
    "GridInput": "model.combination",
    "Heights": "heights.result",
    "Model": "model.model",
    "Observations": "field.observations",
    "Orbit": "ocean.orbits",
    "Plan": "stages.plan",
    "ReferenceField": "field.reference",
    "ResidualTerrain": "field.terrain",
    "SeaSurface": "covariance.sea_surface",
    "SignalScales": "ocean.sampling",
    "Spectrum": "covariance.spectrum",
    "Status": "runs.status",
    "TrackFit": "ocean.variograms",
    "Validation": "checks.validation",
    "bias_map": "ocean.resolution",
    "cell_observations": "runs.observing",
    "combine_grids": "model.combination",
    "combine_models": "field.combined",
    "compare": "comparison.difference",
    "compare_with_truth": "simulation.closed_loop",
    "covariance_table": "model.spectra",
    "estimate_sigma": "model.noise",
    "export": "runs.exporting",
    "fit_spectrum": "model.spectra",
    "fit_track": "ocean.variograms",
    "fit_tracks": "ocean.variograms",
    "ground_tracks": "ocean.orbits",
    "kubernetes_manifests": "runs.deploying",
    "loess_weights": "ocean.loess",
    "noise_spectrum": "model.combination",
    "noise_variance": "ocean.sampling",
    "orthometric_heights": "heights.solution",
    "plan": "runs.planning",
    "plot_cell": "report.cell",
    "plot_coverage": "report.maps",
    "plot_map": "report.maps",
    "plot_resolution": "report.resolution",
    "plot_tracks": "report.tracks",
    "read_dem": "formats.tiles",
    "read_grid": "formats.grids",
    "read_icgem": "formats.icgem",
    "read_model": "store.models",
    "read_table": "formats.opening",
    "relative_bias": "ocean.sampling",
    "resolution": "ocean.resolution",
    "run": "runs.running",
    "second_order_variogram": "ocean.variograms",
    "simulate": "simulation.closed_loop",
    "split_passes": "ocean.passes",
    "stack_cycles": "ocean.passes",
    "starter_workflow": "runs.starter",
    "status": "runs.status",
    "transfer_function": "ocean.sampling",
    "validate": "runs.validating",
    "write_report": "report.writing",
    "zonal_transfer": "ocean.resolution",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tilegeo' has no attribute {name!r}")
    return getattr(import_module(f"tilegeo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
