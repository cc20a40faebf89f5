"""The paper's six result figures, the gap to the offline optimum, and the numbers behind its claims."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched import plots
from jaxsched.plots.style import label_axis
from studies.common import Study

PAPER = js.scenarios.paper()
GRID = PAPER.set({"harvest": js.Grid()})
SCHEDULERS: dict[str, js.Scheduler] = {
    "max-min": js.MaxMin(),
    "PF, cap on each user": js.ProportionalFair("user"),
    "PF, cap on the sum": js.ProportionalFair("sum"),
}
SIGNALS = ["rate_bps", "lambda", "mu", "target_bps"]
SEEDS = 32
SHARE = {"color": "black", "linewidth": 1, "linestyle": (0, (2, 2)), "label": "backhaul share"}


def transient(study: Study, backhaul_bps: float, name: str) -> js.Result:
    """Running averages under each scheduler. Returns the max-min run."""
    periods, runs = study.pick(100_000, 2000), list[js.Result]()
    with study.figure(name, 1, 3, one_legend=True, sharey=True) as axes:
        for ax, (title, scheduler) in zip(axes, SCHEDULERS.items(), strict=True):
            scenario = GRID.set({"backhaul.capacity_bps": backhaul_bps, "scheduler": scheduler})
            runs.append(js.simulate(scenario, SEEDS, periods, record=SIGNALS[:1] if runs else SIGNALS))
            ax.axhline(scenario.share_bps, **SHARE)
            ax.set(title=title, ylim=(0, 2.2 * scenario.share_bps))
            plots.trace(runs[-1], "rate_bps", ax, running=True)
        plots.trace(runs[0], "target_bps", axes[0], label="target s").set_ylabel(axes[1].get_ylabel())
    return runs[0]


def rates_and_multipliers(study: Study) -> None:
    wide, narrow = transient(study, 2e6, "averages-2mbps"), transient(study, 5e5, "averages-500kbps")
    with study.figure("multipliers", 2, 2, one_legend=True, sharex=True) as axes:
        for column, (run, title) in enumerate([(wide, "2 Mbit/s backhaul"), (narrow, "500 kbit/s backhaul")]):
            plots.trace(run, "lambda", axes[column]).set_title(title)
            plots.trace(run, "mu", axes[2 + column])
    with study.figure("instantaneous", 2, 2, sharex=True, sharey=True) as axes:
        short = js.simulate(GRID, SEEDS, study.pick(6_000, 200), record=SIGNALS)
        for user, ax in enumerate(axes):
            ax.axhline(GRID.share_bps, **SHARE)
            ax.set_ylim(0, 6e6)
            plots.trace(short, "rate_bps", ax, users=[user], seed=0).set_xlim(study.pick((10, 12), None))
    study.found["peak over share"] = wide.trace["rate_bps"].max() / GRID.share_bps
    print("peak rate over share:", study.found["peak over share"])
    for run in (wide, narrow):
        print("last lambda, mu:", *(run.trace[name][:, -1].mean(0).round(4) for name in ("lambda", "mu")))


def backhaul(study: Study) -> None:
    axis = {
        "backhaul.capacity_bps": study.pick([3e5, 5e5, 7e5, 9e5, 1.1e6, 1.2e6, 1.3e6, 1.6e6, 2e6, 2.5e6], [5e5, 2e6])
    }
    suns = {"grid": GRID} | {f"p = {p}": PAPER.set({"harvest.probability": p}) for p in study.pick([0.8, 0.6, 0.4], [])}
    with study.figure("backhaul", 1, 3, sharey=True) as axes:
        for ax, (title, scheduler) in zip(axes, SCHEDULERS.items(), strict=True):
            periods = study.pick(300_000, 100_000) if title == "max-min" else study.pick(12_000, 4000)
            ax.axline((173e3, 0), slope=1 / 1.2, **{**SHARE, "label": "backhaul for data"})
            ax.set(title=title, ylim=(0, 1.5e6))
            for sun, scenario in suns.items():
                found = js.sweep(scenario.set({"scheduler": scheduler}), axis, SEEDS, periods, warmup=periods * 3 // 4)
                study.found[title, sun] = found
                plots.lines(found, "sum_rate_bps", ax, label=sun)
                for metric in ("sum_rate_bps", "min_rate_bps", "jain")[: 3 if sun == "grid" else 1]:
                    print(f"{title}, {sun}, {metric}:", *(f"{x:.4g}" for x in found.estimate(metric).mean))


def battery(study: Study) -> None:
    with study.figure("battery", 2, 2, sharex=True, sharey=True) as axes:
        for ax, (p, alpha) in zip(axes, [(0.4, 0.1), (0.8, 0.1), (0.4, 1.0), (0.8, 1.0)], strict=True):
            ax.set(title=f"p = {p}, α = {alpha}", ylim=(0, 430e-6))
            for title in study.pick(["max-min", "PF, cap on the sum"], ["max-min"]):
                scenario = PAPER.set({"harvest.probability": p, "battery.alpha": alpha, "scheduler": SCHEDULERS[title]})
                run = js.simulate(scenario, SEEDS, study.pick(50_000, 2000), warmup=500, record=["battery_j"])
                study.found["mean charge", p, alpha] = run.mean_battery_j.mean()
                plots.trace(run, "battery_j", ax, seed=0, label=title).set_xlim(0, 1)
                print(
                    f"p={p} alpha={alpha} {title}:",
                    run.estimate("mean_battery_j").show("J"),
                    f"bound {30 * p / alpha:g} uJ,",
                    "downtime",
                    run.estimate("downtime").show("%"),
                )


def step_size(study: Study) -> None:
    """Settled means that the weakest user's rate, window by window, has reached 97% of its last value.

    A window is 5/ε periods, and 5,000 for the adaptive update.
    """
    bound, steps = (
        js.optimum(GRID).min_rate_bps,
        study.pick([3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1], [0.03, 0.1]),
    )

    def measure(changes: dict, window: int, windows: int) -> tuple[np.ndarray, float]:
        scenario = GRID.set(changes)
        run = js.simulate(scenario, SEEDS, window)
        totals = [0 * run.rate_bps, run.rate_bps * window]
        for _ in range(windows - 1):
            run = js.resume(run, window)
            totals.append(run.rate_bps * run.settings.periods)
        weakest = np.diff(totals, axis=0).mean(1).min(1) / window
        settled = window * (1 + np.argmax(weakest >= 0.97 * weakest[-15:].mean()))
        long = max(windows * window, 300_000)
        gap = 100 * (1 - js.simulate(scenario, SEEDS, long, warmup=long * 2 // 3).min_rate_bps / bound)
        print(f"f* {bound:.0f}, {changes}: gap {js.estimate(gap).show()} %, settled by {settled}")
        return gap, float(settled)

    windows = study.pick(60, 4)
    found = [measure({"scheduler.step_size": size}, study.pick(round(5 / size), 10), windows) for size in steps]
    gap, settled = measure({"scheduler.adaptive": True}, study.pick(5000, 10), windows)
    study.found["gap"] = {size: x[0].mean() for size, x in zip(steps, found, strict=True)} | {"adaptive": gap.mean()}
    with study.figure("step-size", 1, 2) as (left, right):
        plots.band(steps, np.transpose([x[0] for x in found]), left, markers=True, label="the paper's update")
        plots.band(steps, np.outer(gap, np.ones(len(steps))), left, label="adaptive")
        left.set(xscale="log", ylabel="gap to the offline optimum (%)")
        plots.band(steps, [[x[1] for x in found]], right, markers=True)
        plots.band(steps, [[settled] * len(steps)], right)
        right.set(xscale="log", yscale="log")
        label_axis(right.yaxis, "settling time", "periods", [x[1] for x in found])
        for ax in (left, right):
            label_axis(ax.xaxis, "step size, ε", "", steps)


def comparison(study: Study) -> None:
    """The comparison that the paper lacks: other objectives under the same average limit."""
    rivals = [js.MaxMin(), js.AlphaFair(), js.MaxMin(pooled=True), js.AlphaFair(pooled=True)]
    axes = {"backhaul.capacity_bps": [5e5, 2e6], "scheduler": study.pick(rivals, rivals[:1])}
    found = js.sweep(GRID, axes, SEEDS, study.pick(400_000, 100_000), warmup=study.pick(300_000, 75_000))
    study.found["comparison"] = found
    print(found, "jain", found.estimate("jain").mean, "buffer", found.buffer_bits.max(-1).mean(-1), sep="\n")
    print("most above share:", found.backhaul_excess_bps.mean(-2).max(-1))


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    for part in (rates_and_multipliers, backhaul, battery, step_size, comparison):
        part(study)
    return study.found


if __name__ == "__main__":
    main()
