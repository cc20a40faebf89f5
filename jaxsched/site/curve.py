"""The fast time scale: what the cell delivers and draws at each steady power budget and load."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.checks import gathering
from jaxsched.engine.meters.waits import DELAYS
from jaxsched.model.harvest import Grid
from jaxsched.model.measured import Measured
from jaxsched.model.traffic import DailyTraffic
from jaxsched.results.health import unsettled_allowed, warn_if_unsettled
from jaxsched.results.notices import Points
from jaxsched.results.result import Sweep
from jaxsched.runner.sweep import sweep
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.alpha_fair import AlphaFair
from jaxsched.schedulers.max_min import MaxMin

LEVELS = 24
LOAD, BUDGET = "traffic.profile", "power.max_traffic_w"
_LOADS = np.r_[0, 1.5 * 0.5 ** np.arange(6, -1, -1)]
"""As shares of the most that the cell could carry."""
_MOST_BITS_PER_HZ = 3.0
_FEWER_SEEDS = 4
"""With traffic, each point gets this many times fewer seeds, as there are more of them."""


class Service(NamedTuple):
    """``[load]``: what the users get at full power. The last four are for a cell that sleeps."""

    delay_s: np.ndarray
    delays: np.ndarray
    """``[load, bin]``: the share of the bits in each bin of `DELAYS`."""
    sleep_delay_s: Any = None
    """How much of ``delay_s`` a cell that never sleeps would not have."""
    saved_w: Any = None
    asleep: Any = None
    call_wait_s: Any = None

    @staticmethod
    def of(found: Sweep, at: Any = ...) -> "Service":
        """``at`` picks the points at full power."""
        counts = found.histograms[DELAYS.name][at].sum((-3, -2), dtype=float)
        delay_s = found.estimate("delay_s", over_users=True).mean[at]
        return Service(delay_s, delays=counts / np.maximum(counts.sum(-1, keepdims=True), 1e-30))


class DrawDistribution(NamedTuple):
    """``[load, state]``: the draws between which a sleeping cell moves at full power, and the share of time at each."""

    drawn_w: Any
    share: Any


class Curve(NamedTuple):
    """Long-run means, ``[load, level]``, at the budgets `budgets_w`."""

    rate_bps: Any
    """``[load, level, user]``."""
    voice_outage: Any
    drawn_w: Any
    loads: Any = None
    """Factors on the traffic. With full buffers there is one load, and this is None, as are the next two."""
    offered_bps: Any = None
    """``[user]``, at a factor of 1."""
    service: Service | None = None
    radio_load: Any = None
    """With sleep: ``[level]``, the highest load that the radio alone could carry."""
    draws: DrawDistribution | None = None


def with_adaptive_step(scenario: Scenario) -> Scenario:
    """No one step size suits the rates at every budget, so the paper's update gives way to the adaptive one."""
    tunable = type(scenario.scheduler) in (MaxMin, AlphaFair)
    return scenario.set({"scheduler.adaptive": True}) if tunable else scenario


def always_on(scenario: Scenario) -> Scenario:
    """The cell whose budget is all that limits it."""
    changes: dict[str, Any] = {
        "harvest": Grid(),
        "battery.reconnect": None,
        "power.off_from_s": None,
        "power.off_until_s": None,
    }
    if isinstance(placement := scenario.channel.placement, Measured) and placement.power_w is None:
        changes["channel.placement.power_w"] = max(scenario.power.max_traffic_w, 1e-12)
    return with_adaptive_step(scenario).set(changes)


def budgets_w(scenario: Scenario) -> np.ndarray:
    return scenario.power.max_traffic_w * np.linspace(0, 1, LEVELS) ** 4


def _loads_of(scenario: Scenario, traffic: DailyTraffic) -> tuple[np.ndarray, np.ndarray]:
    """Factors on the traffic, of which the last is more than the cell can carry; and each user's rate at 1."""
    offered_bps = np.broadcast_to(traffic.mean_offered_bps(), scenario.channel.data_users)
    most_bps = min(scenario.share_bps * len(offered_bps), _MOST_BITS_PER_HZ * scenario.radio.bandwidth_hz)
    return _LOADS * np.clip(most_bps / max(offered_bps.sum(), 1e-9), 1e-6, 1e5), offered_bps


@contextlib.contextmanager
def overload_allowed() -> Iterator[None]:
    with unsettled_allowed():  # the tiny rates of the lowest budgets settle slowly and count for little
        warnings.filterwarnings("ignore", "The queue of data user|Data user")  # some loads are meant to be too much
        yield


def for_seeds(cell: Scenario, seeds: int) -> Scenario:
    """With a `Measured` table that has a row for each seed, and stands for the whole of the user's."""
    placement = cell.channel.placement
    if not isinstance(placement, Measured) or seeds % placement.rows == 0:
        return cell
    with gathering():  # the table has given its warnings
        return cell.set({"channel.placement": placement.sample(seeds)})


def quiet_sweep(cell: Scenario, axes: dict[str, Any], seeds: int, periods: int, **options: Any) -> Sweep:
    with overload_allowed():
        return sweep(for_seeds(cell, seeds), axes, seeds, periods, **options)


def mean_w(found: Sweep, metric: str = "drawn_j") -> np.ndarray:
    """An energy as a mean power, by seed."""
    counted_s = (found.settings.periods - found.settings.warmup) * found.scenario.period_s
    return found.metrics[metric].astype(float) / counted_s


def rates_by_rank(found: Sweep) -> np.ndarray:
    """The users' mean rates. Each drop has a weakest user of its own, so over drops they are ranked first."""
    rate_bps = np.sort(found.rate_bps) if found.scenario.channel.has_drops else found.rate_bps
    return rate_bps.mean(-2, dtype=float)


def carried(found: Sweep) -> np.ndarray:
    """The share of each user's load that was carried. It is far less noisy than the rate."""
    rate_bps, offered_bps = (found.estimate(name).mean for name in ("rate_bps", "offered_bps"))
    return np.where(offered_bps > 0, np.minimum(rate_bps / np.maximum(offered_bps, 1e-9), 1), 1)


def measure_curve(scenario: Scenario, seeds: int = 32, periods: int = 100_000, progress: bool | None = None) -> Curve:
    """Run the full simulator at every level and load, with half of ``periods`` as warm-up.

    Drops stand for users who move from hour to hour, so the curve is their mean.
    """
    cell, options = always_on(scenario), {"warmup": periods // 2, "progress": progress}
    if not isinstance(cell.traffic, DailyTraffic):
        found = quiet_sweep(cell, {BUDGET: budgets_w(cell)}, seeds, periods, **options)
        warn_if_unsettled(Points([cell]), {name: values[-1:] for name, values in found.metrics.items()}, {})
        outage = found.estimate("voice_outage").mean
        return Curve(rates_by_rank(found)[None], voice_outage=outage[None], drawn_w=mean_w(found).mean(-1)[None])
    loads, offered_bps = _loads_of(cell, cell.traffic)
    found = quiet_sweep(
        cell, {LOAD: loads[:, None], BUDGET: budgets_w(cell)}, -(-seeds // _FEWER_SEEDS), periods, **options
    )
    return Curve(
        rate_bps=carried(found) * loads[:, None, None] * offered_bps,
        voice_outage=found.estimate("voice_outage").mean,
        drawn_w=mean_w(found).mean(-1),
        loads=loads,
        offered_bps=offered_bps,
        service=Service.of(found, at=(slice(None), -1)),
    )
