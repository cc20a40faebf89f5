"""Warnings about results that should not be taken at face value."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.engine.metrics import GROWTH, SWING
from jaxsched.plugins.audit import MEANINGS
from jaxsched.results.estimate import estimate
from jaxsched.scenario.scenario import Scenario

Arrays = Mapping[str, Any]

_SETTLED = 0.02
"""The drift of a settled multiplier, as a share of the mean rate."""
_MOST_SWING = 0.04
"""With more, independent fading loses a few percent of the minimum rate, and slow fading a fifth."""
_MOST_GROWTH, _PLAIN_GROWTH = 0.005, 0.2
"""Of a queue's `GROWTH`: over all seeds, and in one alone."""
_MOST_STARVED = 0.01
_OR_ADAPTIVE = "or set scheduler.adaptive to true, which needs no step size"


class UnsettledWarning(UserWarning):
    """The averages are not the long run's: the multipliers, the queues or the battery had not settled."""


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


def _beyond_noise(samples: Any) -> np.ndarray:
    """The size of the mean of ``[..., seed, user]`` over the seeds, less its interval."""
    mean, ci95 = estimate(samples, axis=-2)
    return np.abs(mean) - np.where(np.isfinite(ci95), ci95, 0)


def _warn_of_queues(metrics: Arrays, growth: np.ndarray) -> None:
    # With drops, only some seeds' users may be overloaded.
    steady = np.minimum(np.mean(growth, -2), _beyond_noise(growth)) <= _MOST_GROWTH
    steady &= np.mean((growth > _PLAIN_GROWTH) & (metrics["queued_bits"] > metrics["mean_queue_bits"] / 2), -2) < 0.1
    if not steady.all():
        users = ", ".join(map(str, np.unique(np.nonzero(~steady)[-1])[:10]))
        warn(
            f"The queue of data user {users} grows without end, so its delay only tells the length of the run. Lower "
            "the load, set traffic.limit_bits, or run for longer if the run holds only a few files.",
            RuntimeWarning,
        )
    starved = (metrics["rate_bps"] == 0) & (metrics["mean_queue_bits"] > 0)
    if (share := starved.mean(-2)).max() > _MOST_STARVED:
        warn(
            f"Data user {np.nonzero(share == share.max())[-1][0]} had bits waiting and was sent nothing in "
            f"{share.max():.0%} of the runs. Its delays count only the time that they have waited so far.",
            RuntimeWarning,
        )
    silent = metrics["offered_bps"] == 0
    if (share := np.mean(silent & ~silent.all(-2, keepdims=True))) > 0.01:
        warn(
            f"In {share:.0%} of the runs a user got no data, so its own delay there is 0. Use `estimate`, which "
            "pools the seeds, or raise periods.",
            UnsettledWarning,
        )


def warn_if_unsettled(metrics: Arrays, checks: Arrays) -> None:
    """Announce a queue that grows, and a step size that is too large for the rates or too small for the run."""
    if np.any(metrics.get("switched_off", 0) == 1):
        warn(
            "The site was switched off throughout: a run starts at midnight, so run for longer or shorten power.day_s."
        )
    if GROWTH in checks:
        _warn_of_queues(metrics, checks[GROWTH])
    if (swing := np.max(np.median(checks[SWING], axis=-1)) if SWING in checks else 0) > _MOST_SWING:
        size = f"{swing:.0%}" if swing < 10 else "many times"
        warn(
            f"The step is too large for these rates: serving a user moves its weight by {size} of the mean weight, "
            f"so the rates stay below their optimum. Lower scheduler.step_size, {_OR_ADAPTIVE}.",
            UnsettledWarning,
        )
        return
    rate = metrics["rate_bps"].mean(-1, keepdims=True)
    drift = np.where(rate > 0, metrics["drift_bps"] / np.maximum(rate, 1e-9), 0)
    # Drifts of opposite sign cancel in a mean, so each seed is judged too. The mean finds one slow user of many.
    # With finite traffic, a single seed's multipliers only follow its queues.
    by_seed = 0 if GROWTH in checks else np.sqrt(np.square(drift).mean(-1)).mean(-1).max()
    if (worst := max(by_seed, _beyond_noise(drift).max())) > _SETTLED:
        warn(
            f"The multipliers have not settled: a user's rate is off its target by up to {worst:.0%} of the mean "
            "rate. For long-run averages, raise periods and warmup. Unless the scheduler is adaptive already, you can "
            f"also raise scheduler.step_size, {_OR_ADAPTIVE}.",
            UnsettledWarning,
        )
