"""Warnings about results that should not be taken at face value."""

import warnings
from collections.abc import Mapping

import numpy as np

from jaxsched.results.estimate import estimate

_SETTLED = 0.02


class UnsettledWarning(UserWarning):
    """The scheduler's multipliers were still moving, so the averages are not the long-run ones."""


def unsettled_allowed() -> warnings.catch_warnings:
    """A context for runs whose transient is meant to count."""
    return warnings.catch_warnings(action="ignore", category=UnsettledWarning)


def warn_if_unsound(metrics: Mapping[str, np.ndarray], seed_axis: int = 0) -> None:
    """Announce values that are not finite, and multipliers that have not settled."""
    broken = [name for name, values in metrics.items() if not np.isfinite(values).all()]
    if broken:
        message = f"{', '.join(broken)} hold NaN or infinity: check your own scheduler, fading or harvest."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return
    drift = estimate(metrics["drift_bps"], seed_axis)
    beyond_noise = np.abs(drift.mean) - np.where(np.isfinite(drift.ci95), drift.ci95, 0)
    rate = metrics["rate_bps"].mean((seed_axis, -1))
    worst = np.max(np.where(rate > 0, beyond_noise.max(-1) / np.maximum(rate, 1e-9), 0))
    if worst > _SETTLED:
        warnings.warn(
            f"The multipliers have not settled: a user's rate is off its target by up to {worst:.0%} of the mean "
            "rate. For long-run averages, raise periods and warmup, or scheduler.step_size.",
            UnsettledWarning,
            stacklevel=4,
        )
