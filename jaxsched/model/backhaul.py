"""The link behind the cell."""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import is_traced
from jaxsched.base.numerics import numpy_for
from jaxsched.base.parts import STEP, Number, Part, number
from jaxsched.base.users import ahead, largest, select
from jaxsched.model.draws import BLOCK, Blockwise, Draws, as_block
from jaxsched.model.series import step_field
from jaxsched.units import show


class Backhaul(Part):
    """With full buffers it limits each data user's average rate. Finite traffic crosses it, by `crossing_bits`.

    With ``step_s``, the capacity is a list that repeats. While it is 0 or below ``voice_bps``, no call gets through.
    """

    capacity_bps: Number = number(
        2e6, "bit/s", 0, 1e13, "Capacity, R_BH; with step_s, a list that repeats", ndim=(0, 1), clock=STEP
    )
    voice_bps: Number = number(
        173e3, "bit/s", 0, 1e13, "Capacity set aside for voice, R_V", label="backhaul kept for voice"
    )
    overhead: Number = number(1.2, "", 1, 100, "Backhaul bits for each data bit, ξ")
    _: dataclasses.KW_ONLY
    latency_s: Number = number(None, "s", 0, 1e4, "Delay that it adds to finite traffic; none is 0", smooth=False)
    step_s: Number = step_field(doc="How long each entry of a list of capacities lasts")

    def check(self) -> None:
        if not self.has_trace and np.size(self.capacity_bps) > 1:
            raise ValueError(
                f"backhaul.capacity_bps lists {np.size(self.capacity_bps):,} values, and nothing says how long each "
                "lasts: give backhaul.step_s."
            )
        # In a batch one number becomes an array too, so only `step_s` can tell a trace. It then always has a list.
        if np.ndim(self.capacity_bps) != self.has_trace:
            one = numpy_for(self.capacity_bps).reshape(self.capacity_bps, -1)
            self.__dict__["capacity_bps"] = one if self.has_trace else one[0]
        if not is_traced(self) and any(self.conflicts().values()):
            most = f"never exceeds {self.peak_bps:g} and" if self.has_trace else f"= {self.peak_bps:g}"
            raise ValueError(
                f"backhaul.capacity_bps {most} leaves nothing for data, as voice takes "
                f"{show(self.voice_bps, 'bit/s')}: raise it, or lower backhaul.voice_bps."
            )

    def conflicts(self) -> dict[str, Any]:
        return {"capacity_bps must exceed voice_bps": self.peak_bps <= self.voice_bps}

    @property
    def has_trace(self) -> bool:
        return self.step_s is not None

    @property
    def peak_bps(self) -> Number:
        return self.capacity_bps.max(-1) if self.has_trace else self.capacity_bps

    def at(self, capacity_bps: Array) -> "Backhaul":
        """The steady link that this one is while it has ``capacity_bps``. Voice can take all of that, but no more."""
        link = copy.copy(self)
        vars(link).update(
            capacity_bps=numpy_for((self, capacity_bps)).maximum(capacity_bps, self.voice_bps), step_s=None
        )
        return link

    def mean_capacity_bps(self) -> Number:
        """Of a trace: the steady capacity that would carry as much data."""
        xp = numpy_for(self)
        return xp.maximum(self.capacity_bps, xp.expand_dims(self.voice_bps, -1)).mean(-1)

    def share_bps(self, data_users: int) -> Number:
        """``c = (R_BH − R_V) / (ξ K)``. Of a trace, it is the mean."""
        if self.has_trace:
            return self.at(self.mean_capacity_bps()).share_bps(data_users)
        return (self.capacity_bps - self.voice_bps) / (self.overhead * data_users)

    def crossing_bits(self, waiting_bits: Array, time_s: Array) -> Array:
        """``[user, seed]``: what crosses in ``time_s``, shared evenly between those who still wait."""
        users, capacity_bits = len(waiting_bits), self.share_bps(data_users=1) * time_s
        shorter_bits, shorter = (ahead(waiting_bits, x) for x in (waiting_bits, jnp.ones_like(waiting_bits)))
        return jnp.minimum(waiting_bits, largest((capacity_bits - shorter_bits) / (users - shorter)))

    def latency_periods(self, period_s: Array) -> Any:
        return 0.0 if self.latency_s is None else jnp.round(self.latency_s / period_s)


class BackhaulNow(NamedTuple):
    """The backhaul as one period finds it."""

    link: Backhaul
    """A steady one with this period's capacity."""
    usual: Backhaul
    """A steady one with the mean capacity."""
    carries_calls: Any = 1.0

    @staticmethod
    def of(backhaul: Backhaul, drawn: Array | None) -> "BackhaulNow":
        """``drawn`` is one period of `Capacities`, if the backhaul has a trace."""
        if drawn is None:
            return BackhaulNow(backhaul, backhaul)
        now_bps, mean_bps = drawn
        carries_calls = jnp.where((now_bps > 0) & (now_bps >= backhaul.voice_bps), 1.0, 0.0)
        return BackhaulNow(backhaul.at(now_bps), backhaul.at(mean_bps), carries_calls)


@dataclasses.dataclass(frozen=True)
class Capacities(Blockwise):
    """Gives ``[period, 2, 1]``: the capacity of a trace, and its mean. A period does not see the list itself."""

    backhaul: Backhaul

    def prepare(self, draws: Draws) -> Array:
        return self.backhaul.mean_capacity_bps()

    def step(self, fixed: Array, state: None, draws: Draws) -> tuple[Array, None]:
        now_bps = draws.held(self.backhaul.capacity_bps, self.backhaul.step_s)
        return jnp.stack(jnp.broadcast_arrays(now_bps, fixed), axis=1), state


@dataclasses.dataclass(frozen=True)
class Delayed(Blockwise):
    """The arrivals of ``traffic`` once the backhaul's latency has passed.

    A draw depends only on its period, so the process is run a second time, whole blocks behind. Only the block before
    has to be kept, however long the latency.
    """

    traffic: Blockwise
    backhaul: Backhaul
    shape: tuple[int, ...]
    """Of one seed's arrivals in one period."""

    def prepare(self, draws: Draws) -> Any:
        return self.traffic.prepare(draws)

    def init(self, draws: Draws) -> tuple[Any, Array]:
        return self.traffic.init(draws), jnp.zeros((BLOCK, *self.shape, draws.keys.shape[-1]))

    def step(self, fixed: Any, state: tuple[Any, Array], draws: Draws) -> tuple[Array, tuple[Any, Array]]:
        blocks, periods = jnp.divmod(self.backhaul.latency_periods(draws.period_s).astype(jnp.int32), BLOCK)
        (own, before), earlier = state, dataclasses.replace(draws, block=jnp.maximum(draws.block - blocks, 0))
        values, moved_on = self.traffic.step(fixed, own, earlier)
        now = moved_on, jnp.broadcast_to(as_block(values, self.shape), before.shape)
        own, values = select(draws.block >= blocks, now, state)
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([before, values]), BLOCK - periods, BLOCK), (own, values)
