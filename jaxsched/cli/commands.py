"""What each command does. Outputs are checked before the work, and the answer is printed before they are written."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsched import plots
from jaxsched.base.checks import warn
from jaxsched.base.files import atomic, check_writable
from jaxsched.cli import arguments
from jaxsched.cli.selftest import check_device
from jaxsched.design.tune import tune as tune_scenario
from jaxsched.engine.metrics import METRICS, metric_named
from jaxsched.results.result import plain_axes
from jaxsched.runner.plan import metrics_of
from jaxsched.runner.simulate import simulate
from jaxsched.runner.sweep import sweep as sweep_grid
from jaxsched.scenario.files import save_scenario, to_toml
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.size import size as size_site
from jaxsched.units import HOUR_S
from jaxsched.weather.weather import read_weather

Args = argparse.Namespace
_PICTURES = (".png", ".pdf", ".svg")


def init(args: Args, scenario: Scenario) -> None:
    print(to_toml(scenario), end="")


def check(args: Args, scenario: Scenario) -> int:
    checkup = check_device()
    _print(args, checkup)
    return 0 if checkup.passed else 1


def run(args: Args, scenario: Scenario) -> None:
    _check_outputs(args, args.out)
    names = [name.strip() for text in args.record for name in text.split(",")]
    seeds: dict[str, Any] = {
        "precision": arguments.assignments("--precision", args.precision) or None,
        "max_seeds": args.max_seeds,
    }
    result = simulate(scenario, **_length(args) | seeds, record=names, stride=args.stride)
    _print(args, result, **{name: result.estimate(name).to_json() for name in seeds["precision"] or ()})
    if args.out and args.out.lower().endswith(".csv"):
        result.to_csv(args.out, pooled=args.pooled)
    elif args.out:
        result.save(args.out)
    _plot(
        args,
        1 + len(result.trace),
        lambda axes: [
            plots.rates(result, axes[0]),
            *(plots.trace(result, name, ax) for name, ax in zip(result.trace, axes[1:], strict=True)),
        ],
    )


def sweep(args: Args, scenario: Scenario) -> None:
    _check_outputs(args, args.csv)
    metric = args.metric or ("delay_s" if scenario.has_queues else "min_rate_bps")
    metric_named(metric, METRICS | metrics_of(scenario)).refuse_levels()
    axes = {
        path: arguments.axis(scenario, path, text) for path, text in arguments.assignments("--axis", args.axis).items()
    }
    result = sweep_grid(scenario, axes, **_length(args), out=args.out)
    if jax.process_index() == 0:
        _print(args, result, axes=plain_axes(result.axes))
        if args.csv:
            result.to_csv(args.csv, pooled=args.pooled)
        wide = len(axes) == 2 and min(map(len, axes.values())) > 6
        _plot(args, 1, lambda ax: (plots.heatmap if wide else plots.lines)(result, metric, ax[0]))


def tune(args: Args, scenario: Scenario) -> None:
    _check_outputs(args, args.out)
    texts = arguments.assignments("--param", args.param or ["battery.alpha=0.02:1", "scheduler.step_size=1e-4:0.1"])
    bounds: dict[str, Any] = {path: text.split(":") for path, text in texts.items()}
    length = _length(args) | {"warmup": args.warmup, "gradient": args.gradient}
    tuning = tune_scenario(scenario, args.objective, bounds, **length, steps=args.steps, constraints=args.constraint)
    _print(args, tuning)
    if args.out:
        save_scenario(tuning.scenario, args.out)
    _plot(
        args,
        len(tuning.history),
        lambda axes: [plots.history(tuning, *x) for x in zip(tuning.history, axes, strict=True)],
    )


def size(args: Args, scenario: Scenario) -> None:
    _check_outputs(args, args.out)
    options = read_weather.__kwdefaults__ or {}  # each has a flag of the same name
    weather = read_weather(args.weather, **{name: getattr(args, name) for name in options})
    if args.weather is None:
        warn(f"No --weather was given, so this uses {weather.source}.")
    sizing = size_site(
        scenario,
        weather,
        max_downtime=args.max_downtime,
        min_rate_bps=args.min_rate,
        panel_price=args.panel_price,
        battery_price=args.battery_price,
        tilt_deg=args.tilt,
        seeds=args.seeds,
        periods=args.usual_periods if args.periods is None else args.periods,
        progress=args.progress,
        lifetime=arguments.lifetime_of(args),
        every_year=args.every_year,
        utc_offset_s=None if args.utc_offset is None else args.utc_offset * HOUR_S,
        panel_w=args.panel_w,
        battery_wh=args.battery_wh,
    )
    if not args.json:
        print(weather, end="\n\n")
    _print(args, sizing, weather=weather.source, weather_read=weather.summary())
    if args.out:
        save_scenario(sizing.scenario, args.out)
    _plot(
        args,
        5,
        lambda axes: [
            plots.weather(weather, axes[0]),
            plots.year(sizing, list(axes[1:4])),
            plots.cost(sizing, axes[4]),
        ],
    )


def _length(args: Args) -> dict[str, Any]:
    periods, warmup = (args.usual_periods, args.usual_periods // 2) if args.periods is None else (args.periods, 0)
    warmup = warmup if args.warmup is None else args.warmup
    return {"seeds": args.seeds, "periods": periods, "warmup": warmup, "seed": args.seed, "progress": args.progress}


def _check_outputs(args: Args, file: str | None) -> None:
    if args.plot and Path(args.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {args.plot} is not a picture's name: end it with {', '.join(_PICTURES)}.")
    inputs = {Path(path).resolve() for path in (args.scenario, getattr(args, "weather", None), *args.tables) if path}
    for path in filter(None, (args.plot, file)):
        check_writable(path)
        if Path(path).resolve() in inputs:
            raise ValueError(f"{path} is one of this command's inputs: write to another file.")


def _print(args: Args, answer: Any, **more: Any) -> None:
    print(json.dumps(answer.summary() | more, allow_nan=False) if args.json else answer, flush=True)


def _plot(args: Args, panels: int, draw: Callable[[np.ndarray], Any]) -> None:
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7.5, 1.5 + 2.4 * panels), layout="constrained")
        draw(figure.subplots(panels, squeeze=False)[:, 0])
        with atomic(args.plot) as file:
            figure.savefig(file, format=Path(args.plot).suffix[1:].lower(), dpi=130)
