"""Warnings about results that should not be taken at face value.

Metrics and checks are ``[point, seed]`` or ``[point, seed, user]`` here, also where a run has only one point.
"""

import warnings
from typing import Any

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.engine.metrics import GROWTH, SWING, UNCOVERED
from jaxsched.plugins.audit import MEANINGS
from jaxsched.results.estimate import estimate
from jaxsched.results.notices import Arrays, Points, UnsettledWarning, users_in, worst_first
from jaxsched.results.partial import round_periods
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.max_min import MaxMin

_SETTLED = 0.02
"""The drift of a settled multiplier, as a share of the mean rate."""
_MOST_SWING = 0.04
"""With more, independent fading loses a few percent of the minimum rate, and slow fading a fifth."""
_MOST_GROWTH, _PLAIN_GROWTH = 0.005, 0.2
"""Of a queue's `GROWTH`: over all seeds, and in one alone."""
_FEW_RUNS = 0.01
"""What happens in a smaller share of the runs is not announced."""
_NEXT_TO_NOTHING = 0.01
"""A rate, as a share of the users' mean."""
_OR_ADAPTIVE = "or set scheduler.adaptive to true, which needs no step size"


class GradientWarning(UserWarning):
    """This gradient should not be trusted. Ignoring the warning also skips the check behind it."""


def unsettled_allowed() -> warnings.catch_warnings:
    """A context for runs whose transient is meant to count."""
    return warnings.catch_warnings(action="ignore", category=UnsettledWarning)


def warn_of_faults(scenario: Scenario, metrics: Arrays, checks: Arrays) -> bool:
    """Announce each plug-in's faults, and any other value that is not finite. Returns whether there were any."""
    happened = {name: np.mean(checks[name]) for name in MEANINGS if np.any(checks.get(name, 0))}
    for name, share in happened.items():
        path = name.partition(":")[0]
        culprit = f"{path} = {type(scenario.get(path)).__name__}"
        warn(f"In {share:.0%} of the runs, {culprit} {MEANINGS[name]}. Mend it before using them.", RuntimeWarning)
    broken = [name for name, values in metrics.items() if not np.isfinite(values).all()]
    if broken and not happened:
        warn(f"{', '.join(broken)} hold NaN or infinity: check any parts of your own.", RuntimeWarning)
    return bool(broken or happened)


def warn_if_unsettled(points: Points, metrics: Arrays, checks: Arrays, counted: range = range(1)) -> None:
    """Announce a user out of coverage, a queue that grows, and a step size that does not suit the rates or the run.

    ``counted`` are the periods after the warm-up.
    """
    if "switched_off" in metrics and (off := worst_first((metrics["switched_off"] == 1).any(-1))).size:
        points.warn(
            off,
            "The site was switched off throughout: a run starts at midnight, so run for longer or shorten power.day_s.",
        )
    # A user out of coverage would set off the other warnings too, and their advice would not help it.
    uncovered = uncovered_users(metrics, checks)
    _warn_of_coverage(points, uncovered)
    if GROWTH in checks:
        _warn_of_growth(points, metrics, np.where(uncovered, 0, checks[GROWTH]), counted)
        _warn_of_users_without_data(points, metrics, uncovered)
    swing = np.median(checks[SWING], axis=-1) if SWING in checks else np.zeros(len(uncovered))
    swing = np.where(uncovered.mean((-2, -1)) > _FEW_RUNS, 0, swing)
    _warn_of_swing(points, swing)
    drift = _drift(metrics, is_sound=~uncovered.any(-1, keepdims=True), has_queues=GROWTH in checks)
    _warn_of_drift(points, np.where(swing > _MOST_SWING, 0, drift))


def uncovered_users(metrics: Arrays, checks: Arrays) -> np.ndarray:
    """Where a user's mean channel carries nothing, and fading hardly made up for that."""
    rate_bps = metrics["rate_bps"]
    got_nothing = rate_bps <= _NEXT_TO_NOTHING * rate_bps.mean(-1, keepdims=True)
    return got_nothing & (checks.get(UNCOVERED, 0) > 0)


def _beyond_noise(samples: Any) -> np.ndarray:
    """The size of the mean of ``[..., seed, user]`` over the seeds, less its interval."""
    mean, ci95 = estimate(samples, axis=-2)
    return np.abs(mean) - np.where(np.isfinite(ci95), ci95, 0)


def _warn_of_coverage(points: Points, uncovered: np.ndarray) -> None:
    share = uncovered.any(-1).mean(-1)
    if not (flagged := worst_first(share, _FEW_RUNS)).size:
        return
    worst = flagged[0]
    scheduler = points.scenarios[worst].scheduler
    others = ""
    if isinstance(scheduler, MaxMin) and not scheduler.adaptive:
        others = " Max-min then starves the other users too, unless scheduler.adaptive is true."
    points.warn(
        flagged,
        f"Data user {users_in(uncovered[worst].any(0))} is out of coverage in {share[worst]:.0%} of the runs: even at "
        "full power its mean SINR is below the first threshold of radio.rates, so it gets next to nothing, however "
        f"long the run. That sets the minimum rate.{others} Lower its path loss, or leave it out.",
    )


def _warn_of_growth(points: Points, metrics: Arrays, growth: np.ndarray, counted: range) -> None:
    grows = np.minimum(np.mean(growth, -2), _beyond_noise(growth)) > _MOST_GROWTH
    # With drops, only some seeds' users may be overloaded.
    grows |= np.mean((growth > _PLAIN_GROWTH) & (metrics["queued_bits"] > metrics["mean_queue_bits"] / 2), -2) >= 0.1
    for point in np.flatnonzero(grows.any(-1)).tolist():
        # A queue may fill in each round of an outage, and empty again. That shows as growth, unless the run is
        # counted between like places of two rounds.
        length = round_periods(points.scenarios[point], counted.stop)
        if counted.start < length or len(counted) % length:
            grows[point] &= growth[point].max(0) * len(counted) > length
    if not (flagged := worst_first(grows.any(-1))).size:
        return
    has_limit = points.scenarios[flagged[0]].traffic.queue_terms().limit_bits is not None
    mend = "Lower the load, set traffic.limit_bits, or run for longer if the run holds only a few files."
    if has_limit:
        mend = "Lower the load, or run for long enough to fill it up to its limit."
    points.warn(
        flagged,
        f"The queue of data user {users_in(grows[flagged[0]])} grows {'throughout' if has_limit else 'without end'}, "
        f"so its delay only tells the length of the run. {mend}",
        RuntimeWarning,
    )


def _warn_of_users_without_data(points: Points, metrics: Arrays, uncovered: np.ndarray) -> None:
    starved = ((metrics["rate_bps"] == 0) & (metrics["mean_queue_bits"] > 0) & ~uncovered).mean(-2)
    if (flagged := worst_first(starved.max(-1), _FEW_RUNS)).size:
        share = starved[flagged[0]]
        points.warn(
            flagged,
            f"Data user {share.argmax()} had bits waiting and was sent nothing in {share.max():.0%} of the runs. Its "
            "delays count only the time that they have waited so far.",
            RuntimeWarning,
        )
    silent = metrics["offered_bps"] == 0
    share = np.mean(silent & ~silent.all(-2, keepdims=True), (-2, -1))
    if (flagged := worst_first(share, _FEW_RUNS)).size:
        points.warn(
            flagged,
            f"In {share[flagged[0]]:.0%} of the runs a user got no data, so its own delay there is 0. Use `estimate`, "
            "which pools the seeds, or raise periods.",
            UnsettledWarning,
        )


def _warn_of_swing(points: Points, swing: np.ndarray) -> None:
    if (flagged := worst_first(swing, _MOST_SWING)).size:
        size = f"{swing.max():.0%}" if swing.max() < 10 else "many times"
        points.warn(
            flagged,
            f"The step is too large for these rates: serving a user moves its weight by {size} of the mean weight, "
            f"so the rates stay below their optimum. Lower scheduler.step_size, {_OR_ADAPTIVE}.",
            UnsettledWarning,
        )


def _drift(metrics: Arrays, *, is_sound: Any, has_queues: bool) -> np.ndarray:
    """``[point]``: how far a user's rate is off its target, as a share of the mean rate."""
    rate = metrics["rate_bps"].mean(-1, keepdims=True)
    drift = np.where((rate > 0) & is_sound, metrics["drift_bps"] / np.maximum(rate, 1e-9), 0)
    # Drifts of opposite sign cancel in a mean, so each seed is judged too. The mean finds one slow user of many.
    # With finite traffic, a single seed's multipliers only follow its queues.
    by_seed = 0 if has_queues else np.sqrt(np.square(drift).mean(-1)).mean(-1)
    return np.maximum(by_seed, _beyond_noise(drift).max(-1))


def _warn_of_drift(points: Points, drift: np.ndarray) -> None:
    if not (flagged := worst_first(drift, _SETTLED)).size:
        return
    has_step = not getattr(points.scenarios[flagged[0]].scheduler, "adaptive", True)
    also = f" You can also raise scheduler.step_size, {_OR_ADAPTIVE}." if has_step else ""
    points.warn(
        flagged,
        f"The multipliers have not settled: a user's rate is off its target by up to {drift.max():.0%} of the mean "
        f"rate. For long-run averages, raise periods and warmup.{also}",
        UnsettledWarning,
    )
