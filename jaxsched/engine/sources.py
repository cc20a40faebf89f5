"""A batch's random and time-dependent inputs. Points that share a process and their seeds share its draws too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.engine.batch import Batch
from jaxsched.engine.spec import SmoothingMode
from jaxsched.engine.state import MeanChannels
from jaxsched.model.backhaul import Capacities, Delayed
from jaxsched.model.calls import Lines
from jaxsched.model.draws import Draws, Family, Memoryless, as_block
from jaxsched.model.placement import Mast, snr_per_w
from jaxsched.scenario.scenario import Scenario


class Shared:
    """Work that reads only the ``paths`` of a scenario, done once for all points unless they differ there."""

    def __init__(self, batch: Batch, *paths: str) -> None:
        self._batch = batch
        self._points_differ = batch.differs(*paths)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """``function(scenario, keys, *args)``. Its results are only good for further calls, and for `lanes`."""
        if self._points_differ:
            return self._batch.map_points(function, *args)
        return function(self._batch.first, self._batch.keys.reshape(len(self._batch.keys), -1), *args)

    def lanes(self, values: Array) -> Array:
        """A result whose last axis broadcasts to the seeds, as one whose last axis broadcasts to the lanes."""
        batch = self._batch
        if self._points_differ:
            by_point = jnp.broadcast_to(values, (*values.shape[:-1], batch.seeds))
            return jnp.moveaxis(by_point, 0, -2).reshape(*values.shape[1:-1], batch.lanes)
        return values if values.shape[-1] in (1, batch.lanes) else jnp.tile(values, batch.points)


class Stream(NamedTuple):
    """Where a process stands in the scenario, and what it makes."""

    path: str
    family: int
    shape: Callable[[Scenario], tuple[int, ...]] = lambda scenario: ()
    """Of one seed's value in one period."""
    process: Callable[[Scenario], Any] | None = None
    """Makes the process, or None where the scenario needs none. By default it is the part at ``path``."""
    also_reads: tuple[str, ...] = ()

    def of(self, scenario: Scenario) -> Any:
        return self.process(scenario) if self.process else scenario.get(self.path)


def _arrivals_shape(scenario: Scenario) -> tuple[int, ...]:
    return scenario.traffic.drawn_shape(scenario.channel.data_users)


def _delayed(scenario: Scenario) -> Delayed | None:
    if not scenario.has_latency:
        return None
    return Delayed(scenario.traffic.as_process(), scenario.backhaul, _arrivals_shape(scenario))


STREAMS = {
    "fading": Stream(
        "channel.fading",
        Family.FADING,
        shape=lambda scenario: (scenario.channel.users, *scenario.radio.subband_shape),
        process=lambda scenario: scenario.radio.over_subbands(scenario.channel.fading),
    ),
    "harvest": Stream("harvest", Family.HARVEST),
    "alpha": Stream(
        "battery.alpha",
        Family.POLICY,
        process=lambda scenario: Memoryless(scenario.battery.alpha_now) if jnp.ndim(scenario.battery.alpha) else None,
        also_reads=("battery.day_s",),
    ),
    "traffic": Stream(
        "traffic",
        Family.TRAFFIC,
        shape=_arrivals_shape,
        process=lambda scenario: scenario.traffic.as_process() if scenario.has_queues else None,
    ),
    "delayed": Stream(
        "traffic",
        Family.TRAFFIC,
        shape=_arrivals_shape,
        process=_delayed,
        also_reads=("backhaul.latency_s",),
    ),
    "calls": Stream(
        "voice.load_erlangs",
        Family.CALLS,
        shape=lambda scenario: (scenario.channel.voice_users,),
        process=lambda scenario: Lines(scenario.voice) if scenario.has_calls else None,
        also_reads=("voice.call_s", "voice.profile", "voice.day_s"),
    ),
    "call_factor": Stream(
        "voice.profile",
        Family.CALLS,
        process=lambda scenario: Memoryless(scenario.voice.load_factor) if scenario.voice.follows_the_day else None,
        also_reads=("voice.day_s",),
    ),
    "backhaul": Stream(
        "backhaul",
        Family.TRAFFIC,
        shape=lambda scenario: (2,),
        process=lambda scenario: Capacities(scenario.backhaul) if scenario.backhaul.has_trace else None,
    ),
    "on": Stream(
        "power.off_from_s",
        Family.POLICY,
        process=lambda scenario: Memoryless(scenario.power.is_on) if scenario.power.has_off_hours else None,
        also_reads=("power.off_until_s", "power.day_s"),
    ),
}


PLUGGABLE = ("channel.fading", "harvest", "traffic")
"""The streams that a user's own process can fill."""


def _draws(scenario: Scenario, keys: Array, family: int, smoothing: SmoothingMode, block: Array | int = 0) -> Draws:
    return Draws(
        keys[:2],
        jnp.asarray(block, jnp.int32),
        period_s=scenario.period_s,
        users=scenario.channel.users,
        gates=smoothing.gates(scenario),
        family=family,
        data_users=scenario.channel.data_users,
        numbers=keys[2] if len(keys) > 2 else None,
    )


class Source:
    """One `Process` of a batch."""

    def __init__(self, batch: Batch, stream: Stream, smoothing: SmoothingMode) -> None:
        self._stream = stream
        self._smoothing = smoothing
        reads = [stream.path, *stream.also_reads, "period_s"]
        if smoothing.smooth:
            reads.append("relaxation_width")
        if stream.family == Family.FADING and batch.scenario.radio.subband_shape:
            reads.append("radio")  # it sets how alike the subbands fade
        self._shared = Shared(batch, *reads)

    def _draws(self, scenario: Scenario, keys: Array, block: Array | int = 0) -> Draws:
        return _draws(scenario, keys, self._stream.family, self._smoothing, block)

    def init(self) -> Any:
        return self._shared.call(lambda s, keys: self._stream.of(s).init(self._draws(s, keys)))

    def prepare(self) -> Any:
        return self._shared.call(lambda s, keys: self._stream.of(s).prepare(self._draws(s, keys)))

    def step(self, fixed: Any, state: Any, block: Array) -> tuple[Array, Any]:
        """A block of values, ``[period, ..., lane or 1]``, and the next state."""

        def draw(scenario: Scenario, keys: Array, fixed: Any, state: Any) -> tuple[Array, Any]:
            values, state = self._stream.of(scenario).step(fixed, state, self._draws(scenario, keys, block))
            return as_block(values, self._stream.shape(scenario)), state

        values, state = self._shared.call(draw, fixed, state)
        return self._shared.lanes(values), state


def sources(batch: Batch, smoothing: SmoothingMode = SmoothingMode()) -> dict[str, Source]:
    first = batch.first
    return {name: Source(batch, stream, smoothing) for name, stream in STREAMS.items() if stream.of(first) is not None}


_PLACES = tuple(f"channel.{name}" for name in ("data_path_loss_db", "voice_path_loss_db", "shadowing_db", "placement"))


def mean_channels(batch: Batch) -> MeanChannels:
    """Each user's channel before fading."""
    has_neighbours = batch.scenario.channel.placement.has_neighbours

    def of(scenario: Scenario, keys: Array) -> MeanChannels:
        mast = Mast(scenario.radio.noise_floor_w, scenario.power.max_traffic_w, scenario.radio.subcarriers)
        loss_db, rise = scenario.channel.drop(_draws(scenario, keys, Family.DROPS, SmoothingMode()), mast)
        snr = snr_per_w(loss_db, mast.noise_w)
        return MeanChannels(snr / rise, loss_db, rise) if has_neighbours else MeanChannels(snr, loss_db)

    reads = [*_PLACES, "radio"]
    if batch.scenario.channel.placement.needs_full_power:
        reads.append("power.max_traffic_w")
    shared = Shared(batch, *reads)
    return jax.tree.map(shared.lanes, shared.call(of))
