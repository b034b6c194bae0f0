"""`detect_each` on a cube four times the memory limit of each of two workers.

The cube is made on the workers, tile by tile. All but ``--cells`` of each tile are masked, which
keeps the run short, and those step at row 120. Run: python -m bench.cube_cluster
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

ROWS, STEP, TILE = 400, 120, 50


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def tile(cells: int, block_id: tuple[int, ...]) -> np.ndarray:
    values = np.full((ROWS, TILE * TILE), np.nan)
    values[:, :cells] = np.random.default_rng(block_id).normal(size=(ROWS, cells))
    values[STEP:, :cells] += 5
    return values.reshape(ROWS, TILE, TILE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=600, help="of each worker, in MB")
    parser.add_argument("--cells", type=int, default=3, help="that hold data in each tile")
    args = parser.parse_args()
    count = math.ceil(math.sqrt(4e6 * args.limit / (8 * ROWS)) / TILE)
    chunks = (ROWS,), (TILE,) * count, (TILE,) * count
    cube = xr.DataArray(
        da.map_blocks(tile, args.cells, chunks=chunks, meta=np.empty((0, 0, 0))),
        dims=("time", "y", "x"),
    )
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
    dates = maps.changepoint.values[maps.n_changes.notnull()]
    print(f"{cube.shape}, {cube.nbytes / 1e6:,.0f} MB, in {seconds:.0f} s")
    print(f"Steps dated within a row: {np.mean(abs(dates - STEP) <= 1):.2%} of {len(dates):,}")
    print(f"Peak MB: client {peak_megabytes():.0f}, workers {[*map(round, peaks.values())]}")
    print(f"No worker was restarted: {verdict(set(peaks) == workers)}")


if __name__ == "__main__":
    main()
