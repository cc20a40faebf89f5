"""α, ε and battery size by gradient: one at a time, then together over a swept landscape."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched import plots
from studies.common import Study

ALPHA, STEP, CAPACITY, SUN = "battery.alpha", "scheduler.step_size", "battery.capacity_j", "harvest.probability"
BOUNDS = {ALPHA: (0.03, 1.0), STEP: (1e-4, 0.3), CAPACITY: (4e-5, 2e-3)}
CLOUDY = js.scenarios.paper().set({SUN: 0.6, STEP: 0.02, "channel.fading": js.Rayleigh()})


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, argv)
    seeds, usual = study.pick((32, 4000), (32, 2000))

    def tune(
        changes: dict, objective: Any, paths: list[str], periods: int = usual, limits: Sequence[str] = ()
    ) -> js.Tuning:
        # The quick mode tunes all three every time, so that it compiles once.
        bounds = study.pick({path: BOUNDS[path] for path in paths}, BOUNDS)
        found = js.tune(CLOUDY.set(changes), objective, bounds, seeds, periods, study.pick(24, 2), constraints=limits)
        print(changes, found, sep="\n", flush=True)
        return found

    with study.figure("design", 1, 3) as axes:
        suns = study.pick([0.5, 0.6, 0.7, 0.8], [0.8])
        alphas = [tune({SUN: p}, "min_rate", [ALPHA], limits=["downtime <= 1%"]).parameters[ALPHA] for p in suns]
        plots.band(suns, [alphas], axes[0], markers=True).set(
            xlabel="harvest probability p", ylabel="best α", title="downtime ≤ 1%"
        )

        horizons = study.pick([2000, 4000, 12_000], [usual])
        sizes = [tune({STEP: 1e-3}, lambda r, _: -r.min_rate_bps.mean(), [STEP], n).parameters[STEP] for n in horizons]
        plots.band(horizons, [sizes], axes[1], markers=True)
        axes[1].set(ylim=(0, None), xlabel="horizon (periods)", ylabel="best ε", title="no warm-up")

        rates = study.pick([50, 65], [20])
        limits = [["downtime <= 1%", f"min_rate_bps >= {rate} kbps"] for rate in rates]
        batteries = [
            tune({ALPHA: 0.1}, "smallest_battery", [ALPHA, CAPACITY], limits=x).parameters[CAPACITY] for x in limits
        ]
        plots.band(rates, [1e6 * np.array(batteries)], axes[2], markers=True)
        axes[2].set(xlabel="rate needed (kbit/s)", ylabel="smallest battery (µJ)", title="downtime ≤ 1%")

    together = tune({ALPHA: 0.8, STEP: 2e-4, CAPACITY: 5e-5}, "min_rate", list(BOUNDS), limits=["downtime <= 1%"])
    with study.figure("descent", 1, 3) as axes:
        for ax, other, metric in zip(
            axes, [STEP, CAPACITY, CAPACITY], ["min_rate_bps"] * 2 + ["downtime"], strict=True
        ):
            grid = {path: np.geomspace(*BOUNDS[path], study.pick(12, 2)) for path in (ALPHA, other)}
            plots.heatmap(js.sweep(together.after.scenario, grid, seeds, usual, warmup=usual // 2), metric, ax)
            plots.descent(together, ALPHA, other, ax)


if __name__ == "__main__":
    main()
