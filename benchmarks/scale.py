"""How time and memory grow with seeds, periods, points and users."""

import functools

import numpy as np

import jaxsched as js
from benchmarks.timing import in_fresh_process, race, seconds

PAPER = js.scenarios.paper()


def sweeps() -> None:
    axes = {"battery.alpha": np.linspace(0.1, 1, 10), "harvest.probability": np.linspace(0.5, 0.95, 10)}
    took = race(
        {
            "simulate": lambda: js.simulate(PAPER, 2048, 4096),
            "512": lambda: js.sweep(PAPER, axes, 512, 4096),
            "64": lambda: js.sweep(PAPER, axes, 64, 4096),
            "16": lambda: js.sweep(PAPER, axes, 16, 4096),
        },
        rounds=5,
    )
    for seeds in (512, 64, 16):
        ratio = 100 * seeds / took[str(seeds)] / (2048 / took["simulate"])
        print(f"100 points x {seeds} seeds: {ratio:.0%} of simulate's speed")


def growth() -> None:
    def measure(points: int, seeds: int, periods: int) -> tuple[float, float]:
        axis = f"{{'battery.alpha': np.linspace(0.2, 0.4, {points})}}"
        warm = "js.sweep(paper, {'battery.alpha': [0.3]}, 1024, 32); start = time.perf_counter()"
        return in_fresh_process(f"{warm}; js.sweep(paper, {axis}, {seeds}, {periods})")[:2]

    took, peak = measure(1, 4096, 4096)
    print(f"4,096 seeds x 4,096 periods: {peak:.0f} MB at most")
    for name, size in (("seeds", (1, 40_960, 4096)), ("periods", (1, 4096, 40_960)), ("points", (10, 4096, 4096))):
        longer, larger = measure(*size)
        print(f"10 x {name}: {longer / took:.1f} x the time, {larger / peak:.2f} x the memory ({larger:.0f} MB)")


def users() -> None:
    seeds = {6: 2048, 12: 2048, 13: 2048, 24: 1024, 25: 1024, 60: 512, 600: 32}
    cells = {count: PAPER.set({"channel.data_path_loss_db": np.linspace(114.5, 124.5, count)}) for count in seeds}
    first = {count: seconds(functools.partial(js.simulate, cells[count], seeds[count], 32)) for count in seeds}
    took = race({count: functools.partial(js.simulate, cells[count], seeds[count], 2048) for count in seeds}, rounds=5)
    for count in seeds:
        ratio = (took[count] / seeds[count]) / (took[6] / seeds[6])
        print(f"{count} data users: {ratio:.1f} x the time of 6; first call {first[count]:.1f} s")
