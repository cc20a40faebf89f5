"""Queues, calls and drops, against queueing theory and against plain replays."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import one_link, small
from scipy import stats

import jaxsched as js
from jaxsched.model.file_sizes import poisson


def link(traffic, **changes):
    """One user at a steady 1 Mbit/s, which is 1,000 bits a period."""
    steady = {"harvest": js.Grid(), "power.max_traffic_w": 1, "period_s": 1e-3, "traffic": traffic}
    return one_link().set(steady | changes)


@pytest.mark.parametrize("load", [0.3, 0.7])
@pytest.mark.slow
def test_files_on_a_steady_link_are_an_m_d_1_queue(load):
    run = js.simulate(link(js.Files(rate_per_s=load / 0.1, size_bits=1e5)), 64, 200_000, warmup=5000)
    waiting = 0.1 * load / (2 * (1 - load))
    assert run.file_time_s.mean() == pytest.approx(0.1 + waiting, rel=0.03)
    assert run.delay_s.mean() == pytest.approx(0.05 + waiting, rel=0.03)
    assert run.offered_bps.mean() == pytest.approx(1e6 * load, rel=0.01)


@pytest.mark.parametrize("mean", [0, 4e-4, 0.7, 25, 500])
def test_counts_are_poisson(mean):
    counts = np.asarray(poisson((jnp.arange(2**18) + 0.5) / 2**18, jnp.float32(mean)), float)
    np.testing.assert_allclose([counts.mean(), counts.var()], mean, rtol=0.01)
    assert (counts == 0).mean() == pytest.approx(stats.poisson.pmf(0, mean), abs=1e-5)


def replay(offered, sent):
    """The periods that each piece of data waited, and its bits, by a plain queue."""
    queue, pieces = collections.deque(), []
    for t, (new, out) in enumerate(zip(offered, sent, strict=True)):
        queue.extend([[t, new]] * bool(new))
        while queue and out > 1e-2:
            piece = min(out, queue[0][1])
            pieces.append((t - queue[0][0], piece))
            queue[0][1], out = queue[0][1] - piece, out - piece
            if queue[0][1] < 1:
                queue.popleft()
    return np.transpose(pieces)


@pytest.mark.parametrize("traffic", [js.Files(8, 2e4), js.SteadyRate([2e5, 1e5])], ids=type)
@pytest.mark.slow
def test_littles_law_and_the_percentile_agree_with_a_plain_queue(traffic):
    cell = small({"traffic": traffic, "scheduler": js.ProportionalFair()})
    run = js.simulate(cell, 16, 30_000, record=["offered_bits", "rate_bps", "queue_bits"])
    offered, rate, queue = (np.asarray(run.trace[x], float) for x in ("offered_bits", "rate_bps", "queue_bits"))
    for user in range(2):
        waits, bits = np.hstack([replay(offered[i, :, user], 2e-3 * rate[i, :, user]) for i in range(16)])
        delay_s = 2e-3 * (np.average(waits, weights=bits) + 0.5)
        assert run.estimate("delay_s").mean[user] == pytest.approx(delay_s, rel=0.01)
        assert run.mean_queue_bits[:, user].mean() == pytest.approx(run.rate_bps[:, user].mean() * delay_s, rel=0.01)
        p95_s = 2e-3 * (np.quantile(waits, 0.95, weights=bits, method="inverted_cdf") + 1)
        assert run.estimate("delay_p95_s").mean[user] == pytest.approx(p95_s, rel=0.05)
    assert (2e-3 * rate <= queue * (1 + 1e-5)).all()


class Everything(js.Scheduler):
    def step(self, state, cell):
        shares = jnp.where(jnp.arange(2)[:, None] == cell.queue_bits.argmax(0), 1.0, 0.0)
        return js.Allocation(shares, shares, shares * jnp.log2(1 + cell.snr), jnp.ones(shares.shape[1], bool)), state


@pytest.mark.parametrize("scheduler", [js.MaxMin(), pytest.param(Everything(), marks=pytest.mark.slow)], ids=type)
def test_the_bits_balance_and_no_period_goes_to_an_empty_queue(scheduler):
    traffic = js.Files([6, 3], 2e4, limit_bits=5e4)
    cell = small({"traffic": traffic, "harvest.probability": 0.9, "backhaul.capacity_bps": 2e7, "scheduler": scheduler})
    run = js.simulate(cell, 1, 5001, record=["offered_bits", "queue_bits", "rate_bps", "power_w", "up"])
    seen = {name: np.asarray(x[0], float) for name, x in run.trace.items()}
    sent, waiting = 2e-3 * seen["rate_bps"], seen["queue_bits"].any(1) & (seen["up"] > 0)
    assert (sent <= seen["queue_bits"] * (1 + 1e-5)).all() and seen["queue_bits"].max() <= 5e4
    assert not seen["power_w"][seen["queue_bits"] == 0].any() and sent[waiting].any(1).mean() > 0.97
    offered, left = seen["offered_bits"].sum(0), seen["queue_bits"][-1] - sent[-1]
    np.testing.assert_allclose(offered, sent.sum(0) + run.dropped[0] * offered + left, rtol=1e-4)
    np.testing.assert_allclose(run.queued_bits[0], left, atol=20)
    assert run.dropped.max() < 0.3


@pytest.mark.parametrize("scheduler", [js.MaxMin(0.01), js.MaxMin(adaptive=True)], ids=["paper", "adaptive"])
@pytest.mark.parametrize(
    "light", [js.SteadyRate([2e6, 2e4], limit_bits=1e6), js.Files([100, 1], 2e4, limit_bits=1e6)], ids=type
)
@pytest.mark.slow
def test_under_max_min_a_light_user_holds_nobody_back(scheduler, light):
    cell = small({"harvest": js.Grid(), "scheduler": scheduler, "backhaul.capacity_bps": 2e7})
    alone = js.simulate(cell.set({"channel.data_path_loss_db": [115]}), 16, 2000).rate_bps.mean()
    run = js.simulate(cell.set({"traffic": light}), 16, 40_000, warmup=20_000)
    assert run.rate_bps[:, 0].mean() > 0.9 * alone
    assert run.rate_bps[:, 1].mean() == pytest.approx(run.offered_bps[:, 1].mean(), rel=0.03)


@pytest.mark.parametrize("scheduler", [js.MaxWeight(), js.MLWDF(deadline_s=[0.1, 0.3])], ids=type)
@pytest.mark.slow
def test_a_backhaul_that_is_overloaded_is_shared_evenly_and_announced(scheduler):
    cell = small({"scheduler": scheduler, "traffic": js.SteadyRate([1.7e5, 5e4]), "backhaul.capacity_bps": 413e3})
    with pytest.warns(RuntimeWarning, match="queue of data user 0 grows without end"):
        run = js.simulate(cell, 8, 20_000, warmup=10_000)
    np.testing.assert_allclose(run.rate_bps.mean(0), [1.5e5, 5e4], rtol=0.005)


@pytest.mark.parametrize("scheduler", [js.MaxWeight(), js.MLWDF(deadline_s=[0.1, 0.3])], ids=type)
@pytest.mark.slow
def test_with_full_buffers_queue_aware_schedulers_keep_to_the_backhaul_share(scheduler):
    run = js.simulate(small({"scheduler": scheduler, "backhaul.capacity_bps": 413e3}), 8, 20_000, warmup=10_000)
    np.testing.assert_allclose(run.rate_bps.mean(0), 1e5, rtol=0.005)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_load_follows_the_day_and_a_series_is_replayed():
    day = js.simulate(link(js.SteadyRate(1e5, profile=[0, 2], day_s=0.02)), 1, 40, record="offered_bits")
    np.testing.assert_allclose(day.trace["offered_bits"][0, :, 0], np.resize(np.repeat([0, 200], 10), 40), rtol=1e-6)
    run = js.simulate(link(js.TrafficSeries([[2500], [0], [0], [0]], repeat=True)), 1, 400, record="rate_bps")
    np.testing.assert_allclose(run.trace["rate_bps"][0, :4, 0], [1e6, 1e6, 5e5, 0], rtol=1e-5)


@pytest.mark.slow
def test_a_long_queue_does_not_stall_in_float32():
    with pytest.warns(RuntimeWarning, match="grows"):
        run = js.simulate(link(js.SteadyRate(1e13)), 64, 20_000)
    assert run.rate_bps[0, 0] == pytest.approx(1e6, rel=1e-5)
    assert run.estimate("delay_p95_s").mean[0] == pytest.approx(19, rel=0.1)


@pytest.mark.slow
def test_mean_delay_has_a_gradient_and_tunes_a_battery(rayleigh):
    cell = rayleigh.set(
        {
            "traffic": js.Files(2, 2e4),
            "scheduler": js.MaxWeight(),
            "harvest.probability": 0.6,
            "battery.capacity_j": 8e-5,
        }
    )
    paths = ["battery.alpha", "battery.capacity_j", "harvest.packet_j"]
    assert js.check_gradient(cell, paths, lambda r, _: r.delay_s.mean(1), seeds=128, periods=6000).error < 0.1
    tuning = js.tune(cell, "smallest_battery", {paths[1]: (3e-5, 1e-3)}, 64, 6000, constraints="delay_s <= 200 ms")
    assert tuning.feasible and 0.14 < tuning.after.delay_s.mean(0).max() <= 0.2


@pytest.mark.parametrize(("erlangs", "lines", "blocking"), [(2, 5, 0.036697), (5, 10, 0.018385)])
@pytest.mark.slow
def test_calls_are_blocked_as_erlang_says(erlangs, lines, blocking):
    voice = {"voice.load_erlangs": erlangs, "voice.call_s": 0.05, "channel.voice_path_loss_db": [80] * lines}
    run = js.simulate(small({"harvest": js.Grid(), **voice}), 32, 30_000, record="talking", stride=7)
    assert run.call_blocking.mean() == pytest.approx(blocking, rel=0.05) and run.voice_outage.mean() < 1e-3
    np.testing.assert_allclose(run.trace["talking"].mean((0, 1)), erlangs * (1 - blocking) / lines, rtol=0.03)


@pytest.mark.slow
def test_shadowing_is_drawn_once_a_seed_and_bounded_drop_by_drop():
    cell = small(
        {"harvest": js.Grid(), "channel.shadowing_db": 8, "scheduler.adaptive": True, "backhaul.capacity_bps": 2e7}
    )
    run = js.simulate(cell, 32, 12_000, warmup=4000, record="gain", stride=10)
    np.testing.assert_allclose(-10 * np.log10(run.trace["gain"].mean(1)), run.path_loss_db, atol=0.5)
    bound = js.optimum(cell, 32)
    assert 0.97 * bound.min_rate_bps < run.min_rate_bps.mean() < 1.01 * bound.min_rate_bps
    shadows = js.simulate(cell, 2000, 1).path_loss_db - [115, 120]
    assert stats.kstest(shadows.ravel() / 8, "norm").pvalue > 0.01 and abs(np.corrcoef(shadows.T)[0, 1]) < 0.06
    ax = js.plots.distribution(run)
    assert ax.lines[1].get_xydata()[0].tolist() == pytest.approx([np.quantile(run.rate_bps, 0.05), 0.05])


@pytest.mark.parametrize(("model", "loss"), [("rma", js.path_loss.rma), ("hata_open", js.path_loss.hata)])
@pytest.mark.slow
def test_a_ring_is_filled_evenly(model, loss):
    cell = small({"channel.placement": js.Ring(1000, 3000, model, mast_m=35), "channel.voice_path_loss_db": [0]})
    run = js.simulate(cell, 2000, 1)
    radii = np.sqrt(1000**2 + np.array([0.1, 0.5, 0.9]) * (3000**2 - 1000**2))
    for found in (run.path_loss_db, run.voice_path_loss_db):
        np.testing.assert_allclose(np.quantile(found, [0.1, 0.5, 0.9]), loss(radii, mast_m=35), atol=0.5)
    assert jax.grad(loss)(2000.0) == pytest.approx(loss(2000.5) - loss(1999.5), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traffic": js.Files([1, 2, 3])}, "traffic.rate_per_s speaks of 3 users: give one entry for each of the 2"),
        ({"scheduler": js.MLWDF(deadline_s=[1])}, "scheduler.deadline_s speaks of 1"),
        ({"voice.load_erlangs": 1}, "has no line"),
        ({"channel.placement": {"kind": "Ring", "inner_m": 2000}}, "beyond outer_m"),
        ({"traffic": "Files", "traffic.size_bits": "3 kW"}, "wrong unit"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        small(changes)
