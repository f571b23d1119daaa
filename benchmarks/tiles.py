"""`restore` and `deblur` in tiles: against the whole, and from Zarr to Zarr on Dask's workers.

    python benchmarks/tiles.py quality
    python benchmarks/tiles.py workers [deblur [untrimmed]]
    python benchmarks/tiles.py large [deblur]    # a stack of 2 GB

"untrimmed" lets the workers keep the memory that they free. The clusters listen on the loopback
interface only.
"""

import contextlib
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
import zarr
from distributed import Client, LocalCluster
from measure import describe_machine, duration, header, row, size, timed

from pylops_tensor import deblur, restore

METHODS = {"restore": restore, "deblur": deblur}
CHUNK = (128, 128, 128)
LARGE = (256, 1024, 1024)
SEAM = 2  # pixels on each side of a cut


def bell(*deviations: float) -> np.ndarray:
    point = np.pad(np.ones((1,) * len(deviations)), [(int(3 * s + 0.9),) for s in deviations])
    return scipy.ndimage.gaussian_filter(point, deviations, mode="constant")


def disc(radius: int) -> np.ndarray:
    return 1.0 * (np.hypot(*np.indices((2 * radius + 1,) * 2) - radius) <= radius)


def vesicles(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Hollow spheres of up to 500 photons a voxel, on a background of 10."""
    rng, scene = np.random.default_rng(seed), np.full(shape, 10.0)
    for _ in range(scene.size // 40_000):
        centre, radius = rng.random(3) * shape, rng.uniform(4, 11)
        box = tuple(
            slice(max(0, int(c - radius - 3)), min(n, int(c + radius + 4)))
            for c, n in zip(centre, shape, strict=True)
        )
        distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(np.ogrid[box], centre, strict=True)))
        scene[box] += rng.uniform(150, 500) * np.exp(-((distance - radius) ** 2) / 1.5)
    return scene


def observed(scene: np.ndarray, psf: np.ndarray, sigma: float | None) -> tuple[np.ndarray, ...]:
    """The truth and its image, with unknown borders. Without `sigma`, photons are counted."""
    kernel = psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim)) / psf.sum()
    blurred, rng = scipy.signal.fftconvolve(scene, kernel, "valid"), np.random.default_rng(0)
    inside = (slice(m // 2, m // 2 + n) for n, m in zip(blurred.shape, kernel.shape, strict=True))
    return scene[tuple(inside)], rng.normal(blurred, sigma) if sigma else rng.poisson(blurred)


def cases() -> Iterator[tuple[Any, ...]]:
    """The constants did not see the cells, the textures, or this stack."""
    pictures = skimage.data
    yield "camera, disc", pictures.camera() / 255, disc(4), 0.01, 128
    yield "retina, streak", pictures.retina()[200:1200, 200:1200, 1] / 255, np.eye(15), 0.003, 256
    yield "Hubble, Gaussian", pictures.hubble_deep_field() / 255, bell(1.5, 1.5), 0.01, 256
    yield "cells, disc", pictures.immunohistochemistry() / 255, disc(3), 0.02, 128
    parts = pictures.brick(), pictures.moon(), pictures.gravel(), pictures.grass()
    quilt = np.block([list(parts[:2]), list(parts[2:])]) / 255
    yield "four textures, disc", quilt, disc(3), 0.01, 256
    yield "vesicles, photons", vesicles((92, 168, 168), 1), bell(2, 1.2, 1.2), None, 80


def quality() -> None:
    header("scene", "shape", "method", "tiles", "overlap", "gain, dB", "along the seams")
    for name, scene, psf, sigma, chunk in cases():
        truth, image = observed(scene, psf, sigma)
        options: Any = {"channel_axis": -1} if image.ndim > psf.ndim else {}
        for method in METHODS.values():
            whole = method(image, psf, **options)[0]
            lazy, info = method(image, psf, chunks=chunk, **options)
            tiled, is_seam = lazy.compute(), np.zeros(image.shape, bool)
            for axis, lengths in enumerate(lazy.chunks):
                for cut in np.cumsum(lengths)[:-1]:
                    np.moveaxis(is_seam, axis, 0)[cut - SEAM : cut + SEAM] = True
            before, after = (whole - truth) ** 2, (tiled - truth) ** 2
            gains = (before[at].sum() / after[at].sum() for at in (..., is_seam))
            layout = info.assumed["tiles"], max(info.assumed["overlap"])
            decibels = (f"{10 * np.log10(gain):+.2f}" for gain in gains)
            row(name, size(image.shape), method.__name__, *layout, *decibels)


def write_stack(path: Path, shape: tuple[int, ...], dtype: type) -> Any:
    """One blurred chunk of vesicles on a camera's offset, with new photons in each repetition."""
    light = scipy.ndimage.gaussian_filter(vesicles(CHUNK, 2), (2, 1.2, 1.2), mode="wrap")
    stack = zarr.create_array(str(path), shape=shape, chunks=CHUNK, dtype=dtype)
    rng = np.random.default_rng(0)
    for index in np.ndindex(stack.cdata_shape):
        stack.blocks[index] = 100 + rng.poisson(light)
    return stack


@contextlib.contextmanager
def workers_on_loopback(count: int) -> Iterator[Client]:
    options: Any = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        yield client


def own_peak_bytes() -> int:
    """On Linux. The figure of `getrusage` would count the parent's peak too."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def prepared(name: str, stack: Any) -> tuple[Any, float]:
    """The lazy result, and the seconds that its sample takes."""
    return timed(lambda: METHODS[name](stack, bell(2, 1.2, 1.2), chunks="auto")[0])


def store(lazy: Any, path: Path, client: Client, kill_after: float | None = None) -> float:
    """The seconds that it takes."""
    client.run(__import__, "pylops_tensor")
    start = time.perf_counter()
    work = client.compute(lazy.to_zarr(str(path), compute=False))
    if kill_after is not None:
        victim = min(client.run(os.getpid).values())
        time.sleep(kill_after)
        assert not work.done()
        os.kill(victim, signal.SIGKILL)
    work.result()
    return time.perf_counter() - start


def workers(name: str = "restore", memory: str = "trimmed") -> None:
    if memory == "untrimmed":
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    header("method", "stack", "sample", "call", "1 worker", "2 workers", "gain", "one killed")
    shape = (128, 128, 512) if name == "restore" else (256, 512, 256)
    seconds: dict[str, list[float]] = {"first": [], "warm": []}
    with tempfile.TemporaryDirectory() as folder:
        stack = write_stack(Path(folder, "stack"), shape, np.float32)
        lazy, sampling = prepared(name, stack)
        for count in 1, 2:
            with workers_on_loopback(count) as client:
                for call, times in seconds.items():
                    times.append(store(lazy, Path(folder, f"{call}{count}"), client))
        with workers_on_loopback(2) as client:
            store(lazy, Path(folder, "killed"), client, kill_after=seconds["first"][1] / 3)
        paths = (str(Path(folder, each)) for each in ("first1", "first2", "killed"))
        first, *others = (dask.array.from_zarr(path).compute() for path in paths)
        outcome = "same" if all(np.array_equal(first, each) for each in others) else "DIFFERS"
    for call, (one, two) in seconds.items():
        figures = duration(one), duration(two), f"{one / two:.2f}x"
        row(name, size(shape), duration(sampling), call, *figures, outcome)


def large(name: str = "restore") -> None:
    """`restore` works in single precision, so its 2 GB have half as many voxels in double."""
    shape, dtype = (LARGE, np.float64) if name == "restore" else ((512, *LARGE[1:]), np.float32)
    header("method", "stack", "bytes", "sample", "2 workers", "for a voxel", "largest worker")
    with tempfile.TemporaryDirectory() as folder:
        stack = write_stack(Path(folder, "stack"), shape, dtype)
        lazy, sampling = prepared(name, stack)
        with workers_on_loopback(2) as client:
            seconds = store(lazy, Path(folder, "result"), client)
            peak = max(client.run(own_peak_bytes).values())
        times = duration(sampling), f"{seconds:.0f} s", f"{1e6 * seconds / stack.size:.2f} us"
        row(name, size(shape), f"{stack.nbytes / 1e9:.2f} GB", *times, f"{peak / 1e9:.2f} GB")


if __name__ == "__main__":
    describe_machine()
    {"quality": quality, "workers": workers, "large": large}[sys.argv[1]](*sys.argv[2:])
