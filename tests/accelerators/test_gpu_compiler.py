"""The real programs, through XLA's real compiler for a T4. `docs/contributing.md` says how to run these."""

import os

import pytest

import jaxsched as js
from benchmarks import accelerators, targets

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("JAXSCHED_OFFLINE" not in os.environ, reason="needs the GPU compiler and benchmarks/offline"),
]


@pytest.mark.parametrize("points", [1, 256], ids=["simulate", "sweep"])
def test_a_segment_waits_for_the_host_about_once_a_period(points):
    assert 1 <= accelerators.segment("t4", points=points).waits_a_period < 1.1


def test_an_lte_cell_with_full_buffers_does_not_wait_in_a_period():
    assert accelerators.segment("t4", accelerators.LTE).waits_a_period < 0.1


def test_the_first_passes_lie_in_the_period_itself():
    unrolled, looped = accelerators.segment("t4"), accelerators.segment("t4", unrolled_passes=0)
    assert unrolled.periods[0].kernels >= looped.periods[0].kernels + 3  # each pass is a kernel at least


@pytest.mark.core
def test_a_mapped_rollout_takes_at_most_15_kb_a_seed():
    report = accelerators.mapped("t4")
    assert report.waits_a_period == 1 and 0 < report.temporary_bytes <= 15e3 * accelerators.SEEDS


def test_with_the_graph_neither_a_run_nor_its_gradient_waits(monkeypatch):
    if not targets.knows_the_driver():
        pytest.skip("this XLA makes a graph of loops only with a real driver")
    monkeypatch.setenv("JAXSCHED_CUDA_GRAPH", "1")
    assert accelerators.segment("t4").graphed and accelerators.mapped("t4", gradient=True).graphed


@pytest.mark.parametrize(
    "changes",
    [
        {"policy": "EnergyPrice", "scheduler.adaptive": True, "battery.reconnect": 0.2, "channel.shadowing_db": 8},
        {"traffic": "Files", "scheduler": "MLWDF", "voice.load_erlangs": 2, "channel.placement": "Ring"},
    ],
    ids=["policy", "traffic"],
)
def test_the_optional_parts_add_no_wait_to_a_period(changes):
    assert 1 <= accelerators.segment("t4", accelerators.PAPER.set(changes)).waits_a_period < 1.1


@pytest.mark.core
def test_an_lte_cell_with_a_table_files_calls_and_sleep_compiles():
    cell = accelerators.LTE.set(accelerators.BUSY | {"sleep": js.Sleep.tr38864(1, accelerators.LTE.power.full_w)})
    assert 1 <= accelerators.segment("t4", cell).waits_a_period < 1.1
