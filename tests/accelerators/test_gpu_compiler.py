"""The real programs, through XLA's real compiler for a T4. `docs/contributing.md` says how to run these."""

import os

import pytest

from benchmarks import accelerators

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("JAXSCHED_OFFLINE" not in os.environ, reason="needs the GPU compiler and benchmarks/offline"),
]


@pytest.mark.parametrize("points", [1, 256], ids=["simulate", "sweep"])
def test_a_segment_never_waits_for_the_host(points):
    report = accelerators.segment("t4", points=points)
    assert report.waiting_loops == 0 and report.passes


def test_it_would_wait_without_our_options():
    assert accelerators.segment("t4", options=()).waiting_loops >= 3


def test_a_mapped_rollout_takes_at_most_15_kb_a_seed():
    report = accelerators.mapped("t4")
    assert report.waiting_loops == 0 and 0 < report.temporary_bytes <= 15e3 * accelerators.SEEDS


def test_its_gradient_never_waits_either():
    assert accelerators.mapped("t4", gradient=True).waiting_loops == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"policy": "EnergyPrice", "scheduler.adaptive": True, "battery.reconnect": 0.2, "channel.shadowing_db": 8},
        {"traffic": "Files", "scheduler": "MLWDF", "voice.load_erlangs": 2, "channel.placement": "Ring"},
    ],
    ids=["policy", "traffic"],
)
def test_the_optional_parts_never_wait_either(changes):
    assert accelerators.segment("t4", accelerators.PAPER.set(changes)).waiting_loops == 0
