"""`detect_each` on a cube four times the memory limit of each of two workers.

The cube is made on the workers, tile by tile. Outside a disc it is masked, and in the disc's left
half it steps at row 120. Run: python -m bench.cube_cluster
"""

import argparse
import math
import resource
import tempfile
import time

import dask.array as da
import distributed
import numpy as np
import xarray as xr

import cpbackend as cpb
from bench.harness import verdict

ROWS, STEP, TILE = 1000, 120, 32


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=600, help="of each worker, in MB")
    parser.add_argument("--share", type=float, default=0.005, help="of the cells that hold data")
    args = parser.parse_args()
    side = math.ceil(math.sqrt(4e6 * args.limit / (8 * ROWS)))
    y, x = da.meshgrid(*[da.linspace(-0.5, 0.5, side, chunks=TILE)] * 2, indexing="ij")
    land = np.pi * (x**2 + y**2) < args.share
    noise = da.random.default_rng(0).standard_normal((ROWS, side, side), chunks=(-1, TILE, TILE))
    values = noise + 5 * (np.arange(ROWS) >= STEP)[:, None, None] * (x < 0)
    cube = xr.DataArray(da.where(land, values, np.nan), dims=("time", "y", "x"))
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=int(args.limit * 1e6),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=folder,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers, started = set(client.nthreads()), time.perf_counter()
        maps = cpb.detect_each(cube, missing="skip", season=False, max_changes=2).to_xarray()
        seconds, peaks = time.perf_counter() - started, client.run(peak_megabytes)
        stepped = (land & (x < 0)).compute()
    right = np.mean(abs(maps.changepoint.values[stepped] - STEP) <= 1)
    print(f"{cube.shape}, {cube.nbytes / 1e6:,.0f} MB, in {seconds:.0f} s")
    print(f"Steps dated within a row: {right:.2%} of {stepped.sum():,}")
    print(f"Peak MB: client {peak_megabytes():.0f}, workers {[*map(round, peaks.values())]}")
    print(f"No worker was restarted: {verdict(set(peaks) == workers)}")


if __name__ == "__main__":
    main()
