"""Delay against load for the schedulers, on the grid and on a harvest, and the spread of rates over random drops."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched import plots
from jaxsched.plots.style import label_axis
from studies.common import Study

FILE_BITS = 1e5
CELL = js.scenarios.paper().set({"traffic": js.Files(size_bits=FILE_BITS), "backhaul.capacity_bps": 1e7})
SCHEDULERS: dict[str, js.Scheduler] = {
    "max-min, adaptive": js.MaxMin(adaptive=True),
    "proportional fair": js.ProportionalFair(),
    "MaxWeight": js.MaxWeight(),
    "M-LWDF": js.MLWDF(),
    "round robin": js.RoundRobin(),
}
SUPPLIES: dict[str, dict] = {
    "on the grid": {"harvest": js.Grid()},
    "on a harvest, p = 0.5": {"harvest.probability": 0.5},
}
STABLE = 0.97
"""A load counts as carried while every user gets this share of it."""


def delay_against_load(study: Study) -> None:
    loads_bps, periods = np.linspace(10e3, 130e3, study.pick(13, 4)), study.pick(100_000, 30_000)
    with study.figure("delay", 1, 2, one_legend=True, sharey=True) as axes:
        for ax, (title, supply) in zip(axes, SUPPLIES.items(), strict=True):
            for name, scheduler in list(SCHEDULERS.items())[: study.pick(None, 1)]:
                with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # those loads are left out
                    cell = CELL.set({"scheduler": scheduler, **supply})
                    grid = js.sweep(
                        cell, {"traffic.rate_per_s": loads_bps / FILE_BITS}, 16, periods, warmup=periods // 5
                    )
                carried = (grid.rate_bps.mean(1) >= study.pick(STABLE, 0.9) * grid.offered_bps.mean(1)).all(1)
                delay_s = grid.estimate("delay_s", over_users=True).at(carried)
                study.found[title, name] = delay_s.mean
                plots.band(loads_bps[carried] / 1e3, delay_s, ax, markers=True, label=name)
                print(f"{title}, {name}: carries {loads_bps[carried].max() / 1e3:g} kbit/s;", delay_s.mean.round(2))
            ax.set(title=title, xlabel="load for each user (kbit/s)", yscale="log")
        label_axis(axes[0].yaxis, "mean delay of a bit", "s", [1, 30])


def drops(study: Study) -> None:
    places = {"channel.placement": js.Ring(200, 1500, antenna_gain_db=10), "channel.shadowing_db": 8}
    cell = js.scenarios.paper().set({"harvest": js.Grid(), "backhaul.capacity_bps": 1e8, **places})
    with study.figure("drops", 1, 1) as (ax,):
        for name in ("max-min, adaptive", "proportional fair", "round robin")[: study.pick(None, 1)]:
            seeds, periods = study.pick((1000, 30_000), (64, 10_000))
            run = js.simulate(cell.set({"scheduler": SCHEDULERS[name]}), seeds, periods, warmup=periods // 2)
            study.found["drops", name] = run
            plots.distribution(run, ax, label=name)
            print(name, "5th and 50th percentile:", np.quantile(run.rate_bps, [0.05, 0.5]).round(-2))


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    delay_against_load(study)
    drops(study)
    return study.found


if __name__ == "__main__":
    main()
