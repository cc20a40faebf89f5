"""The command's flags, and how their text becomes values."""

import argparse
import dataclasses
import importlib.metadata
from typing import Any, NoReturn

import numpy as np

from jaxsched import units
from jaxsched.base.checks import whole
from jaxsched.design.objectives import OBJECTIVES
from jaxsched.scenario.columns import noting_files
from jaxsched.scenario.files import load_scenario, preset
from jaxsched.scenario.presets import PRESETS
from jaxsched.scenario.scenario import Scenario, numeric_range
from jaxsched.scenario.text import items, value
from jaxsched.site.cost import Lifetime
from jaxsched.site.size import EXAMPLE_BATTERY_PRICE, EXAMPLE_PANEL_PRICE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def count(text: str) -> int:
    """A whole number, which may be written as 1e5 or 100_000."""
    if not float(text).is_integer():
        raise ValueError
    return int(float(text))


def parser() -> argparse.ArgumentParser:
    """All commands and flags."""
    top = _Parser(prog="jaxsched", description="Simulate and design a solar-powered rural base station.")
    top.add_argument("--version", action="version", version=importlib.metadata.version("jaxsched"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, base: str = "paper") -> Any:
        add = commands.add_parser(name, help=about, description=about, allow_abbrev=False).add_argument
        add("scenario", nargs="?", metavar="SCENARIO.toml", help="a scenario file; `jaxsched init` prints one")
        add("--preset", default=base, help=f"what to start from: {' or '.join(PRESETS)} (default: {base})")
        add("--set", action="append", default=[], metavar="PATH=VALUE", help="change a value, as in battery.alpha=0.1")
        return add

    def simulating(name: str, about: str, seeds: int, periods: int, base: str = "paper") -> Any:
        add = command(name, about, base)
        add("--seeds", type=count, default=seeds, metavar="N", help=f"independent runs (default: {seeds})")
        add("--periods", type=count, metavar="N", help=f"length of each run (default: {periods:,})")
        add("--json", action="store_true", help="print one JSON object")
        add("--plot", nargs="?", const=f"jaxsched-{name}.png", metavar="FILE", help="save a figure")
        add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: in a terminal)")
        commands.choices[name].set_defaults(usual_periods=periods)
        if name != "size":
            add(
                "--warmup",
                type=count,
                metavar="N",
                help="periods left out of the metrics (default: half the default "
                "run; with --periods, 0, except in tune)",
            )
            add("--seed", type=count, default=0, metavar="N", help="chooses the set of seeds (default: 0)")
        return add

    command("init", "Print a commented scenario file to start from.")
    about = "Check this device's numbers against stored values, and time it."
    check = commands.add_parser("check", help=about, description=about)
    check.add_argument("--json", action="store_true", help="print one JSON object")
    check.set_defaults(scenario=None, preset="paper", set=[])
    add = simulating("run", "Simulate a scenario on many seeds.", 128, 400_000)
    add("--out", metavar="FILE", help="save the result as .npz, or its metrics as .csv")
    add("--record", action="append", default=[], metavar="NAME", help="keep a signal for --out and --plot")
    add("--stride", type=count, default=1, metavar="N", help="keep every Nth period of it")
    add("--precision", action="append", default=[], metavar="METRIC=WIDTH", help="add seeds until its ci95 is this")
    add("--max-seeds", type=count, metavar="N", help="the most seeds for --precision (default: 4096)")
    add("--pooled", action="store_true", help="write estimates to a .csv, in place of a row for each seed")

    add = simulating("sweep", "Simulate a grid of scenarios on the same seeds.", 128, 100_000)
    add("--axis", action="append", required=True, metavar="PATH=VALUES", help="as a,b,c or low:high:count[:log]")
    add("--out", metavar="FOLDER", help="keep finished chunks here; the same command continues")
    add("--csv", metavar="FILE", help="save a row for each point and seed")
    add("--pooled", action="store_true", help="save each point's estimates there instead")
    add("--metric", help="the metric to plot (default: min_rate_bps, or with finite traffic delay_s)")
    add("--distributed", action="store_true", help="join a jax.distributed cluster, as under Slurm")

    add = simulating("tune", "Tune parameters by gradient descent.", 128, 10_000)
    add(
        "--param", action="append", metavar="PATH=LOW:HIGH", help="a path and its bounds (default: alpha and step size)"
    )
    add("--objective", default="min_rate", help=f"{', '.join(OBJECTIVES)} (default: min_rate)")
    add("--constraint", action="append", default=[], metavar="LIMIT", help="such as 'downtime <= 1%%'")
    add("--steps", type=count, default=40, metavar="N", help="the most steps (default: 40)")
    add("--gradient", default="autodiff", help="autodiff or differences (default: autodiff)")
    add("--out", metavar="FILE", help="save the tuned scenario as TOML")

    add = simulating(
        "size", "Find the cheapest panel and battery for a site, or judge your own.", 32, 100_000, "village"
    )
    add("--weather", metavar="FILE", help="a provider's file or a CSV (default: an example year)")
    add("--panel-w", metavar="WATTS", help="hold the panel at this rating")
    add("--battery-wh", metavar="WH", help="hold the battery; with both held, report how that system fares")
    add("--max-downtime", default="0.01", metavar="SHARE", help="such as 0.01 or 1%% (default: 0.01)")
    add("--min-rate", default="0", metavar="RATE", help="for every data user, such as '100 kbps'")
    add("--panel-price", default=EXAMPLE_PANEL_PRICE, metavar="PRICE", help="per W (default: %(default)s, an example)")
    add(
        "--battery-price",
        default=EXAMPLE_BATTERY_PRICE,
        metavar="PRICE",
        help="per Wh (default: %(default)s, an example)",
    )
    add("--lifetime", action="store_true", help="minimise the lifetime cost; any of the next seven flags implies it")
    for term in dataclasses.fields(Lifetime):
        about = f"{term.metadata['doc'][0].lower()}{term.metadata['doc'][1:]} (default: {term.default:g})"
        add(f"--{term.name.replace('_', '-')}", metavar="X", help=about)
    add("--every-year", action="store_true", help="meet the targets in each year of the weather, not just on average")
    add("--tilt", metavar="DEGREES", help="of the panel, or 'best' to choose it (default: the latitude)")
    add("--utc-offset", type=float, metavar="HOURS", help="the site's clock, for its off hours and traffic profile")
    add("--out", metavar="FILE", help="save the sized scenario as TOML")
    add("--column", help="the weather's column of global horizontal irradiance")
    add("--unit", help="that column's unit, such as W/m2 or MJ/m2")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is the first of February")
    add("--timezone", help="of times without an offset, such as America/Lima or UTC-5")
    add("--stamp", help="whether a time marks the start, centre or end of its step")
    add("--latitude", type=float, help="of the site, if the weather file gives none")
    add("--longitude", type=float, help="likewise")
    add("--fill-gaps", action="store_true", help="fill gaps longer than three hours too")
    add("--tilted", action="store_true", help="the weather's sensor lies in the panel's plane, so add no tilt")
    add("--trust", action="store_true", help="read weather that does not fit the sun at its place")
    return top


def assignments(flag: str, texts: list[str]) -> dict[str, str]:
    """``PATH=VALUE`` texts by path."""
    for text in texts:
        if "=" not in text:
            raise ValueError(f"{flag} {text!r} has no '=': write it like battery.alpha=0.1.")
    return {path.strip(): rest.strip() for path, _, rest in (text.partition("=") for text in texts)}


def axis(scenario: Scenario, path: str, text: str) -> list[Any]:
    """The values of ``--axis``."""
    parts = text.removesuffix(":log").split(":")
    if len(parts) != 3:
        return items(text)
    try:
        ends = [units.parse(end, numeric_range(scenario, path).unit) for end in parts[:2]]
        spaced = np.geomspace if text.endswith(":log") else np.linspace
        return [float(f"{x:.12g}") for x in spaced(*ends, whole("count", value(parts[2]), 1, 10**5))]  # type: ignore[call-overload]
    except ValueError as error:
        raise ValueError(f"--axis {path}={text} is not low:high:count ({str(error).rstrip('.')}).") from None


def scenario_of(args: argparse.Namespace) -> Scenario:
    """The scenario that the file, ``--preset`` and ``--set`` describe. ``args.tables`` notes the files it names."""
    with noting_files() as args.tables:
        base = load_scenario(args.scenario, args.preset) if args.scenario else preset(args.preset)
        return base.set({path: value(text) for path, text in assignments("--set", args.set).items()})


def lifetime_of(args: argparse.Namespace) -> Lifetime | None:
    """The terms that the flags give, if any asks for a lifetime cost."""
    terms = {term.name: text for term in dataclasses.fields(Lifetime) if (text := getattr(args, term.name)) is not None}
    return Lifetime(**terms) if terms or args.lifetime else None
