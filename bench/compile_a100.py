"""Compile every jittable function for an NVIDIA A100, with no GPU, and report its scratch memory.

Nothing is run. This needs JAX's CUDA plugin and NVIDIA's compiler: see ``make compile-a100``.
"""

import argparse
import importlib.util
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.calls import CALLS, steps
from bench.harness import print_table
from cpbackend.capabilities import SUPPORTED

A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
"""


def cuda_folder() -> Path:
    """Where pip put ``ptxas`` and ``libdevice``."""
    spec = importlib.util.find_spec("nvidia")
    for root in (spec and spec.submodule_search_locations) or ():
        for ptxas in Path(root).glob("*/bin/ptxas"):
            return ptxas.parents[1]
    sys.exit("NVIDIA's compiler is not installed here. Run: make compile-a100")


def absent_a100() -> Any:
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={cuda_folder()}"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags.strip())
    from jax.experimental import topologies

    machine = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    return machine.devices[0]


def shape_for(name: str, n: int, d: int) -> tuple[int, ...]:
    if name == "functional.scores":  # its columns are the points of one curve
        return n, min(d, 1000)
    data = CALLS[name].data
    return (n, d) if data is steps else data(np.random.default_rng(0), n, 1).shape


def rows(names: list[str], n: int, d: int, failed: list[str]) -> Iterator[tuple[Any, ...]]:
    device = absent_a100()
    import jax

    on_device = jax.sharding.SingleDeviceSharding(device)
    for name in names:
        shape, start = shape_for(name, n, d), time.perf_counter()
        size = " x ".join(f"{length:,}" for length in shape)
        try:
            described = jax.ShapeDtypeStruct(shape, np.float32, sharding=on_device)
            memory = jax.jit(CALLS[name].run).lower(described).compile().memory_analysis()
        except Exception as error:
            failed.append(f"{name}: {error}")
            yield name, size, "FAILED", "", "", ""
            continue
        sizes = (
            memory.argument_size_in_bytes,
            memory.temp_size_in_bytes,
            memory.output_size_in_bytes,
        )
        yield name, size, *(f"{count / 1e6:,.1f}" for count in sizes), time.perf_counter() - start


def main() -> None:
    jittable = [name for name, features in SUPPORTED.items() if "jit" in features]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=jittable, default=jittable, metavar="NAME")
    parser.add_argument("--n", type=int, default=100, help="time points (%(default)s)")
    parser.add_argument("--d", type=int, default=10**6, help="panels (%(default)s)")
    arguments = parser.parse_args()
    failed: list[str] = []
    print_table(
        "Compiled for an A100 in float32, not run",
        ("function", "shape", "input MB", "scratch MB", "output MB", "seconds to compile"),
        rows(arguments.only, arguments.n, arguments.d, failed),
    )
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()
