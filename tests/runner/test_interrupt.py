"""Ctrl-C gives control back whatever XLA is doing, and leaves nothing broken behind."""

import _thread
import gzip
import signal
import subprocess
import threading

import jax
import numpy as np
import pytest
from conftest import python, small

import jaxsched as js
from jaxsched.runner import compiled, pace, threads

PATIENCE_S = 120
"""Only a test that fails waits this long."""


@pytest.fixture
def stuck_in_xla(monkeypatch):
    """Every call into XLA presses Ctrl-C once between them, and then hangs until the returned event is set."""
    pressed, released, call = threading.Semaphore(), threading.Event(), compiled._Program.__call__

    def hanging(program, *args):
        if pressed.acquire(blocking=False):
            _thread.interrupt_main()
        released.wait(PATIENCE_S)
        return call(program, *args)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(compiled._Program, "__call__", hanging)
    yield released
    released.set()
    threads._wait_for(list(threads._running))
    signal.signal(signal.SIGINT, handler)


def slope():
    return jax.grad(lambda x: js.simulate(small({"battery.alpha": x}), 3, 40).min_rate_bps.mean())(0.3)


@pytest.mark.parametrize("run", [lambda: js.simulate(small(), 3, 10**9), slope], ids=["simulate", "gradient"])
def test_ctrl_c_does_not_wait_for_xla_and_the_work_then_ends(run, stuck_in_xla):
    with pytest.raises(KeyboardInterrupt):
        run()
    left_behind = list(threads._running)
    assert left_behind, "it waited for the call into XLA"
    stuck_in_xla.set()
    assert all(end.wait(PATIENCE_S) for end in left_behind)


@pytest.mark.core
def test_an_interrupted_script_exits_without_its_worker_and_keeps_what_it_wrote(tmp_path):
    script = f"""
import _thread, atexit, gzip, signal, threading
atexit.register(print, "the earlier handler ran")
from jaxsched.runner import threads
signal.signal(signal.SIGINT, signal.default_int_handler)
log = open({str(tmp_path / "log")!r}, "w")
packed = gzip.open({str(tmp_path / "log.gz")!r}, "wt")
log.write("so far")
packed.write("so far")
threads.interruptibly(lambda: (_thread.interrupt_main(), threading.Event().wait()))
"""
    process = python("-c", script, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    printed, errors = process.communicate(timeout=PATIENCE_S)
    assert "KeyboardInterrupt" in errors
    assert printed == "the earlier handler ran\n"
    assert process.returncode == -signal.SIGINT
    assert gzip.decompress((tmp_path / "log.gz").read_bytes()) == b"so far"
    assert (tmp_path / "log").read_text() == "so far"


def test_an_error_in_one_thread_stops_the_others_and_is_the_one_raised():
    def endless():
        while True:
            threads.stop_if_cancelled()

    with pytest.raises(ZeroDivisionError), threads.meanwhile(endless, lambda: 1 / 0):
        pass
    assert not threads._running


@pytest.mark.parametrize(
    ("call_s", "block_s", "blocks"), [(0, 2.0, 1), (0, 0.01, 25), (0, 1e-7, 1024), (0.5, 0.01, 450)]
)
def test_a_segment_takes_a_quarter_of_a_second_unless_each_call_is_dear(call_s, block_s, blocks, monkeypatch):
    clock = [0.0]
    its = pace.Pace()
    monkeypatch.setattr(pace.time, "perf_counter", lambda: clock[0])
    with its.timing(0):
        clock[0] += call_s
    for _ in range(10):
        with its.timing(32 * its.blocks):
            clock[0] += call_s + block_s * its.blocks
    assert its.blocks == pytest.approx(blocks, abs=1)


@pytest.mark.slow
def test_no_result_depends_on_the_length_of_the_segments(monkeypatch):
    def run(most_blocks):
        monkeypatch.setattr(pace, "_MOST_BLOCKS", most_blocks)
        pace._pace_of_program.cache_clear()
        return js.simulate(small({"traffic": "Files", "channel.fading": "Jakes"}), 3, 500, record="rate_bps")

    short, long = run(1), run(1024)
    for group in ("metrics", "trace", "histograms"):
        np.testing.assert_equal(getattr(short, group), getattr(long, group))
