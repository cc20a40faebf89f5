"""Numbers that change with time: series with a step, the backhaul's trace and the calls' profile."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import one_link, small
from test_processes import sample

import jaxsched as js
from jaxsched.model.draws import BLOCK

LINK = one_link().set({"harvest": js.Grid(), "power.max_traffic_w": 1023, "period_s": 1e-3})
"""One user at 10 Mbit/s."""
LINK = LINK.set({"backhaul": {"voice_bps": 0, "overhead": 1}})


@pytest.mark.parametrize("periods_a_row", [1, 3, 2.5, 500])
def test_every_series_holds_each_row_for_its_step(periods_a_row):
    rows, step_s = np.arange(1.0, 8), 2e-3 * periods_a_row
    expected = rows[((np.arange(2048) + 0.5) // periods_a_row).astype(int) % 7]
    is_clear = (np.arange(2048) + 0.5) % periods_a_row != 0  # no row begins in the very middle of these periods
    for series in (
        js.EnergySeries(rows, True, step_s=step_s),
        js.PowerSeries(rows / 2e-3, step_s, True),
        js.GainSeries(rows[:, None], True, step_s=step_s),
        js.TrafficSeries(rows[:, None], True, step_s=step_s),
        js.TrafficSeries(rate_bps=rows[:, None] / 2e-3, repeat=True, step_s=step_s),
    ):
        np.testing.assert_allclose(sample(series, 2048).ravel()[is_clear], expected[is_clear], rtol=1e-6)


def test_rows_are_counted_exactly_after_200_days():
    first_block = 2**28 + 12345
    found = sample(js.EnergySeries(np.arange(7.0), True, step_s=6e-3), 64, first_block=first_block)
    np.testing.assert_array_equal(found[:, 0], (first_block * BLOCK + np.arange(64)) // 3 % 7)


def test_a_series_with_a_step_lasts_that_long():
    cell = small({"channel.fading": js.GainSeries(np.ones((10, 2)), step_s=1)})
    with pytest.raises(ValueError, match="more than the 5,000 that channel.fading holds: run fewer"):
        js.simulate(cell, 1, 5001)
    with pytest.raises(ValueError, match="more than the 10 .* give channel.fading.step_s"):
        js.simulate(cell.set({"channel.fading.step_s": None}), 1, 5001)


def fluid_delay_s(load_bps, capacity_bps, step_s):
    """Little's law on a fluid queue, in steps of 1 ms. The radio then takes half of such a step."""
    level = np.cumsum(np.repeat(load_bps - capacity_bps, round(step_s * 1000)) * 1e-3)
    queue = level - np.minimum.accumulate(np.minimum(level, 0))
    carried_bps = np.mean(load_bps) - queue[-1] / (1e-3 * len(queue))
    return queue.mean() / carried_bps + 5e-4


@pytest.mark.slow
def test_a_stream_behind_a_trace_waits_as_in_a_fluid_queue():
    rng = np.random.default_rng(0)
    outage = np.where(np.arange(120) < 20, 0, 8e6)
    rain = rng.uniform(0, 8e6, 120) * (rng.random(120) > 0.1)
    load_bps = rng.uniform(1e6, 4e6, 120)
    cell = LINK.set({"backhaul.step_s": 0.5, "traffic": js.TrafficSeries(rate_bps=load_bps[:, None], step_s=0.5)})
    grid = js.sweep(cell, {"backhaul.capacity_bps": [outage, rain], "backhaul.overhead": [1, 1.1]}, 1, 60_000)
    expected = [[fluid_delay_s(load_bps, trace / x, 0.5) for x in (1, 1.1)] for trace in (outage, rain)]
    np.testing.assert_allclose(grid.delay_s[..., 0, 0], expected, rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", [js.MaxMin(step_size=0.01), js.MaxMin(adaptive=True), js.MaxRate(cap="sum")])
def test_full_buffers_get_what_a_trace_carries_and_calls_are_lost_without_it(scheduler):
    trace = np.array([0, 1e6, 1e5, 1.4e6])
    users = {"data_path_loss_db": [100, 105], "voice_path_loss_db": [70]}
    cell = small({"harvest": js.Grid(), "channel": users, "scheduler": scheduler})
    cell = cell.set({"backhaul": {"capacity_bps": trace, "step_s": 4}})
    run = js.simulate(cell, 16, 32_000, warmup=16_000, record="rate_bps", stride=8)
    for_data_bps = np.maximum(trace - 173e3, 0) / 1.2
    by_step = run.trace["rate_bps"].sum(-1).mean(0).reshape(4, 4, -1)[2:].mean((0, 2))
    assert run.sum_rate_bps.mean() == pytest.approx(for_data_bps.mean(), rel=0.01)
    np.testing.assert_allclose(by_step, for_data_bps, atol=0.03 * for_data_bps.max())
    np.testing.assert_allclose(run.backhaul_share_bps, for_data_bps.mean() / 2, rtol=1e-5)
    np.testing.assert_allclose(run.voice_outage, 0.5, atol=1e-3)
    assert not run.over_backhaul()


def test_a_trace_needs_its_step_and_something_for_data():
    with pytest.raises(ValueError, match="lists 3 values.*give backhaul.step_s"):
        small({"backhaul.capacity_bps": [0, 8e6, 8e6]})
    with pytest.raises(ValueError, match="never exceeds 100000 and leaves nothing for data"):
        small({"backhaul": {"capacity_bps": [0, 1e5], "step_s": 1}})
    with pytest.raises(ValueError, match="capacity_bps = 0 leaves nothing"):
        small({"backhaul.capacity_bps": 0})
    traced = small({"backhaul": {"capacity_bps": [0, 8e6], "step_s": 1}})
    assert traced.set({"backhaul.capacity_bps": 2e6}).share_bps == small().share_bps
    assert traced.set({"backhaul.capacity_bps": 2e6}).set({"backhaul.step_s": None}) == small()


def test_what_cannot_follow_a_trace_or_a_profile_says_so():
    calls = js.scenarios.village().set({"voice": {"load_erlangs": 1, "profile": [0.5, 1.5]}})
    for refuse in (js.size, js.optimum):
        with pytest.raises(ValueError, match="voice.profile"):
            refuse(calls)
    with pytest.raises(ValueError, match="capacity_bps follows a trace"):
        js.size(js.scenarios.village().set({"backhaul": {"capacity_bps": [0, 8e6], "step_s": 1}}))
    with pytest.raises(ValueError, match="give voice.load_erlangs"):
        small({"voice.profile": [0.5, 1.5]})


def erlang_b(erlangs, lines):
    terms = [erlangs**k / math.factorial(k) for k in range(lines + 1)]
    return terms[-1] / sum(terms)


@pytest.mark.slow
def test_calls_follow_erlang_b_in_each_part_of_the_day():
    profile = np.array([0.2, 1.0, 1.8, 0.0])
    voice = {"load_erlangs": 1.5, "call_s": 0.05, "profile": profile, "day_s": 40}
    cell = small({"harvest": js.Grid(), "channel.voice_path_loss_db": [80] * 3, "voice": voice})
    run = js.simulate(cell, 64, 20_000, record="talking", stride=5)
    busy = run.trace["talking"].sum(-1).reshape(64, 4, -1)[..., 50:]
    blocking = np.array([erlang_b(1.5 * x, 3) for x in profile])
    np.testing.assert_allclose((busy == 3).mean((0, 2)), blocking, rtol=0.04, atol=5e-4)
    np.testing.assert_allclose(busy.mean((0, 2)), 1.5 * profile * (1 - blocking), rtol=0.03)
    # Most calls come in the busy hour, so far more of them are blocked than the time with all lines busy suggests.
    assert run.call_blocking.mean() == pytest.approx(profile @ blocking / profile.sum(), rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsched.GradientWarning")
def test_each_step_of_a_trace_has_its_slope():
    cell = LINK.set({"backhaul.step_s": 0.1, "traffic": js.SteadyRate(3e6)})

    def delay_s(trace):
        return js.simulate(cell.set({"backhaul.capacity_bps": trace}), 1, 600).delay_s.sum()

    trace = np.array([1.1e6, 4.03e6, 8.2e6])
    expected = [
        (fluid_delay_s(3e6, trace + step, 0.1) - fluid_delay_s(3e6, trace - step, 0.1)) / 2e4
        for step in 1e4 * np.eye(3)
    ]
    np.testing.assert_allclose(jax.grad(delay_s)(trace), expected, rtol=0.05)


SECONDS = pd.date_range("2024-05-01 12:00", periods=6, freq="2s")


@pytest.mark.parametrize(
    "index", [SECONDS, SECONDS.tz_localize("America/Lima"), SECONDS - SECONDS[0], SECONDS.astype(str)]
)
def test_a_time_index_gives_the_step_wherever_a_series_goes(index):
    column = pd.Series(np.linspace(0.2, 0.7, 6), index)
    table = pd.DataFrame({"a": column, "b": column})
    parts = js.PowerSeries(column), js.EnergySeries(column), js.GainSeries(table), js.TrafficSeries(rate_bps=table)
    assert [part.step_s for part in parts] == [2] * 4
    cell = small({"channel.voice_path_loss_db": [90], "voice.load_erlangs": 1, "traffic": "Files"})
    for path in ("traffic.profile", "voice.profile", "battery.alpha", "harvest.probability"):
        assert cell.set({path: column}).get(f"{path.partition('.')[0]}.day_s") == 12
    assert cell.set({"backhaul.capacity_bps": 1e7 * column}).backhaul.step_s == 2
    assert cell.set({"harvest": {"kind": "PowerSeries", "power_w": column}}).harvest.step_s == 2


def test_a_step_that_is_given_overrides_the_index_even_if_it_is_the_default():
    column = pd.Series(1.0, SECONDS[[0, 1, 4]])
    assert js.PowerSeries(column, step_s=3600).step_s == 3600
    assert small({"backhaul": {"capacity_bps": 1e6 * column, "step_s": 5}}).backhaul.step_s == 5


def test_a_day_that_begins_at_another_hour_is_turned_to_midnight():
    hours = pd.date_range("2024-05-01 06:00", periods=24, freq="h")
    np.testing.assert_array_equal(js.Files(profile=pd.Series(hours.hour, hours)).profile, np.arange(24))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 1, 2, 5], r"uneven times: row 3 comes 6 s after.*resample\('2s'\)"),
        ([0, 1, 1, 2, 3], "uneven times: row 2 comes 0 s after"),
        ([0, 2, 1, 3], "goes back in time at row 2"),
    ],
)
def test_an_uneven_index_is_refused_by_name(rows, message):
    with pytest.raises(ValueError, match=f"backhaul.capacity_bps .*{message}"):
        small({"backhaul.capacity_bps": pd.Series(1e6, SECONDS[rows])})


def test_the_series_on_an_axis_bring_their_step_and_must_agree_on_it():
    def every(step, values):
        return pd.Series(values, pd.date_range("2024", periods=len(values), freq=step))

    cell = small({"backhaul.capacity_bps": every("1s", [0, 8e6])})
    with pytest.raises(ValueError, match="step_s is 1.0 and 5.0: resample them alike"):
        js.sweep(cell, {"backhaul.capacity_bps": [every("1s", [0, 8e6]), every("5s", [0, 8e6])]}, 4, 40)
    traces = [every("4ms", np.arange(20) * x) for x in (1e5, 2e5)]
    grid = js.sweep(small(), {"backhaul.capacity_bps": traces}, 4, 40)
    expected = [np.maximum(trace - 173e3, 0).mean() / 2.4 for trace in traces]
    np.testing.assert_allclose(grid.backhaul_share_bps[:, 0], expected, rtol=1e-5)
    assert "<20 numbers" in str(grid)


def test_part_of_a_day_as_a_daily_list_is_announced():
    with pytest.warns(UserWarning, match="profile covers 4 h, so that is taken as its day"):
        js.Files(profile=pd.Series(1.0, pd.date_range("2024-05-01 08:00", periods=4, freq="h")))


def test_a_little_jitter_is_no_fault():
    index = SECONDS + pd.to_timedelta([0, 40, -90, 20, 70, 0], "ms")
    assert js.PowerSeries(pd.Series(1.0, index)).step_s == 2
