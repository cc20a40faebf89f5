"""The LTE cell beside WCDMA and beside Sionna SYS, and the cost of its parts and of sleep."""

import functools
import json
import os
import subprocess
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxsched as js
from benchmarks.timing import in_fresh_process, race

PAPER = js.scenarios.paper()
LTE = PAPER.set({"radio": js.Ofdma(blocks=25, subbands=4)})
SEEDS = 2048
SIONNA = "SIONNA_PYTHON"
"""The environment variable that names the Python of an environment with Sionna."""


def _speeds(cells: dict[str, tuple[js.Scenario, int]], seeds: int = SEEDS) -> dict[str, float]:
    """Periods a second, for each scenario over its number of periods."""
    took = race({name: functools.partial(js.simulate, cell, seeds, n) for name, (cell, n) in cells.items()}, rounds=4)
    return {name: seeds * periods / took[name] for name, (_, periods) in cells.items()}


def lte() -> None:
    warnings.filterwarnings("ignore", "The queue|Data user")  # the runs hold only a few files
    parts: dict[str, dict[str, Any]] = {
        "Ofdma, 4 subbands": {},
        "with Rayleigh": {"channel.fading": "Rayleigh"},
        "with 256QAM": {"radio.rates": "256QAM"},
        "with ProportionalFair(cap='user')": {"scheduler": js.ProportionalFair("user")},
        "with ProportionalFair(cap='sum')": {"scheduler": js.ProportionalFair("sum")},
        "with Files": {"traffic": js.Files(rate_per_s=0.1, size_bits=4e4)},
        "with EnergyPrice": {"policy": "EnergyPrice"},
    }
    speeds = _speeds({"WCDMA": (PAPER, 4096)} | {name: (LTE.set(x), 1024) for name, x in parts.items()})
    for name in parts:
        print(f"{name}: {speeds[name] / 1e6:.3g} M periods/s, {speeds['WCDMA'] / speeds[name]:.1f} x WCDMA a period")
    short, long = (in_fresh_process(f"js.simulate(js.scenarios.rural_macro(), 512, {n})")[1] for n in (4096, 40_960))
    print(f"rural_macro, 512 seeds: {short:.0f} MB at most, and {long:.0f} MB with 10 x the periods")


def sleep() -> None:
    warnings.filterwarnings("ignore", "The queue|Data user")
    files = {"traffic": js.Files(rate_per_s=0.5, size_bits=4e3), "voice.load_erlangs": 0.2, "harvest": js.Grid()}
    levels = {"sleep": js.Sleep.tr38864(1, PAPER.power.full_w)}
    for name, cell in {"WCDMA": PAPER.set(files), "Ofdma": LTE.set(files)}.items():
        speeds = _speeds({"awake": (cell, 2048), "asleep": (cell.set(levels), 2048)}, seeds=1024)
        print(f"{name} with files and calls: sleep makes a period {speeds['awake'] / speeds['asleep']:.2f} x as long")


def sionna() -> None:
    """Ten users from 0 to 18 dB on 52 blocks, under proportional fair."""
    if SIONNA not in os.environ:
        return print(f"Skipped: set {SIONNA}, as sionna_speed.py needs an environment of its own.")
    users = js.Measured(sinr_db=[np.linspace(0, 18, 10)])
    cell = js.scenarios.rural_macro().set({"channel.placement": users, "scheduler": js.ProportionalFair(window=50)})
    cells = {
        "1 subband": (cell.set({"radio": js.Ofdma(52, 1)}), 4096),
        "4 subbands": (cell.set({"radio": js.Ofdma(52, 4)}), 2048),
        "13 subbands, 4 modes": (cell.set({"radio": js.Ofdma(52, 13, modes=4)}), 1024),
        "52 subbands, 4 modes": (cell.set({"radio": js.Ofdma(52, 52, modes=4)}), 512),
    }
    script = [os.environ[SIONNA], str(Path(__file__).with_name("sionna_speed.py")), "--threads", str(os.cpu_count())]
    lines = subprocess.run([*script, "--batches", "64", "512"], capture_output=True, text=True, check=True).stdout
    theirs = json.loads(lines.splitlines()[-1].removeprefix("fastest:"))
    print(f"Sionna, {theirs['mode']}, batch of {theirs['batch']}: {theirs['slots_per_s']:,} slots/s")
    for name, speed in _speeds(cells, seeds=1024).items():
        print(f"{name}: {speed / 1e6:.3g} M periods/s, {speed / theirs['slots_per_s']:.0f} x Sionna")
