"""XLA's real compilers for a GPU or TPU that is not there, and what their output says. Nothing is run."""

import functools
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from jaxsched.model.draws import BLOCK

_GPU = """gpu_device_info {{ threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: {0} shared_memory_per_block_optin: {1} threads_per_core_limit: {2} core_count: {3}
  fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: {4} l2_cache_size: {5} clock_rate_ghz: {6} device_memory_size: {7}
  cuda_compute_capability {{ major: {8} minor: {9} }} registers_per_core_limit: 65536
  registers_per_block_limit: 65536 {driver} }}
  platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} runtime_version {{ major: 12 minor: 9 }}
  device_description_str: "{10}" """
_DRIVER = 'driver_version: "12.9.0"'
"""Without it, XLA leaves loops out of CUDA graphs. Its older versions do not know the field."""
GPUS = {
    "t4": (65536, 65536, 1024, 40, 320000000000, 4194304, 1.59, 15835660288, 7, 5, "T4"),
    "a100": (167936, 166912, 2048, 108, 1555200000000, 41943040, 1.41, 42298834944, 8, 0, "A100"),
}
_FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "after-all", "opt-barrier", "while"}


class Loop(NamedTuple):
    depth: int
    trips: int | None
    kernels: int
    cycles: int
    """The TPU compiler's estimate for one trip. The GPU's gives none."""


class Report(NamedTuple):
    loops: list[Loop]
    graphed: bool
    """Whether every loop and branch lies inside a CUDA graph, or on a TPU. Nothing then waits for the host."""
    temporary_bytes: int

    @property
    def waits_a_period(self) -> float:
        """How often the host is asked whether a loop goes on, if no loop needs a pass beyond those unrolled.

        A loop of known length needs no answer. Any other needs one each time that it is reached, and one each trip.
        """
        asked = [loop for loop in self.loops if loop.trips is None and not self.graphed]
        return sum(1 if loop.depth >= 2 else 1 / BLOCK for loop in asked)

    @property
    def periods(self) -> list[Loop]:
        """The loops over a block's periods. Reverse mode has several."""
        return [loop for loop in self.loops if loop.depth == 1]

    @property
    def passes(self) -> list[Loop]:
        """The allocation's loops."""
        return [loop for loop in self.loops if loop.depth == 2]


def platform(target: str) -> str:
    return "cuda" if target in GPUS else "tpu"


def compile_for(target: str, function: Callable[..., Any], *args: Any, options: dict[str, Any]) -> Report:
    if not os.environ.get("JAXSCHED_OFFLINE"):
        raise RuntimeError("Start this through benchmarks/offline, which takes the network away.")
    place = SingleDeviceSharding(_device(target))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), args)
    with tempfile.TemporaryDirectory() as folder:
        dump = {"xla_dump_to": folder} if target in GPUS else {}
        program: Any = jax.jit(function).lower(*shapes).compile(options | dump)
        # The second file, which sorts last, exists only if XLA has made CUDA graphs.
        thunks = sorted(Path(folder).glob("*thunk_sequence*.txt"))
        graphed = not dump or _host_driven_loops(thunks[-1].read_text()) == 0
        # Older versions give the optimised program of a GPU that is not there only in a file.
        hlo = program.as_text() or next(Path(folder).glob("*after_optimizations.txt")).read_text()
    return Report(_loops(hlo), graphed, program.memory_analysis().temp_size_in_bytes)


@functools.cache
def knows_the_driver() -> bool:
    """Whether this XLA can be told of a driver, and so shows which loops it would put into a CUDA graph."""
    try:
        _gpu("t4", _DRIVER)
    except jax.errors.JaxRuntimeError as error:
        if "Failed to parse" not in str(error):
            raise
        return False
    return True


def _gpu(target: str, driver: str) -> Any:
    config = _GPU.format(*GPUS[target], driver=driver)
    return topologies.get_topology_desc(target, "cuda", target_config=config, topology="1x1x1").devices[0]


def _device(target: str) -> Any:
    if target in GPUS:
        return _gpu(target, _DRIVER if knows_the_driver() else "")
    return topologies.get_topology_desc(f"{target}:2x2", "tpu").devices[0]


def _host_driven_loops(thunks: str) -> int:
    count, graph_indent = 0, None
    for indent, kind in re.findall(r"^( *)(?:\d+: )?(k[A-Z]\w+)", thunks, re.M):
        if graph_indent is None or len(indent) <= graph_indent:
            graph_indent = len(indent) if kind == "kCommandBuffer" else None
            count += kind in ("kWhile", "kConditional")
    return count


def _loops(hlo: str) -> list[Loop]:
    bodies: dict[str, list[tuple[str, ...]]] = {}
    entry = ""
    for line in hlo.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.\-]+) .*\{$", line):
            body = bodies[head[2]] = []
            entry = head[2] if head[1] else entry
        elif bodies and (operation := re.match(r"\s+(?:ROOT )?%?[\w.\-]+ = .*? ([a-z][a-z\-]*)\((.*)", line)):
            body.append(operation.groups())

    def under(name: str, depth: int) -> list[Loop]:
        found = []
        for kind, rest in bodies[name]:
            called = re.findall(r"(?:to_apply|body|condition)=%?([\w.\-]+)", rest)
            if kind == "while":
                work = [x for part in called for x in bodies[part] if x[0] not in _FREE and not x[0].endswith("-done")]
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                cycles = sum(map(int, re.findall(r'"estimated_cycles":"(\d+)', " ".join(x[1] for x in work))))
                found.append(Loop(depth, int(trips[1]) if trips else None, len(work), cycles))
            if kind in ("while", "call"):
                found += [loop for part in called for loop in under(part, depth + (kind == "while"))]
        return found

    return under(entry, 0)
