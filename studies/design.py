"""α, ε and battery size by gradient: one at a time beside a grid, all together, and an α for every hour."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched import plots
from jaxsched.plots.style import label_axis
from studies.common import Study

ALPHA, STEP, CAPACITY, SUN = "battery.alpha", "scheduler.step_size", "battery.capacity_j", "harvest.probability"
BOUNDS = {ALPHA: (0.03, 1.0), STEP: (1e-4, 0.3), CAPACITY: (4e-5, 2e-3)}
CLOUDY = js.scenarios.paper().set({SUN: 0.6, STEP: 0.02, "channel.fading": js.Rayleigh()})
EMPTY = CLOUDY.set({"battery.initial": 0})
UPTIME = "downtime <= 1%"


def tuned(
    study: Study, scenario: js.Scenario, objective: Any, paths: list[str], *size: int, **options: Any
) -> list[float]:
    """The last of ``paths``, tuned on a few sets of seeds. For one or two numbers, differences are the quicker."""
    options |= {"steps": study.pick(40, 20), "gradient": "differences"}
    bounds, sets = {path: BOUNDS[path] for path in paths}, range(0, study.pick(300, 100), 100)
    return [js.tune(scenario, objective, bounds, *size, seed=seed, **options).parameters[paths[-1]] for seed in sets]


def compare(study: Study, ax: Any, x: Sequence[float], by_tune: Any, by_grid: Any, **labels: Any) -> None:
    study.found[labels["ylabel"]] = {"tune": np.mean(by_tune, 1), "grid": np.asarray(by_grid)}
    plots.band(x, np.transpose(by_tune), ax, markers=True, label="tune")
    ax.plot(x, by_grid, "kx", label="grid")
    ax.set(**labels)
    ax.legend(fontsize="small")
    print(labels["ylabel"], x, "tune", np.mean(by_tune, 1).round(4), "grid", np.round(by_grid, 4), flush=True)


def best_alpha(study: Study, ax: Any) -> None:
    suns, size = study.pick([0.5, 0.55, 0.6, 0.65, 0.7, 0.75], [0.7]), (32, 4000)
    alphas = np.geomspace(0.06, 0.6, study.pick(80, 16))
    grid = js.sweep(EMPTY, {SUN: suns, ALPHA: alphas}, *size, warmup=size[1] // 2)
    best = np.where(grid.downtime.mean(-1) <= 0.01, grid.min_rate_bps.mean(-1), 0).argmax(1)
    found = [tuned(study, CLOUDY.set({SUN: p}), "min_rate", [ALPHA], *size, constraints=UPTIME) for p in suns]
    compare(
        study,
        ax,
        suns,
        found,
        alphas[best],
        xlabel="chance of an energy packet, p",
        ylabel="best share spent each period, α",
        title="downtime ≤ 1%",
    )


def best_step(study: Study, ax: Any) -> None:
    horizons, seeds = study.pick([1000, 2000, 4000, 8000, 16_000], [8000]), 32
    steps = np.geomspace(0.01, 0.3, study.pick(32, 16))
    by_grid = [steps[js.sweep(CLOUDY, {STEP: steps}, seeds, n).min_rate_bps.mean(-1).argmax()] for n in horizons]
    found = [tuned(study, CLOUDY, lambda r, _: -r.min_rate_bps.mean(), [STEP], seeds, n) for n in horizons]
    compare(
        study,
        ax,
        horizons,
        found,
        by_grid,
        xscale="log",
        ylabel="best step size, ε",
        title="no warm-up",
    )
    label_axis(ax.xaxis, "horizon", "periods", horizons)


def smallest_battery(study: Study, ax: Any) -> None:
    rates, size = study.pick([40, 50, 60, 70, 75, 78], [50]), study.pick((128, 10_000), (32, 4000))
    capacities = np.geomspace(130e-6, 230e-6, study.pick(58, 12))
    # Downtime hangs on α Bmax, so the grid follows that ridge.
    spends, outcomes = np.linspace(15e-6, 30e-6, 16), []
    for capacity in capacities:
        grid = js.sweep(
            EMPTY.set({CAPACITY: capacity}),
            {ALPHA: spends / capacity},
            study.pick(64, 32),
            size[1],
            warmup=size[1] // 2,
        )
        outcomes.append(np.where(grid.downtime.mean(-1) <= 0.01, grid.min_rate_bps.mean(-1), 0).max())
    by_grid = [1e6 * capacities[np.argmax(np.array(outcomes) >= 1e3 * rate)] for rate in rates]
    start = CLOUDY.set({ALPHA: 0.1, CAPACITY: 2.5e-4})
    limits = [[UPTIME, f"min_rate_bps >= {rate} kbps"] for rate in rates]
    found = 1e6 * np.array(
        [tuned(study, start, "smallest_battery", [ALPHA, CAPACITY], *size, constraints=x) for x in limits]
    )
    labels = {"xlabel": "rate needed (kbit/s)", "ylabel": "smallest battery (µJ)", "title": "downtime ≤ 1%"}
    compare(study, ax, rates, found, by_grid, **labels)


def together(study: Study) -> None:
    seeds, periods = 32, 4000
    poor = CLOUDY.set({ALPHA: 0.8, STEP: 2e-4, CAPACITY: 5e-5})
    found = js.tune(poor, "min_rate", BOUNDS, seeds, periods, study.pick(40, 20), constraints=UPTIME)
    study.found["together"] = found
    print(found, flush=True)
    with study.figure("descent", 1, 3) as axes:
        for ax, other, metric in zip(
            axes, [STEP, CAPACITY, CAPACITY], ["min_rate_bps"] * 2 + ["downtime"], strict=True
        ):
            grid = {path: np.geomspace(*BOUNDS[path], study.pick(12, 4)) for path in (ALPHA, other)}
            plots.heatmap(js.sweep(found.after.scenario, grid, seeds, periods, warmup=periods // 2), metric, ax)
            plots.descent(found, ALPHA, other, ax)


def by_the_hour(study: Study) -> None:
    """A day of 24 short hours, whose sun peaks at noon. The run lasts two days, of which the first is warm-up."""
    hours, day = np.arange(24), 6000
    sun = 0.25 + 0.75 * np.maximum(np.sin(np.pi * (hours + 0.5 - 6) / 12), 0)
    cell = CLOUDY.set(
        {
            "harvest": js.Bernoulli(sun, day_s=day * CLOUDY.period_s),
            "battery": {"alpha": [1e-3] * 24, "capacity_j": 0.03, "day_s": day * CLOUDY.period_s},
            "scheduler": js.MaxMin(0.01),
        }
    )
    with study.figure("hours", 1, 1) as (ax,):
        for gradient in ("autodiff", "differences"):
            start, size = time.process_time(), (study.pick(128, 32), 2 * day, study.pick(40, 10))
            found = js.tune(cell, "min_rate", {ALPHA: (3e-4, 0.03)}, *size, constraints=UPTIME, gradient=gradient)
            study.found["by the hour", gradient] = found
            print(found, f"{gradient}: {time.process_time() - start:.0f} s of CPU time", sep="\n", flush=True)
            plots.band(hours + 0.5, [found.parameters[ALPHA]], ax, markers=True, label=gradient)
        ax.set(xlabel="hour of the day", ylabel="share of the charge spent each period, α", xticks=range(0, 25, 6))


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    if study.quick:
        warnings.simplefilter("ignore", UserWarning)  # so few steps may miss a target
    by_the_hour(study)
    together(study)
    with study.figure("design", 1, 3) as axes:
        for panel, ax in zip((best_alpha, best_step, smallest_battery), axes, strict=True):
            panel(study, ax)
    return study.found


if __name__ == "__main__":
    main()
