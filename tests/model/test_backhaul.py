"""Finite traffic crosses the backhaul before the radio, and the radio idles only when nothing is ready."""

import numpy as np
import pytest
from conftest import one_link, small

import jaxsched as js

STEADY = {"harvest": js.Grid(), "power.max_traffic_w": 1, "period_s": 1e-3, "backhaul.voice_bps": 0}


def tandem(offered, capacity_bits, latency, sent):
    """What is ready for the radio in each period, by a plain loop. The link is shared evenly, a piece at a time."""
    waiting, ready, history = np.zeros(offered.shape[1]), np.zeros(offered.shape[1]), []
    for t in range(len(offered)):
        waiting, room = waiting + (offered[t - latency] if t >= latency else 0), capacity_bits
        while room > 1e-9 and (busy := waiting > 0).any():
            piece = busy * min(room / busy.sum(), waiting[busy].min())
            waiting, ready, room = waiting - piece, ready + piece, room - piece.sum()
        history.append(ready)
        ready = ready - sent[t]
    return np.array(history)


@pytest.mark.parametrize("latency_s", [None, 0.15])
@pytest.mark.slow
def test_the_bits_follow_a_plain_tandem_queue(latency_s):
    channel = {"channel.data_path_loss_db": [105, 112, 118], "harvest.probability": 0.7}
    link = {"backhaul.capacity_bps": 773e3, "backhaul.latency_s": latency_s}
    cell = small({"traffic": js.Files([12, 4, 2], 2e4), "scheduler": "ProportionalFair"} | channel | link)
    run = js.simulate(cell, 1, 3000, record=["offered_bits", "ready_bits", "queue_bits", "rate_bps"])
    offered, ready, queue, rate = (
        np.asarray(run.trace[x][0], float) for x in ("offered_bits", "ready_bits", "queue_bits", "rate_bps")
    )
    np.testing.assert_allclose(ready, tandem(offered, 1000, round((latency_s or 0) / 2e-3), 2e-3 * rate), atol=5)
    np.testing.assert_allclose(queue, (offered - 2e-3 * rate).cumsum(0) + 2e-3 * rate, atol=5)


@pytest.mark.parametrize(("backhaul_bps", "latency_s"), [(5e5, 0), (5e5, 0.3), (4e6, 0.3)])
@pytest.mark.slow
def test_a_file_takes_the_time_of_its_slower_link_and_the_latency(backhaul_bps, latency_s):
    """Behind a radio of 1 Mbit/s, this is an M/D/1 queue at half load."""
    service_s = 1e5 / min(backhaul_bps, 1e6)
    link = {"backhaul.capacity_bps": backhaul_bps, "backhaul.overhead": 1, "backhaul.latency_s": latency_s}
    run = js.simulate(
        one_link().set(STEADY | link | {"traffic": js.Files(0.5 / service_s, 1e5)}), 64, 200_000, warmup=5000
    )
    assert run.file_time_s.mean() == pytest.approx(latency_s + 1.5 * service_s, rel=0.03)
    assert run.delay_s.mean() == pytest.approx(latency_s + service_s, rel=0.03)
    assert run.delay_p95_s.mean() > latency_s + 2 * service_s


QUICK = [js.ProportionalFair(), js.RoundRobin()]
SLOW = [js.MaxMin(), js.MaxMin(adaptive=True), js.AlphaFair(adaptive=True), js.MLWDF(), js.RoundRobin("sum")]


@pytest.mark.parametrize("scheduler", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)], ids=str)
def test_one_heavy_user_among_thin_streams_is_carried_in_full(scheduler):
    """The radio carries 1.59 Mbit/s and the backhaul 1.52, so the heavy user takes far more than an even share."""
    loads = [1.3e6] + [12e3] * 5
    channel = {"channel.fading": "NoFading", "channel.data_path_loss_db": [115] * 6}
    cell = small({"harvest": "Grid", "traffic": js.SteadyRate(loads), "scheduler": scheduler} | channel)
    run = js.simulate(cell, 1, 2000, warmup=1000)
    np.testing.assert_allclose(run.rate_bps[0], loads, rtol=1e-3)
    assert run.delay_s.max() < 2e-3


@pytest.mark.parametrize("scheduler", QUICK[:1], ids=str)
@pytest.mark.slow
def test_the_band_is_full_unless_every_queue_is_emptied(scheduler):
    channel = {"channel.data_path_loss_db": [108, 112, 116, 120], "backhaul.capacity_bps": 1e8}
    cell = small({"harvest": "Grid", "traffic": js.Files([100, 60, 30, 10], 6e3), "scheduler": scheduler} | channel)
    trace = js.simulate(cell, 1, 2000, record=["codes", "ready_bits", "rate_bps"]).trace
    left, used = (trace["ready_bits"] - 2e-3 * trace["rate_bps"])[0], trace["codes"][0].sum(1) / 15
    waiting = left.max(1) > 0.1
    assert left.min() > -0.1 and 0.2 < waiting.mean() < 0.95 and used.max() < 1.0001
    np.testing.assert_allclose(used[waiting], 1, rtol=1e-4)
