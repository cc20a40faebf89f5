"""Notices, before a run, that it will see only part of its scenario. More seeds would not show that."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsched.model.measured import Measured
from jaxsched.model.series import Series, series_in
from jaxsched.model.traffic import Files, SteadyRate, TrafficSeries
from jaxsched.results.notices import Notice, ShortRunWarning
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import DAY_S, HOUR_S, show

_NEARLY_ALL = 0.9
"""The share of a repeating series that a run must see."""
_MOST_OFF = 0.05
"""How far the mean of what a run sees may lie from the mean of the whole series."""
_MOST_TIMER_BIAS = 0.02
"""The share of the counted time that the start of a timer may take from sleep."""
_EVEN_ROUNDS = 10
"""After so many rounds through a table, a further part of one hardly matters."""


def of_rows(scenario: Scenario, seeds: int) -> Iterator[Notice]:
    """Where the seeds leave out rows of a `Measured` table, or take some more often than others."""
    placement = scenario.channel.placement
    if not isinstance(placement, Measured) or placement.order != "listed":
        return
    rounds, left = divmod(seeds, placement.rows)
    if left == 0 or rounds >= _EVEN_ROUNDS:
        return
    if rounds:
        fault = f"take its first {left:,} rows {rounds + 1} times each, and the others {rounds}"
    else:
        fault = f"take only its first {seeds:,} rows, and leave out the other {placement.rows - seeds:,}"
    yield Notice(
        "rows",
        f"channel.placement has {placement.rows:,} rows, so {seeds:,} seeds {fault}. The estimates are not those of "
        f"the whole table. Run {(rounds + 1) * placement.rows:,} seeds, or set channel.placement.order to 'spread', "
        "which samples all of it evenly.",
    )


def of_time(scenario: Scenario, periods: int, warmup: int) -> Iterator[Notice]:
    """Where the counted periods are too few for a series, for the off hours or for a timer of sleep."""
    start_s = warmup * scenario.period_s
    stop_s = periods * scenario.period_s
    for series in series_in(scenario):
        if series.step_s is not None and np.ptp(series.values, axis=0).any():
            yield from _of_series(series, series.step_s, scenario.period_s, start_s, stop_s)
    if scenario.power.off_s:
        yield from _of_off_hours(scenario, start_s, stop_s)
    if scenario.has_sleep and not scenario.sleep.has_own_rule:
        yield from _of_timers(scenario, start_s, stop_s)


def round_periods(scenario: Scenario, periods: float) -> int:
    """The length of the longest pattern that repeats within so many ``periods``, or 1."""
    rounds_s = [scenario.power.day_s] if scenario.power.off_s else []
    for series in series_in(scenario):
        if series.repeats and np.ptp(series.values, axis=0).any():
            rounds_s.append((series.step_s or scenario.period_s) * len(series.values))
    lengths = [round(round_s / scenario.period_s) for round_s in rounds_s]
    return max([1, *(length for length in lengths if length <= periods)])


def _of_series(series: Series, step_s: float, period_s: float, start_s: float, stop_s: float) -> Iterator[Notice]:
    if step_s < period_s * (1 - 1e-6):
        yield Notice(
            f"{series.path} is too fine",
            f"Each row of {series.path} lasts {show(step_s, 's')}, which is less than a period of "
            f"{show(period_s, 's')}, so some rows are skipped. Resample it to its mean in each period, or shorten "
            "period_s.",
        )
    whole_s = step_s * len(series.values)
    share = (stop_s - start_s) / whole_s
    seen = series.mean_between(start_s, stop_s, step_s)
    mean = series.values.mean()
    is_off = abs(seen - mean) > _MOST_OFF * mean
    misses_rounds = share < _NEARLY_ALL or is_off
    # A warm-up rightly takes part of a series that ends, so only where the run stops matters for it.
    stops_early = stop_s < _NEARLY_ALL * whole_s
    is_partial = misses_rounds if series.repeats else stops_early
    if not is_partial:
        return
    length = round(whole_s / period_s)
    mend = f"Use periods={length:_} to run all of it."
    if series.repeats:
        mend = f"Count whole rounds of it, which take {length:_} periods each."
    if series.is_daily:
        mend = _whole_days(series.path.rpartition(".")[0], length)
    yield Notice(
        f"part of {series.path}",
        f"The run counts {_span(start_s, stop_s, whole_s, by_clock=series.is_daily)} that {series.path} covers. The "
        f"mean there is {seen / mean:.3g} times that of the whole. {mend}",
        ShortRunWarning,
    )


def _of_off_hours(scenario: Scenario, start_s: float, stop_s: float) -> Iterator[Notice]:
    power = scenario.power
    days, into_day_s = np.divmod(np.array([start_s, stop_s]) - power.off_from_s, power.day_s)
    off_s = np.diff(days * power.off_s + np.minimum(into_day_s, power.off_s))[0]
    share_off = off_s / (stop_s - start_s)
    # A run that is off throughout has a warning of its own.
    if abs(share_off - (1 - power.share_on)) > _MOST_OFF and share_off < 1 - 1e-9:
        yield Notice(
            "part of the off hours",
            f"The run counts {_span(start_s, stop_s, power.day_s, by_clock=True)} of the off hours' day. The site is "
            f"off for {share_off:.0%} of that, and for {1 - power.share_on:.0%} of a whole day. "
            f"{_whole_days('power', round(power.day_s / scenario.period_s))}",
            ShortRunWarning,
        )


def _whole_days(part: str, periods: int) -> str:
    return f"Count whole days, which take {periods:_} periods each, or shorten {part}.day_s."


def _span(start_s: float, stop_s: float, whole_s: float, *, by_clock: bool) -> str:
    share = (stop_s - start_s) / whole_s
    if share >= 1:
        return f"{share:.3g} times the {_duration(whole_s)}"
    if by_clock and whole_s == DAY_S and stop_s - start_s >= 60:
        return f"only {_clock(start_s)} to {_clock(stop_s)}, as it starts at midnight: {show(share, '%')} of the 24 h"
    since = " after midnight" if by_clock else ""
    return f"only {_duration(start_s)} to {_duration(stop_s)}{since}: {show(share, '%')} of the {_duration(whole_s)}"


def _clock(time_s: float) -> str:
    hours, minutes = divmod(int(time_s % DAY_S // 60), 60)
    return f"{hours:02}:{minutes:02}"


def _duration(time_s: float) -> str:
    return f"{time_s / HOUR_S:.4g} h" if time_s >= 2 * HOUR_S else show(time_s, "s")


def _of_timers(scenario: Scenario, start_s: float, stop_s: float) -> Iterator[Notice]:
    """A run starts awake with its timers at 0, where a cell that has run for long may have been idle for a while."""
    timers_s = [float(level.after_s) for level in scenario.station.levels if level.after_s < 365 * DAY_S]
    for timer_s in reversed(timers_s):
        too_early = (min(timer_s, stop_s) - start_s) / (stop_s - start_s)
        bias = too_early * _chance_of_being_idle(scenario, timer_s)
        if bias > _MOST_TIMER_BIAS:
            warmup = math.ceil(1.1 * timer_s / scenario.period_s)
            periods = warmup + round((stop_s - start_s) / scenario.period_s)
            yield Notice(
                "timers",
                f"The run is too short for a sleep timer of {_duration(timer_s)}. It starts awake, so it misses that "
                f"level of sleep for about {bias:.0%} of the counted time. Use at least periods={periods:_} and "
                f"warmup={warmup:_}; more seeds do not help.",
                ShortRunWarning,
            )
            return


def _chance_of_being_idle(scenario: Scenario, spell_s: float) -> float:
    """That a spell passes with no arrival and no call, at midnight. Traffic of the user's own may be that rare."""
    traffic = scenario.traffic
    voice = scenario.voice
    if not scenario.has_queues or (scenario.channel.voice_users and not scenario.has_calls):
        return 0.0
    if isinstance(traffic, SteadyRate) and np.any(traffic.rate_bps * traffic.profile[0]):
        return 0.0
    if isinstance(traffic, TrafficSeries):  # its first row is its start, with no past
        return 0.0
    arrivals = 0.0
    if isinstance(traffic, Files):
        arrivals = np.mean(traffic.rate_per_s) * scenario.channel.data_users * traffic.profile[0] * spell_s
    if scenario.has_calls:
        arrivals += voice.load_erlangs * voice.profile[0] * (1 + spell_s / voice.call_s)
    return math.exp(-arrivals)
