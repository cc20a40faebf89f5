"""Where a period's time goes. Each stage is timed by what is saved when it is swapped for a trivial one."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched as js
from benchmarks.timing import race

PAPER = js.scenarios.paper()


class Unsolved(js.MaxMin):
    """`MaxMin` with an even split in place of the allocation."""

    __module__ = "jaxsched.benchmark"  # so that it is compiled as a built-in scheduler is

    def allocate(self, weights: jax.Array, cell: js.Cell) -> js.Allocation:
        even = jnp.full_like(cell.snr, 1 / 6)
        return js.Allocation(even, even, cell.snr * even, weights[0] == weights[0])


def stages() -> None:
    # Each variant drops one more stage. Fading goes after allocation, whose loop it would otherwise change.
    drops: dict[str, dict[str, Any]] = {
        "": {},
        "allocation": {"scheduler": Unsolved()},
        "fading": {"channel.fading": js.NoFading()},
        "voice": {"channel.voice_path_loss_db": []},
        "harvest draws, budget and battery": {"harvest": js.Grid()},
    }
    scenario, rivals = PAPER, {}
    for name, changes in drops.items():
        scenario = scenario.set(changes)
        rivals[name] = functools.partial(js.simulate, scenario, 2048, 4096)
    times = list(race(rivals, rounds=4).values())
    for name, saved in zip([*list(drops)[1:], "SNRs, multipliers and metrics"], -np.diff([*times, 0]), strict=True):
        print(f"{name}: {saved / times[0]:.0%}")

    program = jax.jit(lambda s, k: js.rollout(s, k, 64)).lower(PAPER, jax.random.key(0)).compile()
    text = program.as_text() or ""
    for body in re.findall(r"while\(.*body=(%[\w.\-]+)", text):
        lines = text.split(f"\n{body} ")[1].split("\n}")[0]
        print(f"kernels in loop {body}: {len(re.findall(r' (?:fusion|copy|dot|custom-call)[(]', lines))}")

    matrix, multiply = jnp.ones((2048, 2048)), jax.jit(functools.partial(jnp.matmul, precision="highest"))
    peak = 2 * 2048**3 / race({"": lambda: multiply(matrix, matrix)}, 5)[""]
    print(f"a period takes as long as {times[0] / (2048 * 4096) * peak:,.0f} flops of a large matrix product")
