"""The minimum rate of each energy policy against the harvest, under the bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched import plots
from studies.common import Study

SUN, ALPHA = "harvest.probability", "battery.alpha"
CELL = js.scenarios.paper().set({"channel.fading": js.Rayleigh(), "scheduler": js.MaxMin(adaptive=True)})
MOST_DOWNTIME = 0.01


def best_fraction(cell: js.Scenario, alphas: np.ndarray, seeds: int, periods: int) -> js.Scenario:
    """``cell`` with the α that gives most rate within the downtime allowed, or else the least downtime."""
    grid = js.sweep(cell, {ALPHA: alphas}, seeds, periods, warmup=periods // 2)
    downtime = grid.downtime.mean(-1)
    return cell.set(
        {ALPHA: alphas[np.where(downtime <= MOST_DOWNTIME, grid.min_rate_bps.mean(-1), -downtime).argmax()]}
    )


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    suns, periods = study.pick([0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.9], [0.5, 0.8]), study.pick(60_000, 15_000)
    cells, alphas = [CELL.set({SUN: p}) for p in suns], np.geomspace(0.025, 0.6, study.pick(64, 16))
    rivals = {
        **{
            kind: [cell.set({"policy": kind}) for cell in cells]
            for kind in ("EnergyPrice", "Lyapunov", "ConstantPower")
        },
        "FixedFraction, best α": [best_fraction(cell, alphas, 16, periods // 5) for cell in cells],
    }
    sample = study.pick((256, 512), (256, 64))
    bounds = [js.optimum(cell, *sample).min_rate_bps for cell in cells]
    print("p", suns, "\nbound", np.round(bounds))
    with study.figure("policies", 1, 2) as (left, right):
        left.plot(suns, np.divide(bounds, 1e3), color="black", linewidth=1, label="bound, if never down")
        for name, scenarios in rivals.items():
            runs = [js.simulate(cell, 32, periods, warmup=periods // 3, seed=1) for cell in scenarios]
            rate, downtime = (np.transpose([run.metrics[x] for run in runs]) for x in ("min_rate_bps", "downtime"))
            plots.band(suns, rate / 1e3, left, markers=True, label=name)
            plots.band(suns, 100 * downtime, right, markers=True)
            shares = rate.mean(0) / [js.optimum(run, *sample).min_rate_bps for run in runs]
            study.found[name] = shares
            print(name, "share of the bound on its own terms", shares.round(3), "downtime", downtime.mean(0).round(4))
        left.set(xlabel="chance of an energy packet, p", ylabel="minimum rate (kbit/s)", ylim=(0, None))
        right.set(xlabel="chance of an energy packet, p", ylabel="downtime (%)", ylim=(0, None))
    return study.found


if __name__ == "__main__":
    main()
