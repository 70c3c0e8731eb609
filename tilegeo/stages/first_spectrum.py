"""The regional spectrum under a usual sea. The fit of the real sea starts from it."""

from tilegeo.cell.spectra import CellCovariances, pooled_fit
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.numerics.threads import reproducible
from tilegeo.store.work import scratch
from tilegeo.workflow.job import Job


def fit_first_spectrum(job: Job, cells: list[CellCovariances]) -> Fit:
    with reproducible():
        return (
            scratch(job)
            .file("first_spectrum", Fit)
            .find_or_compute(lambda: pooled_fit(job, cells, SeaSurface()))
        )
