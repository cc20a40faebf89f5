"""The paper's comparison on an LTE cell with a satellite backhaul and a battery, and the cell's calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched import plots
from studies.common import Study

CELL = js.scenarios.rural_macro()
PACKET_J = 1.2 * CELL.power.full_w * CELL.period_s
SOLAR = CELL.set(
    {
        "harvest": js.Bernoulli(probability=0.7, packet_j=PACKET_J),
        "battery": {"capacity_j": 14 * PACKET_J, "alpha": 0.1, "floor": 0},
    }
)
"""The paper's harvest and battery, in the same proportions to the full draw."""
BACKHAULS_BPS = (5e6, 20e6)
SCHEDULERS: dict[str, js.Scheduler] = {
    "max-min": js.MaxMin(adaptive=True),
    "PF, cap on each user": js.ProportionalFair("user"),
    "PF, cap on the sum": js.ProportionalFair("sum"),
    "PF, average limit": js.AlphaFair(adaptive=True),
}
PERCENTS = np.array([5, 50, 95])
CALIBRATION: dict[str, tuple[dict[str, float], list[float]]] = {
    "sites 6,000 m apart": ({}, [-3.18, 4.36, 21.83]),
    "1,732 m apart": (
        {"spacing_m": 1732, "tilt_deg": 10, "relief_db": 0, "indoors": 0.5, "in_cars": 0.5},
        [-1.14, 8.55, 25.08],
    ),
}
"""Configurations C and A, with the companies' mean geometry in 3GPP RP-180524."""


def comparison(study: Study) -> None:
    seeds, periods = study.pick((1000, 30_000), (32, 6000))
    with study.figure("lte-rates", 1, 2, one_legend=True, sharey=True) as axes:
        for ax, backhaul_bps in zip(axes, BACKHAULS_BPS, strict=True):
            for name, scheduler in list(SCHEDULERS.items())[: study.pick(None, 1)]:
                cell = SOLAR.set({"scheduler": scheduler, "backhaul.capacity_bps": backhaul_bps})
                run = js.simulate(cell, seeds, periods, warmup=periods // 2)
                study.found[backhaul_bps, name] = run
                plots.distribution(run, ax)
                ax.lines[-2].set_label(name)
                shown = [
                    run.estimate(x).show(run.describe_metric(x).unit)
                    for x in ("min_rate_bps", "sum_rate_bps", "jain", "downtime")
                ]
                print(
                    f"{backhaul_bps / 1e6:g} Mbit/s, {name}:",
                    *shown,
                    np.percentile(run.rate_bps, [5, 50]).round(-3),
                    sep=" | ",
                )
            ax.set_title(f"backhaul of {backhaul_bps / 1e6:g} Mbit/s")


def calibration(study: Study) -> None:
    with study.figure("lte-geometry", 1, 1) as (ax,):
        for name, (layout, theirs_db) in CALIBRATION.items():
            run = js.simulate(CELL.set({"channel.placement": layout}), study.pick(10_000, 1024), 1)
            geometry_db = np.sort(run.geometry_db.ravel())
            plots.band(geometry_db, np.linspace(0, 100, len(geometry_db))[None], ax, label=name)
            ax.plot(theirs_db, PERCENTS, "o", color=ax.lines[-1].get_color(), label=f"3GPP, {name}")
            study.found[name] = np.percentile(geometry_db, PERCENTS)
            print(name, np.percentile(geometry_db, PERCENTS).round(2), "against", theirs_db)
        ax.set(xlabel="geometry (dB)", ylabel="share of users (%)", xlim=(-10, 35), ylim=(0, 100))
        ax.legend(fontsize="small")


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    calibration(study)
    comparison(study)
    return study.found


if __name__ == "__main__":
    main()
