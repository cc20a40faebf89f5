"""Whether a run is long enough for its queues and its battery, and how long it should be."""

import math
from typing import NamedTuple

import numpy as np

from jaxsched.engine.metrics import BACKLOG, CAPACITY, EMPTIED, SENT
from jaxsched.results.estimate import estimate
from jaxsched.results.health import uncovered_users
from jaxsched.results.notices import Arrays, Points, ShortRunWarning, users_in, worst_first
from jaxsched.results.partial import round_periods
from jaxsched.scenario.scenario import Scenario

_MOST_UNSPENT = 0.03
"""The change of the charge, as a share of the energy that passes."""
_MOST_BIAS = 0.015
"""Of a mean queue. That of its 95th percentile is a few times as large."""
_WARMUPS, _WINDOWS = 8, 20
"""A sound warm-up, and a sound length after it, in relaxation times."""
_MOST_SLOWER = 10
"""How much nearer to its limit a queue is taken to be than it has yet shown."""


class _Length(NamedTuple):
    periods: float
    warmup: float

    def as_advice(self, scenario: Scenario) -> str:
        """With two digits, or in whole rounds of a pattern that repeats."""
        periods, warmup = (math.ceil(float(f"{x:.2g}")) for x in self)
        length = round_periods(scenario, periods)
        counted = math.ceil((periods - warmup) / length) * length
        warmup = math.ceil(warmup / length) * length
        return f"Use at least periods={warmup + counted:_} and warmup={warmup:_}; more seeds do not help."


def _surely(samples: np.ndarray, axis: int) -> np.ndarray:
    """The mean over seeds, less half of its interval."""
    mean, ci95 = estimate(samples, axis)
    return mean - np.where(np.isfinite(ci95), ci95, 0) / 2


def warn_if_too_short(points: Points, metrics: Arrays, checks: Arrays, periods: int, warmup: int) -> None:
    """The arrays are ``[point, seed]`` or ``[point, seed, user]``."""
    if CAPACITY in checks:
        _warn_of_battery(points, metrics, checks, _Length(periods, warmup))
    if EMPTIED in checks:
        _warn_of_queues(points, metrics, checks, _Length(periods, warmup))


def _warn_of_battery(points: Points, metrics: Arrays, checks: Arrays, run: _Length) -> None:
    stored_j, drawn_j = metrics["stored_j"].mean(-1), metrics["drawn_j"].mean(-1)
    change_j = _surely(metrics["stored_j"] * np.sign(stored_j)[..., None], axis=-1)
    share = change_j / np.maximum(np.maximum(drawn_j, metrics["harvested_j"].mean(-1) * (stored_j > 0)), 1e-30)
    if not (flagged := worst_first(share, _MOST_UNSPENT)).size:
        return
    worst = flagged[0]
    counted = run.periods - run.warmup
    crossing = counted * checks[CAPACITY][worst].mean() / abs(stored_j[worst])  # at the pace that the charge has now
    warmup = run.warmup + crossing
    length = _Length(2 * warmup, warmup).as_advice(points.scenarios[worst])
    what = "the harvest went into the battery" if stored_j[worst] > 0 else "the energy drawn was its first charge"
    points.warn(
        flagged,
        f"The run is too short for the battery to settle: {min(share[worst], 1):.0%} of {what}. "
        f"{length} Or set battery.initial near the charge at which it settles.",
        ShortRunWarning,
    )


def _warn_of_queues(points: Points, metrics: Arrays, checks: Arrays, run: _Length) -> None:
    """A queue relaxes in about its wait over its idle share. One that starts empty lacks its mean for that long."""
    backlog, sent, emptied = (np.mean(checks[name], -2, dtype=float) for name in (BACKLOG, SENT, EMPTIED))
    counted, sent = run.periods - run.warmup, np.maximum(sent, 1e-30)
    offered_bps = metrics["offered_bps"]
    dropped = (metrics["dropped"] * offered_bps).mean(-2) / np.maximum(offered_bps.mean(-2), 1e-30)
    restarts = np.maximum(emptied + dropped, 1 / counted)  # a queue also forgets its past when it is full
    growth = np.maximum(_surely(metrics["queued_bits"], axis=-2), 0)
    idle = np.maximum(restarts - (1 - emptied) * growth / (sent * counted), restarts / _MOST_SLOWER)
    relaxation = np.minimum(backlog / sent, run.periods) * restarts / idle**2
    seen = np.where(growth > 1e-3 * sent, growth / np.maximum(backlog, 1e-30), 0) * np.minimum(relaxation / counted, 1)
    # A queue that is slow to relax also differs between the seeds. One that only seldom empties need not.
    slowness = np.minimum(relaxation / counted, 2 * np.var(checks[BACKLOG], -2) / np.maximum(backlog, 1e-9) ** 2)
    expected = slowness * np.exp(-run.warmup / (2 * slowness * counted + 1e-9))
    is_short = np.maximum(seen, expected) > _MOST_BIAS
    is_short &= ~uncovered_users(metrics, checks).any(-2)  # no length settles the queue of a user out of coverage
    slowest = np.where(is_short, relaxation + 1e-9, 0).max(-1)
    if (flagged := worst_first(slowest)).size:
        time = min(slowest.max(), _MOST_SLOWER * run.periods)
        warmup = max(_WARMUPS * time, 2 * run.warmup)
        length = _Length(warmup + max(_WINDOWS * time, counted), warmup)
        points.warn(
            flagged,
            f"The run is too short for the queue of data user {users_in(is_short[flagged[0]])} to settle, so its "
            "delays are not those of the long run, or the load is too high for it ever to settle. "
            f"{length.as_advice(points.scenarios[flagged[0]])}",
            ShortRunWarning,
        )
