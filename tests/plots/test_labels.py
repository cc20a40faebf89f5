"""Figures speak in words and units, never in names from the code."""

import re

import numpy as np
import pytest
from conftest import DATA, small

import jaxsched as js
from jaxsched.base.parts import walk
from jaxsched.engine.traces import signal_shapes
from jaxsched.plots import labels

BUSY = js.scenarios.paper().set({"traffic": "Files", "voice.load_erlangs": 1, "channel.placement": "Ring"})


@pytest.mark.parametrize("changes", [{}, {"scheduler": "MLWDF", "harvest": "Markov", "policy": "Lyapunov"}])
def test_every_path_and_signal_has_words(changes):
    cell = BUSY.set(changes)
    words = [*(labels.of_path(cell, path) for path, _, _ in walk(cell)), *map(labels.of_signal, signal_shapes(cell))]
    assert len(words) > 60 and [x for x in words if re.search(r"[._]| (bps|bits|hz|db|[jws])$", x)] == []


def test_a_sweep_names_its_axes_and_its_lines():
    axes = {"backhaul.capacity_bps": [5e5, 2e6], "battery.alpha": [0.1, 0.3]}
    grid = js.sweep(small(), axes, 16, 32)
    for x, label, legend in [
        ("backhaul.capacity_bps", "backhaul capacity (kbit/s)", "α = 0.1"),
        ("battery.alpha", "share of the charge spent each period, α", "backhaul capacity = 500 kbit/s"),
    ]:
        ax = js.plots.lines(grid, x=x)
        assert (ax.get_xlabel(), ax.get_legend_handles_labels()[1][0]) == (label, legend)


@pytest.mark.core
def test_plots_label_their_units_and_keep_text_literal():
    result = js.load(DATA / "format1" / "result.npz")
    assert js.plots.rates(result).get_ylabel() == "average rate (kbit/s)"
    ax = js.plots.trace(result, "battery_j", label="$x^$")
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "battery charge (µJ)" and js.plots.trace(result, "battery_j", ax, seed=1) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.trace["battery_j"].mean(0), rtol=1e-6)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
