"""How many seeds run side by side: few enough for a CPU's cache, or enough to fill an accelerator."""

import jax

from jaxsched.runner import workers
from jaxsched.scenario.scenario import Scenario

_LANES = 16
"""A CPU's widest vector. Chunks are a multiple of it, so that every seed takes the same instructions."""
_CPU_CELLS = 512 * 9
"""Seeds × users in a chunk whose period fits a 1 MB cache."""
_BYTES_PER_CELL = 2048
"""Memory for one user of one seed: fading tones, a block of draws and temporaries."""
_WIDEST = 2**17


def capacity(scenario: Scenario, bytes_per_seed: int = 0) -> int:
    """The most seeds for one chunk. ``bytes_per_seed`` is what traces or checkpoints add."""
    device, users = workers.devices()[0], scenario.channel.users
    if workers.on_cpu():
        most, room = min(_CPU_CELLS // users, 1024), 300 * 10**6
    else:
        most, room = _WIDEST, (device.memory_stats() or {}).get("bytes_limit", 8 * 10**9) // 4
    return max(min(most, room // (users * _BYTES_PER_CELL + bytes_per_seed)) // _LANES, 1) * _LANES


def width(seeds: int, most: int, parallel: int | None = None) -> int:
    """An even chunk width of at most ``most`` that gives each of ``parallel`` workers the same work."""
    if seeds == 1:
        return 1
    parallel = parallel or workers.count() * jax.process_count()
    chunks = -(-seeds // (most * parallel)) * parallel
    return -(-seeds // (chunks * _LANES)) * _LANES
