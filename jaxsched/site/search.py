"""The search for the cheapest system that meets the targets.

A point is ``ln(panel_w, battery_wh, horizon_h)``. Scaling panel and battery together only ever helps, so
each point has a smallest scale that meets the targets. The descent moves along that boundary, with the
slope of its cost from the implicit function theorem.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.numerics import as_floats
from jaxsched.site.year import Site, System, score

HORIZON_H = (0.5, 48.0)
SCALE = np.array([1.0, 1.0, 0.0])
_TRIALS = 16
_MOST_STEPS = 10


class Goal(NamedTuple):
    max_downtime: float
    min_rate_bps: float
    panel_price: float
    battery_price: float

    def cost(self, points: np.ndarray) -> np.ndarray:
        return np.exp(points[..., :2]) @ [self.panel_price, self.battery_price]


def _shortfall(site: Site, goal: Goal, points: Any) -> Array:
    """Positive where a target is missed."""
    downtime, rate = score(site, System(*jnp.exp(points).T))
    return jnp.maximum(
        downtime - goal.max_downtime, 1 - (rate + 1) / (goal.min_rate_bps + 1) - (goal.min_rate_bps == 0)
    )


_slope = jax.jit(jax.jacfwd(_shortfall, argnums=2))


def meets(site: Site, goal: Goal, points: np.ndarray) -> np.ndarray:
    """Which of ``points``, ``[..., 3]``, meet the targets."""
    return np.asarray(_shortfall(site, goal, as_floats(points.reshape(-1, 3))) <= 0).reshape(points.shape[:-1])


def to_boundary(site: Site, goal: Goal, points: np.ndarray, low: float, high: float, rounds: int) -> np.ndarray:
    """``points`` at their least scale in (low, high] that meets the targets, or infinite if there is none."""
    bottom, span = np.full(len(points), low), high - low
    for _ in range(rounds):
        span /= _TRIALS
        good = meets(
            site, goal, points[:, None] + (bottom[:, None] + span * np.arange(1, _TRIALS + 1))[..., None] * SCALE
        )
        bottom += span * np.where(good.any(1), good.argmax(1), _TRIALS)
    return np.where((bottom < high)[:, None], points + (bottom + span)[:, None] * SCALE, np.inf)


def descend(site: Site, goal: Goal, point: np.ndarray) -> np.ndarray:
    """The cheapest point downhill of ``point``, which is on the boundary."""
    reach = 1.0
    for _ in range(_MOST_STEPS):
        # Just outside the boundary, even a target of no downtime has a slope.
        slope = np.asarray(_slope(site, goal, as_floats(point - 2e-3 * SCALE)), float)
        price = np.r_[np.exp(point[:2]) * [goal.panel_price, goal.battery_price], 0]
        along = price - price.sum() / min(slope @ SCALE, -1e-12) * slope
        # The two free directions differ greatly in curvature, so each gets its own line search.
        lengths = np.array(list(itertools.product([0, 0.03, 0.1, 0.3], [0, 0.3, 1, 3]))) * reach
        moves = -np.sign(along[1:]) * lengths
        trials = point + np.c_[np.zeros(len(moves)), moves]
        trials[:, 2] = np.clip(trials[:, 2], *np.log(HORIZON_H))
        trials = to_boundary(site, goal, trials, -0.4, 0.4, rounds=3)
        best = trials[goal.cost(trials).argmin()]
        gain = 1 - goal.cost(best) / goal.cost(point)
        point = best if gain > 0 else point
        if gain < 3e-4:
            if reach < 1:
                break
            reach /= 4
    return point
