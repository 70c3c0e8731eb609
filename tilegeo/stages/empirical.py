"""A cell's empirical covariances, and the fingerprint of its data."""

from tilegeo.cell.spectra import CellCovariances, for_fitting
from tilegeo.cell.window import coloured_noise, grid_of, read_window
from tilegeo.covariance.empirical import Empirical, empirical_covariances
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.rows import CellRows, Noise
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch
from tilegeo.workflow.job import Job


def estimate_covariances(job: Job, rows: CellRows, noise: Noise) -> CellCovariances:
    empiricals = (scratch(job) / "empirical").file(rows.cell.name, list[Empirical])

    def estimate() -> str:
        window = read_window(job, rows, noise)
        found = []
        if window.observations is not None:
            with reproducible():
                found = empirical_covariances(for_fitting(job, window), coloured_noise(job, window))
        empiricals.save(found)
        return digest(window.fingerprint, *grid_of(job, window))

    fingerprint = (
        (scratch(job) / "fingerprints").file(rows.cell.name, str).find_or_compute(estimate)
    )
    return CellCovariances(rows, noise, empiricals, fingerprint)
