"""What sleep saves a village's LTE site over its life, and the delay that it costs. `docs/sleep.md` has the terms."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxsched as js
from jaxsched.plots.style import COLOURS, Axes, label_axis
from studies.common import Study

VILLAGE = js.scenarios.village()
CATEGORY, FULL_W = 2, VILLAGE.power.full_w
HOURLY = np.array([3, 2, 1, 1, 1, 2, 5, 8, 10, 11, 12, 12, 13, 12, 12, 12, 14, 16, 19, 21, 20, 15, 12, 6]) / 10
SITE = VILLAGE.set(
    {
        "period_s": "10 ms",
        "battery": {"alpha": 0.01 / 7200, "reconnect": "35 %"},
        "harvest": js.Grid(),  # for tuning; sizing puts the sun in its place
        "radio": js.Ofdma(bandwidth_mhz=5),
        "power": js.Power.tr38864(CATEGORY, FULL_W, max_traffic_w=0.26),
        "power.other_w": "5 W",
        "backhaul.capacity_bps": "10 Mbps",
        "scheduler": js.ProportionalFair(window=100),
        "traffic": js.Files("1 /min", "200 kB", profile=HOURLY),
        "voice.load_erlangs": 0.1,
    }
)
OFF_HOURS = [("01:00", "05:00"), ("23:00", "05:00")]
LIMITS_S = [2.5, 4, 15]


def tuned(study: Study, limit_s: float) -> js.Scenario:
    """The timers with the least energy at the day's mean load, under a limit on the worst user's delay."""
    cell = SITE.set({"sleep": js.Sleep.tr38864(CATEGORY, FULL_W)})
    tuning = js.tune(
        cell.set({"traffic.profile": [1]}),
        "least_energy",
        {"sleep.after_s": ("1 ms", "5 min")},
        *study.pick((32, 30_000, 15), (16, 3000, 2)),
        constraints=f"delay_p95_s <= {limit_s}",
        gradient="differences",
        gradient_step=0.2,
        warmup=study.pick(6000, 0),
    )
    print(f"limit {limit_s} s: timers {tuning.parameters['sleep.after_s'].round(3)}, feasible {tuning.feasible}")
    return cell.set(tuning.parameters)


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    weather = js.read_weather()
    warnings.filterwarnings("ignore", "The queue of|Data user")  # at night a user may ask for one file in a run
    if study.quick:
        warnings.simplefilter("ignore")
        weather = js.Weather(weather.ghi_w_m2[: 24 * 10], weather.step_s)
    designs: dict[str, dict[str, Any]] = {
        "no sleep": {"": SITE},
        "fixed off hours": {
            f"off {a}–{b}": SITE.set({"power": {"off_from_s": a, "off_until_s": b}}) for a, b in OFF_HOURS
        },
        "tuned sleep": {f"tuned for {x:g} s": tuned(study, x) for x in LIMITS_S[: study.pick(None, 1)]},
    }
    run: dict[str, Any] = study.pick({"seeds": 16, "periods": 30_000}, {"seeds": 16, "periods": 3000})
    found = {name: {note: sized(cell, weather, run) for note, cell in its.items()} for name, its in designs.items()}
    with study.figure("sleep") as (ax,):
        draw(ax, found)
    return found


def sized(cell: js.Scenario, weather: js.Weather, run: dict[str, Any]) -> js.Sizing:
    sizing = js.size(cell, weather, lifetime=js.Lifetime(), **run)
    print({key: round(x, 3) for key, x in sizing.summary().items() if isinstance(x, float)}, flush=True)
    return sizing


def draw(ax: Axes, found: dict[str, dict[str, Any]]) -> None:
    """Each design, with its saving against the first."""
    usual = next(iter(found["no sleep"].values())).cost
    for (name, sizings), colour, marker in zip(found.items(), COLOURS, "sDo", strict=False):
        points = [(x.delay_p95_s, x.cost) for x in sizings.values()]
        ax.plot(*zip(*points, strict=True), marker + "-" * (name == "tuned sleep"), color=colour, label=name)
        for turn, (note, (delay_s, cost)) in enumerate(zip(sizings, points, strict=True)):
            below, leftwards = name == "tuned sleep" and turn == 1, delay_s > 1000
            text = note and f"{note}: {cost / usual - 1:+.0%}".replace("-", "−")
            place = (-7 if leftwards else 0 if below else 7, -14 if below else 0)
            ax.annotate(
                text, (delay_s, cost), place, textcoords="offset points", ha="right" if leftwards else "left", size=8
            )
    ax.set(xscale="log", ylabel="lifetime cost of panel and battery", xlim=(1, 2e4), ylim=(0, 1.1 * usual))
    label_axis(ax.xaxis, "95th percentile of the delay", "s", [1, 3e4])
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")


if __name__ == "__main__":
    main()
