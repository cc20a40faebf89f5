"""The metrics of a run: their names and units, and how they follow from the final carry."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched import units
from jaxsched.base.checks import is_traced, suggest
from jaxsched.base.numerics import USE_DIFFERENCES, no_gradient
from jaxsched.engine import delays
from jaxsched.engine.carry import Carry
from jaxsched.engine.tally import LEDGER, OWN
from jaxsched.scenario.scenario import Scenario


@dataclasses.dataclass(eq=False)
class Metric:
    """An attribute of `Metrics`, with what tables and plots need to know of it."""

    label: str
    unit: str
    smooth: bool = True
    by_user: bool = False
    name: str = ""

    @property
    def si_unit(self) -> str:
        """The unit of the stored number: a share that is shown in % is stored as a fraction."""
        return self.unit.strip("%")

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, metrics: Any, owner: type) -> Any:
        if metrics is None:
            return self
        if self.name not in metrics.metrics:
            raise AttributeError(self.name)
        value = metrics.metrics[self.name]
        if self.smooth or metrics._differenced or not is_traced(value):
            return value
        return no_gradient(
            value,
            f"{self.name} is not an average and has no sound gradient by autodiff. {USE_DIFFERENCES} "
            "For its value alone, read it from jax.lax.stop_gradient(result).",
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Metrics:
    """What a run measured after its warm-up. `docs/reference.md` defines each metric."""

    metrics: dict[str, Any]
    """Every metric by name."""
    trace: dict[str, Any]
    """Recorded signals by name: ``[period]`` or ``[period, user]``, after any batch axes."""
    _differenced: bool = dataclasses.field(default=False, kw_only=True, repr=False, metadata={"static": True})
    """Whether derivatives come from differences, which serve every metric."""

    min_rate_bps = Metric("minimum rate", "bit/s")
    sum_rate_bps = Metric("sum rate", "bit/s")
    jain = Metric("Jain's fairness index", "")
    downtime = Metric("downtime", "%")
    voice_outage = Metric("voice outage", "%")
    voice_degraded = Metric("voice below target", "%")
    mean_battery_j = Metric("mean battery charge", "J")
    rate_bps = Metric("rate", "bit/s", by_user=True)
    backhaul_excess_bps = Metric("rate above backhaul share", "bit/s", by_user=True)
    buffer_bits = Metric("buffer needed", "bit", smooth=False, by_user=True)
    harvested_j = Metric("energy harvested", "J")
    drawn_j = Metric("energy drawn", "J")
    spilled_j = Metric("energy spilled", "J")
    lost_j = Metric("energy lost", "J")
    stored_j = Metric("energy stored", "J")
    drift_bps = Metric("multiplier drift", "bit/s", smooth=False, by_user=True)
    unconverged = Metric("unconverged periods", "", smooth=False)
    # With traffic:
    offered_bps = Metric("offered rate", "bit/s", by_user=True)
    delay_s = Metric("mean delay", "s", by_user=True)
    delay_p95_s = Metric("95th percentile of delay", "s", smooth=False, by_user=True)
    file_time_s = Metric("mean file time", "s", smooth=False, by_user=True)
    dropped = Metric("bits dropped", "%", smooth=False, by_user=True)
    mean_queue_bits = Metric("mean queue", "bit", by_user=True)
    queued_bits = Metric("growth of the queue", "bit", by_user=True)
    # With calls:
    call_blocking = Metric("call blocking", "%")
    # With drops:
    path_loss_db = Metric("path loss", "dB", by_user=True)
    voice_path_loss_db = Metric("voice path loss", "dB", by_user=True)

    def __getattr__(self, name: str) -> Any:
        """A plug-in's own metric."""
        metrics = self.__dict__.get("metrics", {})
        if name not in metrics:
            mend = (
                "Its scenario has no traffic, calls or drops to give it." if name in METRICS else suggest(name, metrics)
            )
            raise AttributeError(f"This {type(self).__name__} has no {name!r}. {mend}")
        return metrics[name]


METRICS = {name: value for name, value in vars(Metrics).items() if isinstance(value, Metric)}


def described(metrics: Mapping[str, Any]) -> dict[str, Metric]:
    """What is known of each of a result's ``metrics``, in the order of the manual."""
    own = {
        name: Metric(name, units.named_by(name), by_user=len(x.shape) > len(metrics["jain"].shape), name=name)
        for name, x in sorted(metrics.items())
        if name not in METRICS
    }
    return {name: metric for name, metric in METRICS.items() if name in metrics} | own


def metric_named(name: str, known: Mapping[str, Metric] = METRICS) -> Metric:
    """The metric called ``name``."""
    if name not in known:
        raise ValueError(f"{name!r} is not a metric. {suggest(str(name), known)}")
    return known[name]


def measure(scenario: Scenario, carry: Carry, periods: Array) -> dict[str, Array]:
    """The metrics, seeds last, of a run that counted ``periods`` periods."""
    sums = {name: total.value + (total.residue + carry.tally.sums[name]) for name, total in carry.totals.items()}
    rate = sums["rate_bps"] / periods
    relative = rate / jax.lax.stop_gradient(jnp.maximum(rate.max(0), 1e-9)) + 1e-9  # all zero counts as fair
    calls = periods * max(scenario.channel.users - scenario.channel.data_users, 1)
    backlog = scenario.scheduler.backlog_bps(carry.opening, carry.state.scheduler)
    inert = 0 * rate  # keeps a metric on the tape, so that differentiating it is refused and not answered with 0
    own = {name.removeprefix(OWN): total / periods for name, total in sums.items() if name.startswith(OWN)}
    for name in own:
        if not name.isidentifier() or hasattr(Metrics, name) or name in ("seed", "user", "period"):
            raise ValueError(f"A plug-in's metric cannot be called {name!r}: use a Python name that no result has yet.")
    if scenario.has_queues:
        own |= delays.measure(scenario, sums, carry.waits_with_block(), periods)
    if "talking" in sums:
        own["call_blocking"], calls = sums["blocking"] / periods, jnp.maximum(sums["talking"], 1)
    return own | {
        "min_rate_bps": rate.min(0),
        "sum_rate_bps": rate.sum(0),
        "jain": relative.mean(0) ** 2 / (relative**2).mean(0),
        "downtime": sums["down"] / periods,
        "voice_outage": sums["dropped"] / calls,
        "voice_degraded": sums["degraded"] / calls,
        "mean_battery_j": sums["battery_j"] / periods,
        "rate_bps": rate,
        "backhaul_excess_bps": jnp.maximum(rate - scenario.share_bps, 0),
        "buffer_bits": carry.tally.peak_bits + inert,
        **{name: sums[name] for name in LEDGER},
        "drift_bps": inert + (0 if backlog is None else jax.lax.stop_gradient(backlog / periods)),
        "unconverged": sums["unconverged"],
    }
