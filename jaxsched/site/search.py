"""The search for the cheapest system that meets the targets.

Scaling panel and battery together helps, so each proportion of the two has a least scale that meets the
targets. The search moves along that boundary, one choice at a time, trying many systems side by side. It takes
no derivatives: behind a charge controller, downtime comes in jumps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsched.site.cost import Prices
from jaxsched.site.step import Site, System
from jaxsched.site.year import Operation, Score, operate, score

HORIZON_H = (0.5, 48.0)
CHOICES = 16
"""How many values of a choice are tried at once, and how many scales of each."""
_EVENLY = np.linspace(-1, 1, CHOICES)
_NEARBY = (-0.5, 0.3)
"""After a move, the boundary is sought between these logarithms of the scale."""
_MOST_TURNS = 5
_LEAST_GAIN = 1e-3


class Goal(NamedTuple):
    max_downtime: float
    min_rate_bps: float
    prices: Prices
    spans: Sequence[slice] = (slice(None),)
    """The targets must hold in each of these runs of steps."""
    panel_w: float | None = None
    battery_wh: float | None = None
    """Each is held at this size, if it is given."""

    @property
    def holds_both(self) -> bool:
        return None not in (self.panel_w, self.battery_wh)

    def scaled(self, system: System, log_panel: np.ndarray | float, log_battery: np.ndarray | float) -> System:
        """``system`` with the sizes that are free multiplied, and those that are held at their own."""

        def size(held: float | None, free: np.ndarray) -> np.ndarray:
            return free if held is None else np.full_like(free, held)

        return system._replace(
            panel_w=size(self.panel_w, system.panel_w * np.exp(log_panel)),
            battery_wh=size(self.battery_wh, system.battery_wh * np.exp(log_battery)),
        )

    def cost(self, systems: System, scores: Score) -> np.ndarray:
        return self.prices.cost(systems.panel_w, systems.battery_wh, scores.cycles_per_year)

    def met_in(self, year: Operation) -> bool:
        return all(
            year.downtime(span) <= self.max_downtime and year.rate_bps[span].mean(0).min() >= self.min_rate_bps
            for span in self.spans
        )


class Found(NamedTuple):
    system: System
    cost: float


def _listed(systems: System) -> System:
    return System(*(np.ravel(x) for x in np.broadcast_arrays(*systems)))


def cheapest_scale(site: Site, goal: Goal, options: System, between: tuple[float, float], rounds: int) -> Found | None:
    """The cheapest of `CHOICES` ``options``, each at its least scale that meets the targets."""
    options = System(*(x[:, None] for x in _listed(options)))
    lowest, span, best = np.full((CHOICES, 1), between[0]), between[1] - between[0], None
    for _ in range(rounds):
        span /= CHOICES
        scales = lowest + span * np.arange(1, CHOICES + 1)
        trials = _listed(goal.scaled(options, scales, scales))
        scores = score(site, trials, goal.spans)
        good = (scores.downtime <= goal.max_downtime) & (scores.min_rate_bps >= goal.min_rate_bps)
        if not good.any():
            break
        costs = np.where(good, goal.cost(trials, scores), np.inf)
        best = _cheaper(best, Found(System(*(x[costs.argmin()].item() for x in trials)), float(costs.min())))
        good = good.reshape(scales.shape)
        lowest += span * np.where(good.any(1), good.argmax(1), CHOICES)[:, None]
    return best


def _cheaper(old: Found | None, new: Found) -> Found:
    return new if old is None or new.cost < old.cost else old


def first_guess(site: Site, goal: Goal, largest: System) -> Found | None:
    """The cheapest of a wide range of proportions, none of which passes ``largest``."""
    lean = np.where(np.arange(CHOICES) == CHOICES // 2, 0, 4 * _EVENLY)
    options = goal.scaled(largest, log_panel=np.minimum(lean, 0), log_battery=np.minimum(-lean, 0))
    return cheapest_scale(site, goal, options, between=(-10.0, 0.0), rounds=3)


def improve(site: Site, goal: Goal, best: Found, *, horizon: bool, tilt: bool) -> Found:
    """Choose the proportion, and perhaps the horizon and the tilt, in turns until they gain no more."""

    def proportions(system: System, reach: float) -> System:
        return goal.scaled(system, log_panel=-reach * _EVENLY / 2, log_battery=reach * _EVENLY / 2)

    def horizons(system: System, reach: float) -> System:
        return system._replace(horizon_h=np.geomspace(*HORIZON_H, CHOICES))

    def tilts(system: System, reach: float) -> System:
        return system._replace(tilt=np.arange(CHOICES))

    both_free = goal.panel_w is None and goal.battery_wh is None
    moves: list[Callable[[System, float], System]] = [
        *[tilts] * tilt,
        *[proportions] * both_free,
        *[horizons] * horizon,
    ]
    for turn in range(_MOST_TURNS):
        before = best.cost
        for move in moves:
            options = move(best.system, 0.3 if turn else 0.8)
            best = _cheaper(best, cheapest_scale(site, goal, options, between=_NEARBY, rounds=3) or best)
        if turn and best.cost > (1 - _LEAST_GAIN) * before:
            break
    return best


def best_use(site: Site, goal: Goal, *, horizon: bool) -> System:
    """The horizon and the tilt with which a given system has the least downtime, meeting the targets if it can."""
    horizons_h = np.geomspace(*HORIZON_H, CHOICES) if horizon else np.full(CHOICES, HORIZON_H[0])
    options = _listed(System(goal.panel_w, goal.battery_wh, horizons_h, tilt=np.arange(len(site.mean_sun))[:, None]))
    scores = score(site, options, goal.spans)
    short = (scores.min_rate_bps < goal.min_rate_bps) | (scores.downtime > goal.max_downtime)
    best = np.lexsort((-scores.min_rate_bps.round(), scores.downtime.round(5), short))[0]
    return System(*(x[best].item() for x in options))


def confirm(site: Site, goal: Goal, system: System) -> tuple[System, Operation]:
    """Run the closed year, and grow the system until that too meets the targets."""
    for growth in (0.0, *np.geomspace(1e-4, 1, 25)):
        grown = goal.scaled(system, growth, growth)
        if goal.met_in(year := operate(site, grown)):
            return grown, year
    raise ValueError("No system meets the targets with this sun over a closed year: ease the rate or the downtime.")


def frontier(site: Site, goal: Goal, system: System) -> dict[str, np.ndarray]:
    """The least cost for each downtime, on a grid of systems around ``system``. A size that is held alone stays."""
    goal = goal._replace(panel_w=None, battery_wh=None) if goal.holds_both else goal
    shifts = np.linspace(-1, 0.8, 2 * CHOICES)
    # In four parts, each as wide as a round of the search, so that they share its compilation.
    grids = [_listed(goal.scaled(system, rows[:, None], shifts)) for rows in np.split(shifts, 4)]
    scores = [score(site, grid, goal.spans) for grid in grids]
    cost = np.concatenate([goal.cost(*pair) for pair in zip(grids, scores, strict=True)])
    downtime = np.concatenate([np.where(x.min_rate_bps >= goal.min_rate_bps, x.downtime, np.inf) for x in scores])
    cost, downtime = np.sort(cost), downtime[np.argsort(cost)]
    better = downtime < np.minimum.accumulate(np.r_[np.inf, downtime[:-1]])
    return {"downtime": downtime[better], "cost": cost[better]}
