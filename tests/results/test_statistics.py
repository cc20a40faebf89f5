"""Estimates and intervals, against queueing theory and plain queues on the same arrivals."""

import dataclasses
import io
import re
import warnings

import jax
import numpy as np
import pytest
from conftest import one_link, small
from scipy import stats

import jaxsched as js

REPEATS = 100
pytestmark = pytest.mark.filterwarnings("ignore:The queue of")


def link(traffic, **changes):
    """One user at a steady 1 Mbit/s, which is 1,000 bits a period."""
    return one_link().set(
        {"harvest": js.Grid(), "power.max_traffic_w": 1, "period_s": 1e-3, "traffic": traffic} | changes
    )


def seeds_of(result, seeds):
    arrays = jax.tree.map(lambda x: x[seeds], {"metrics": result.metrics, "histograms": result.histograms})
    return dataclasses.replace(result, **arrays, settings=result.settings._replace(seeds=len(seeds)))


def covered(result, metric, truth):
    """In how many of 100 repeats the interval holds ``truth``. The count is the mean of two ways to deal the seeds."""
    numbers = np.arange(result.settings.seeds)
    repeats = [*numbers.reshape(REPEATS, -1), *numbers.reshape(-1, REPEATS).T]
    found = [seeds_of(result, seeds).estimate(metric, over_users=True) for seeds in repeats]
    return sum(abs(mean - truth) <= ci95 for mean, ci95 in found) / 2


def lindley(load, sizes_s):
    """The time from each file's arrival, at the start of a period, until its service begins."""
    rng = np.random.default_rng(0)
    arrivals = np.floor(rng.exponential(sizes_s.mean() / load, len(sizes_s)).cumsum() * 1e3) / 1e3
    before = sizes_s.cumsum() - sizes_s
    return np.maximum.accumulate(arrivals - before) + before - arrivals


@pytest.mark.slow
@pytest.mark.parametrize(("load", "periods"), [(0.5, 5000), (0.9, 32_000)])
def test_intervals_cover_the_values_of_an_m_d_1_queue(load, periods):
    run = js.simulate(link(js.Files(load * 100, 1e4, deadline_s=0.03)), 32 * REPEATS, periods, warmup=periods // 3)
    start_s = lindley(load, np.full(10**7, 0.01))
    bit_s = start_s + np.random.default_rng(1).uniform(0, 0.01, len(start_s))
    truths = {
        "rate_bps": 1e6 * load,
        "delay_s": 0.005 + 0.005 * load / (1 - load),
        "file_time_s": start_s.mean() + 0.01,
        "file_throughput_bps": np.mean(1e4 / (start_s + 0.01)),
        "late": np.mean(bit_s > 0.03),
    }
    if load > 0.5:  # shorter delays are too few whole periods for a percentile to have a spread
        truths["delay_p95_s"] = np.quantile(bit_s, 0.95) + 5e-4
        truths["file_throughput_p5_bps"] = 1e4 / np.quantile(start_s + 0.01, 0.95)
    found = {metric: covered(run, metric, truth) for metric, truth in truths.items()}
    print(found)
    assert all(90 <= x <= 99 for x in found.values()), found


@pytest.mark.slow
@pytest.mark.parametrize(("load", "periods"), [(0.5, 4000), (0.9, 36_000)])
def test_intervals_cover_the_file_time_of_processor_sharing(load, periods):
    """Many users with rare files share the backhaul evenly. Two files of one user wait in turn, which for
    exponential sizes leaves the mean as it is."""
    cell = link(js.Files(load * 50 / 2, 2e4, sizes="exponential"), **{"scheduler": "RoundRobin"})
    cell = cell.set({"channel.data_path_loss_db": [0, 0], "power.max_traffic_w": 100})
    cell = cell.set({"backhaul": {"capacity_bps": 1e6, "voice_bps": 0, "overhead": 1}, "period_s": 2e-3})
    run = js.simulate(cell, 24 * REPEATS, periods, warmup=periods // 3)
    assert 90 <= (found := covered(run, "file_time_s", 0.02 / (1 - load) + 1e-3)) <= 99, found


@pytest.mark.slow
def test_intervals_cover_erlang_b_and_rare_outages():
    voice = {"voice.load_erlangs": 0.5, "voice.call_s": 0.4, "channel.voice_path_loss_db": [93]}
    cell = small({"harvest": js.Grid(), "scheduler": "RoundRobin", **voice})
    power, target = cell.power, cell.voice.sinr_target
    spare_w = power.max_traffic_w - target * cell.radio.orthogonality * (power.max_traffic_w + power.pilot_w)
    for loss_db, periods in ((110, 300), (91, 300), (85, 300)):  # a repeat sees about 150, 2 and 0.5 outages
        run = js.simulate(cell.set({"channel.voice_path_loss_db": [loss_db + 1.5]}), 32 * REPEATS, periods)
        outage = -np.expm1(-target * cell.radio.noise_w * 10 ** (loss_db / 10 + 0.15) / spare_w)
        found = covered(run, "voice_outage", outage)
        print(found, outage * run.mean_calls.mean() * 32 * periods)
        assert 90 <= found <= (99 if loss_db > 100 else 100), found
    assert 90 <= covered(run, "call_blocking", 0.5 / 1.5) <= 99


@pytest.mark.slow
def test_with_files_the_minimum_rate_is_that_of_the_means():
    cell = link(js.Files(2, 2e4), **{"channel.data_path_loss_db": [0] * 4, "scheduler": "RoundRobin"})
    run = js.simulate(cell, 16 * REPEATS, 2000, warmup=200)
    assert run.min_rate_bps.mean() < 25e3 and 90 <= (found := covered(run, "min_rate_bps", 4e4)) <= 99, found


@pytest.mark.parametrize(
    ("sizes", "law"),
    [
        ("exponential", stats.expon()),
        pytest.param("lognormal", stats.lognorm(1, scale=np.exp(-0.5)), marks=pytest.mark.slow),
        pytest.param("pareto", stats.pareto(2.5, scale=0.6), marks=pytest.mark.slow),
    ],
)
def test_random_sizes_and_their_percentiles_are_those_of_a_plain_queue(sizes, law):
    cell = link(js.Files(7, 1e5, sizes=sizes, deadline_s=0.5), **{"backhaul.latency_s": 0.04})
    run = js.simulate(cell, 64, 30_000, record="offered_bits")
    times, throughputs, files, bit_waits = [], [], [], []
    for offered in run.trace["offered_bits"][..., 0].astype(float):
        came, size = np.flatnonzero(offered), offered[offered > 0] / 1e3
        before = size.cumsum() - size
        ends = 40 + np.maximum.accumulate(came - before) + before + size
        done = ends < 30_000
        times += [np.ceil(ends - came)[done] / 1e3]
        throughputs, files = [*throughputs, 1e3 * size[done] / times[-1]], [*files, size / 100]
        bit_waits += [
            np.arange(a, b, 3) / 1e3 for a, b in zip((ends - came - size)[done], (ends - came)[done], strict=True)
        ]
    times, throughputs, files, bit_waits = map(np.concatenate, (times, throughputs, files, bit_waits))
    assert stats.kstest(files, law.cdf).statistic < 0.02
    expected = {
        "file_time_s": times.mean(),
        "file_throughput_bps": throughputs.mean(),
        "late": np.mean(bit_waits > 0.5),
    }
    expected |= {f"file_throughput_p{x}_bps": np.percentile(throughputs, x) for x in (5, 50, 95)}
    expected |= {f"delay_p{x}_s": np.percentile(bit_waits, x) for x in (50, 95, 97.5)}
    assert {name: run.estimate(name).mean[0] for name in expected} == pytest.approx(expected, rel=0.05)
    np.testing.assert_allclose(getattr(run, "delay_p95.0_s"), run.delay_p95_s, rtol=1e-4)


@pytest.mark.slow
def test_many_files_in_a_period_keep_their_mean_and_their_variance():
    run = js.simulate(link(js.Files(5e4, 10, sizes="exponential")), 16, 2000, record="offered_bits")
    bits = run.trace["offered_bits"]
    np.testing.assert_allclose([bits.mean(), bits.var(), run.file_count.mean()], [500, 1e4, 1e5], rtol=0.03)


RARE_CALLS = {"harvest.probability": 0.4, "scheduler": "RoundRobin", "voice.load_erlangs": 0.3}
RARE_CALLS |= {"channel.voice_path_loss_db": [98, 104]}


@pytest.fixture(scope="module")
def rare_calls():
    return js.simulate(small(RARE_CALLS), 48, 1000, record=["talking", "voice_served", "rate_bps", "drawn_j"])


def test_a_ratio_is_that_of_the_sums_wherever_it_is_read(rare_calls, tmp_path):
    run, seen = rare_calls, rare_calls.trace
    outage = 1 - seen["voice_served"].sum() / seen["talking"].sum()
    assert run.voice_outage.mean() < outage / 2
    run.save(tmp_path / "run.npz")
    run.to_csv(text := io.StringIO(), pooled=True)
    row = dict(zip(*(line.split(",") for line in text.getvalue().splitlines()), strict=True))
    found = [
        js.load(tmp_path / "run.npz").estimate("voice_outage").mean,
        run.summary()["voice_outage"]["mean"],
        float(row["voice_outage"]),
        run.to_pandas(pooled=True)["voice_outage"][0],
        float(run.to_xarray(pooled=True)["voice_outage"]),
        float(re.search(r"voice outage +([\d.]+)", str(run))[1]) / 100,
    ]
    np.testing.assert_allclose(found, outage, rtol=5e-4)
    assert float(row["voice_outage_ci95"]) == run.estimate("voice_outage").ci95
    per_bit_j = seen["drawn_j"].sum(dtype=float) / (2e-3 * seen["rate_bps"].sum(dtype=float))
    assert run.estimate("energy_per_bit_j").mean == pytest.approx(per_bit_j, rel=1e-4)


def test_a_share_of_which_nothing_was_seen_has_an_upper_limit_if_it_can_happen(rare_calls):
    assert rare_calls.estimate("voice_degraded") == rare_calls.estimate("asleep") == (0, 0)
    possible = dataclasses.replace(rare_calls, scenario=rare_calls.scenario.set({"voice.remedy": "lower_sinr"}))
    limit = 1 - 0.05 ** (1 / (rare_calls.mean_calls > 0).sum())
    assert possible.estimate("voice_degraded") == (0, pytest.approx(limit))
    assert re.fullmatch(r"0 \(below \d+ %\)", possible.estimate("voice_degraded").show("%"))


def test_what_cannot_happen_has_no_limit_and_what_had_no_event_is_unknown():
    cell = link(js.Files(50, 1e4))
    run = js.simulate(cell, 16, 900)
    assert "below" not in str(run)
    assert [run.estimate(name) for name in ("voice_outage", "downtime", "dropped")] == [(0, 0)] * 3
    grid = js.sweep(cell, {"traffic.rate_per_s": [0, 50]}, 16, 900)
    for name in ("delay_s", "delay_p95_s", "file_throughput_bps"):
        assert grid.estimate(name).at((0, 0)).show("s") == "unknown"
        assert np.isnan(js.plots.lines(grid, name).lines[0].get_ydata()).tolist() == [True, False]
    assert "below" not in str(grid)


def test_a_distribution_leaves_out_the_users_with_no_file():
    run = js.simulate(link(js.Files(1, 1e4)), 16, 900)
    for name in ("file_throughput_bps", "file_throughput_p50_bps"):
        (label,) = js.plots.distribution(run, metric=name).get_legend().get_texts()
        kbps, left_out = re.fullmatch(
            r"5% below ([\d.]+) (?:k|M)bit/s \(without the (\d+)%.*", label.get_text()
        ).groups()
        assert float(kbps) > 0.9
        assert int(left_out) == round(100 * np.mean(run.file_count == 0)) > 0


@pytest.mark.slow
def test_intervals_cover_percentiles_behind_a_satellite():
    cell = link(js.Files(20, 2e4), **{"backhaul.latency_s": 0.3})
    start_s = lindley(0.4, np.full(10**7, 0.02))
    bit_s = 0.3 + np.ceil(1e3 * (start_s + np.random.default_rng(1).uniform(0, 0.02, len(start_s))) - 1e-6) / 1e3
    run = js.simulate(cell, 16 * REPEATS, 4000, warmup=1000)
    for percent in (50, 95, 99):
        truth = np.percentile(bit_s, percent)
        mean, ci95 = run.estimate(f"delay_p{percent}_s").at(0)
        assert abs(mean - truth) <= ci95 < 0.01 * truth
        assert (found := covered(run, f"delay_p{percent}_s", truth)) >= 90, (percent, found)


@pytest.mark.slow
def test_intervals_cover_the_wait_of_calls_however_few_there_are():
    calls = {"channel.voice_path_loss_db": [0] * 3, "voice": {"load_erlangs": 0.3, "call_s": 30}, "period_s": 0.01}
    cell = link(js.SteadyRate(0), **calls, **{"power.circuit_w": 1, "sleep": js.Sleep(0.1, after_s=0, wake_s=0.05)})
    truth = 0.05 / (1 + 0.3 + 0.3**2 / 2)  # only a call that finds no other wakes the cell
    for periods in (600, 4000, 20_000):  # a repeat sees about 1, 6 and 32 calls
        run = js.simulate(cell, 16 * REPEATS, periods)
        assert run.call_count.mean() == pytest.approx(periods * 1e-4, rel=0.2)
        assert (found := covered(run, "call_wait_s", truth)) >= 90, (periods, found)
    assert run.estimate("call_wait_s").mean == pytest.approx(truth, rel=0.03)


@pytest.mark.slow
def test_intervals_cover_the_time_of_rare_files():
    run = js.simulate(link(js.Files(0.1, 1e4, sizes="exponential")), 32 * REPEATS, 3000)  # ten files in a repeat
    assert (found := covered(run, "file_time_s", 1e-3 / -np.expm1(-0.1))) >= 90, found


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["autodiff", "differences"])
def test_a_pooled_ratio_has_a_gradient(gradient):
    def outages(packet_j):
        run = js.simulate(small(RARE_CALLS | {"harvest.packet_j": packet_j}), 32, 1000, gradient=gradient)
        return run.estimate("voice_outage").mean, run.voice_outage @ run.mean_calls / run.mean_calls.sum()

    with warnings.catch_warnings(action="ignore", category=js.GradientWarning):
        pooled, by_hand = map(float, jax.jacfwd(outages)(3e-5))
    secant = (outages(3.18e-5)[0] - outages(2.82e-5)[0]) / 3.6e-6
    assert pooled == pytest.approx(by_hand if gradient == "autodiff" else secant, rel=0.01) and pooled < secant / 2


@pytest.mark.slow
def test_a_sweep_pools_as_its_single_runs_do_and_leads_with_the_load_and_the_delay(tmp_path, monkeypatch):
    monkeypatch.setattr(js.runner.chunks, "capacity", lambda *_: 16)
    cell, rates = link(js.Files(50, 1e4)), [30, 60]
    js.sweep(cell, {"traffic.rate_per_s": rates}, 40, 900, out=tmp_path)
    grid, runs = js.load(tmp_path), [js.simulate(cell.set({"traffic.rate_per_s": x}), 40, 900) for x in rates]
    for name in ("delay_s", "delay_p99_s", "file_throughput_p50_bps"):
        np.testing.assert_allclose(grid.estimate(name).at(1), runs[1].estimate(name), rtol=1e-4)
        change = grid.difference(name, {"traffic.rate_per_s": 30}).at(1)
        np.testing.assert_allclose(change, runs[1].difference(name, runs[0]), rtol=1e-4)
        np.testing.assert_allclose(change.mean, np.diff(grid.estimate(name).mean, axis=0)[0])
        np.testing.assert_allclose(js.plots.lines(grid, name).lines[0].get_ydata(), grid.estimate(name).mean[:, 0])
    for text in map(str, (grid, runs[0])):
        assert re.search(r"carried load.*mean delay.*95th percentile of delay.*downtime", text, re.S)
        assert "minimum rate" not in text


@pytest.mark.slow
def test_a_user_who_gets_nothing_has_the_worst_delay_and_is_announced():
    cell = link(js.Files([200, 2], 1e4, limit_bits=1e6), **{"channel.data_path_loss_db": [0, 10]})
    with pytest.warns(RuntimeWarning, match="user 1 had bits waiting and was sent nothing"):
        run = js.simulate(cell, 16, 6000, warmup=2000)
    for name in ("delay_s", "delay_p95_s", "file_time_s"):
        assert run.estimate(name).mean[1] > max(run.estimate(name).mean[0], 2)
    assert run.estimate("file_throughput_p50_bps").mean[1] < 10


@pytest.mark.slow
def test_a_short_run_says_how_long_to_run_and_that_is_enough():
    def run(cell, **length):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            result = js.simulate(cell, 128, **length)
        advice = re.findall(r"(periods|warmup)=([\d_]+)", " ".join(str(x.message) for x in seen))
        return result, {name: int(number) for name, number in advice}

    queue = link(js.Files(90, 1e4))
    short, advice = run(queue, periods=1500, warmup=100)
    enough, no_advice = run(queue, **advice)
    assert short.delay_s.mean() < 0.04 and enough.delay_s.mean() == pytest.approx(0.05, rel=0.07) and not no_advice
    assert not run(link(js.Files(50, 1e4)), periods=10_000)[1]

    battery = small({"battery.capacity_j": 0.1, "scheduler": "RoundRobin"})
    short, advice = run(battery, periods=2000)
    enough, no_advice = run(battery, **advice)
    assert short.drawn_j.mean() > 1.5 * short.harvested_j.mean() and not no_advice
    assert enough.drawn_j.mean() == pytest.approx(enough.harvested_j.mean(), rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tune uses differences")
def test_tune_holds_a_pooled_percentile_or_says_that_its_runs_are_too_short():
    def tuned(periods):
        limits, load = ["delay_p95_s <= 148 ms"], {"traffic.rate_per_s": (10, 120)}  # the limit at a load of 0.9
        return js.tune(link(js.Files(50, 1e4)), "sum_rate", load, 64, periods, constraints=limits)

    with pytest.warns(js.UnsettledWarning, match="may not hold in the long run.*periods="):
        tuned(1200)
    tuning = tuned(40_000)
    assert 87 < tuning.parameters["traffic.rate_per_s"] < 90.5 and "carried load" in str(tuning)


@pytest.mark.slow
def test_drops_and_off_hours_at_the_end_of_a_run_mislead_neither_the_delay_nor_the_warnings():
    nights = {"power": {"day_s": 2.0, "off_from_s": 1.5, "off_until_s": 2.0}, "backhaul.latency_s": 0.3}
    cell = link(js.Files(10, 1e4, limit_bits=1e6), **nights)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        js.simulate(cell, 32, 10_000, warmup=2000)
    full = cell.set({"traffic": js.Files(300, 1e4, limit_bits=5e4), "power.off_from_s": 2.0})
    late, prompt = (js.simulate(full.set({"backhaul.latency_s": x}), 32, 10_000, warmup=2000) for x in (0.3, 0))
    assert late.difference("delay_s", prompt).mean[0] == pytest.approx(0.3, rel=0.01)


@pytest.mark.slow
def test_a_percentile_has_the_slope_of_its_secant():
    def p95(size_bits):
        run = js.simulate(link(js.Files(6, size_bits)), 64, 20_000, warmup=4000, gradient="differences")
        return run.estimate("delay_p95_s").mean[0]

    assert float(jax.grad(p95)(1e5)) == pytest.approx((p95(1.06e5) - p95(0.94e5)) / 1.2e4, rel=0.1)


@pytest.mark.slow
def test_seeds_are_added_until_a_precision_is_met():
    cell = link(js.Files(50, 1e4))
    run = js.simulate(cell, 16, 900, precision={"delay_s": "8% of mean", "rate_bps": "100 kbps"})
    mean, ci95 = run.estimate("delay_s")
    assert run.settings.seeds > 16 and 0.04 < ci95 / mean <= 0.08
    whole = js.simulate(cell, run.settings.seeds, 1000)
    np.testing.assert_allclose(js.resume(run, 100).delay_p95_s, whole.delay_p95_s, rtol=1e-5)
    with pytest.warns(UserWarning, match="delay_p99_s has not reached a precision of 1 us with max_seeds = 32"):
        assert js.simulate(cell, 16, 900, precision={"delay_p99_s": "1 us"}, max_seeds=32).delay_s.shape == (32, 1)


@pytest.mark.slow
def test_a_precision_that_no_seeds_can_give_is_given_up_at_once():
    cell = link(js.Files(50, 1e4))
    with pytest.warns(UserWarning, match="more seeds cannot help: its histogram's bins are 4.4% wide"):
        sparse = js.simulate(cell.set({"traffic.rate_per_s": 2}), 16, 9000, precision={"delay_p95_s": "1% of mean"})
    with pytest.warns(UserWarning, match="more seeds cannot help: nothing arrives"):
        silent = js.simulate(cell.set({"traffic.rate_per_s": 0}), 16, 900, precision={"delay_s": "1 ms"})
    assert sparse.settings.seeds == silent.settings.seeds == 16


def test_a_precision_stops_at_the_seeds_that_fit_in_memory(monkeypatch):
    monkeypatch.setattr(js.runner.memory, "room_bytes", lambda: 20 * 40 * 4)
    with pytest.warns(UserWarning, match="with the 20 seeds that fit in memory"):
        run = js.simulate(small(), 16, 40, record="battery_j", precision={"min_rate_bps": 1})
    assert run.settings.seeds == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": {"min_rate_bps": "1%"}}, "write '1% of mean'"),
        ({"precision": {"delay_p99_s": 1}}, "not a metric"),
        ({"precision": 0.01}, "names no metric"),
        ({"precision": {"downtime": 0}}, "precision of downtime = 0 is out of range"),
        ({"max_seeds": 64}, "no effect without precision"),
    ],
)
def test_a_bad_precision_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.simulate(small(), **options)


def test_a_queue_that_holds_no_file_is_refused_but_an_old_result_with_one_opens(tmp_path):
    with pytest.raises(ValueError, match="limit_bits = 5000 is below size_bits = 10000"):
        js.Files(50, 1e4, limit_bits=5e3)
    run = js.simulate(link(js.Files(50, 1e4)), 16, 900)
    with js.base.checks.reading_stored():
        dataclasses.replace(run, scenario=link(js.Files(50, 1e4, limit_bits=5e3))).save(tmp_path / "old.npz")
    assert js.load(tmp_path / "old.npz").scenario.traffic.limit_bits == 5e3
