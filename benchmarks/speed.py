"""Ratios of time and memory, side by side in one run: python -m benchmarks.speed [NAME ...]

All input is simulated. `peers` needs the extra of that name: pip install '.[peers]'.
"""

import sys
import timeit

import numpy as np

import tilegeo
from benchmarks import windows
from benchmarks.measuring import dense_operations, lapack_seconds, measured
from tilegeo import Collocation
from tilegeo.collocation.boxes import Cloud
from tilegeo.collocation.sparse.products import CompressedCovariance
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.prisms import add_prisms
from tilegeo.numerics.threads import allowed_threads, limited


def agreement():
    cases = {
        "two kinds": (windows.SPECTRUM, windows.two_kinds(12_000, terrain=True)),
        "gravity alone": (windows.SPECTRUM, windows.gravity_only(12_000)),
        "coast": (windows.SPECTRUM, windows.coast(12_000)),
    }
    for degree in (1000, 1500, 2160):
        ending = windows.band_limited(degree)
        cases[f"coast, to degree {degree}"] = ending, windows.coast(12_000, ending)
    place = (*windows.grid(41), windows.hills(*windows.grid(41)))
    for name, (spectrum, data) in cases.items():
        dense, sparse = (
            Collocation(spectrum, solver=solver).fit(data) for solver in ("dense", "sparse")
        )
        figures = []
        for quantity, unit, scale in (
            ("height_anomaly", "mm", 1e3),
            ("gravity_anomaly", "mGal", 1),
        ):
            (exact, exact_sigma), (found, sigma) = (
                dense.predict(quantity, *place),
                sparse.predict(quantity, *place),
            )
            rms, close = (
                np.sqrt(np.mean((found - exact) ** 2)),
                np.mean(np.abs(sigma / exact_sigma - 1) < 0.05),
            )
            figures.append(f"{rms * scale:.4f} {unit} rms, sigma within 5% at {close:.1%}")
        print(
            f"{name}: {'; '.join(figures)}; {sparse.details['solver']}, "
            f"{sparse.details.get('iterations')} iterations"
        )


def dense_path():
    """5,400 observations to 8,700 points with errors, on one core."""
    data = windows.two_kinds(10_800)[:5400]
    places = np.column_stack(list(windows.scattered(np.random.default_rng(0), 8700)))
    Collocation(windows.SPECTRUM).fit(data[:50]).predict("gravity_anomaly", 11, 40)  # compile
    with limited(1):
        alone = lapack_seconds(5400, 8700)
        with measured() as ours:
            Collocation(windows.SPECTRUM, solver="dense").fit(data).predict(
                "gravity_anomaly", *places.T
            )
    print(
        f"dense {ours.seconds:.1f} s, LAPACK alone {alone:.1f} s: ratio {ours.seconds / alone:.2f}"
    )
    return data, places, ours.seconds


def peers():
    data, places, dense = dense_path()
    try:
        from pykrige import OrdinaryKriging
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    except ImportError:
        print("The peers are not installed: pip install '.[peers]'")
        return
    known = np.column_stack([data.points.longitude, data.points.latitude])
    with limited(1):
        with measured() as default:
            Collocation(windows.SPECTRUM).fit(data).predict("gravity_anomaly", *places.T)
        with measured() as process:
            model = GaussianProcessRegressor(300 * kernels.Matern(0.1), alpha=9, optimizer=None)
            model.fit(known, data.value).predict(places, return_std=True)
        with measured() as kriging:
            variogram = {"sill": 309, "range": 0.3, "nugget": 9}
            OrdinaryKriging(*known.T, data.value, "exponential", variogram).execute(
                "points", *places.T
            )
    print(f"auto {default.seconds:.1f} s")
    for name, peer in (("scikit-learn", process), ("PyKrige", kriging)):
        ratios = (
            f"{peer.seconds / dense:.2f} times dense, "
            f"{peer.seconds / default.seconds:.2f} times auto"
        )
        print(f"{name} {peer.seconds:.1f} s: {ratios}")


def synthesis():
    """Degree 2190 at a million points of the Mediterranean, 0 to 3,000 m high."""
    random, size = np.random.default_rng(0), 2191
    cosine, sine = np.tril(
        random.standard_normal((2, size, size)) * 1e-5 / np.arange(1, size + 1)[:, None] ** 2
    )
    cosine[0, 0] = 1
    field = tilegeo.ReferenceField(
        HarmonicModel("simulated", 3.986004415e14, 6378136.3, cosine, sine)
    )
    place = [random.uniform(*limits, 1_000_000) for limits in ((-6, 37), (30, 46), (0, 3000))]
    for quantity in ("height_anomaly", "gravity_anomaly"):
        with measured() as run:
            field.evaluate(quantity, *place, threads=allowed_threads())
        print(f"{quantity}: {run.seconds:.1f} s, {run.memory / 1e9:.1f} GB")


def kernels():
    """On one core, beside LAPACK's rate of arithmetic and a plain pass through memory."""

    def fastest(call):
        return min(timeit.repeat(call, number=1, repeat=5))

    data = windows.two_kinds(20_000)
    signal = SpectralCovariance(windows.SPECTRUM).between(data.points, data.points, data.sigma)
    block, bodies, large = (
        np.empty((200, 2000)),
        np.random.default_rng(0).normal(size=(7, 10_000)),
        np.ones(50_000_000),
    )
    with limited(1):
        rate, bandwidth = (
            dense_operations(2000, 2000) / lapack_seconds(2000, 2000),
            large.nbytes / fastest(lambda: large @ large),
        )
        # The operations of each are counted from its source.
        entry = fastest(lambda: signal.block(slice(200), slice(2000), block)) / block.size
        corner = fastest(lambda: add_prisms(bodies, 10_000, np.zeros(4))) / 80_000
        product = CompressedCovariance(
            signal, Cloud.of(data.points), data.track, data.sigma, 2.5e-3, np.float32
        )
        streamed = 2 * 4 * product.stored / fastest(lambda: product @ data.value[:, None])
    print(f"LAPACK {rate / 1e9:.0f} Gflop/s, memory {bandwidth / 1e9:.0f} GB/s")
    for name, seconds, operations in (
        ("A covariance", entry, 18),
        ("A prism's corner", corner, 230),
    ):
        print(f"{name}: {seconds * 1e9:.1f} ns, {operations / seconds / rate:.0%} of LAPACK's rate")
    print(f"The compressed product reads {streamed / bandwidth:.0%} as fast as memory")


if __name__ == "__main__":
    benchmarks = {one.__name__: one for one in (agreement, kernels, peers, synthesis)}
    for name in sys.argv[1:] or benchmarks:
        print(f"== {name}", flush=True)
        benchmarks[name]()
