"""The link behind the cell."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.checks import is_traced
from jaxsched.base.parts import Number, Part, number
from jaxsched.base.users import ahead, largest, select
from jaxsched.model.draws import BLOCK, Blockwise, Draws, as_block
from jaxsched.units import show


class Backhaul(Part):
    """With full buffers it limits each data user's average rate. Finite traffic crosses it, by `crossing_bits`."""

    capacity_bps: Number = number(2e6, "bit/s", 1, 1e13, "Capacity, R_BH")
    voice_bps: Number = number(
        173e3, "bit/s", 0, 1e13, "Capacity set aside for voice, R_V", label="backhaul kept for voice"
    )
    overhead: Number = number(1.2, "", 1, 100, "Backhaul bits for each data bit, ξ")
    _: dataclasses.KW_ONLY
    latency_s: Number = number(None, "s", 0, 1e4, "Delay that it adds to finite traffic; none is 0", smooth=False)

    def check(self) -> None:
        if not is_traced(self) and self.capacity_bps <= self.voice_bps:
            raise ValueError(
                f"backhaul.capacity_bps = {self.capacity_bps:g} leaves nothing for data, as voice takes "
                f"{show(self.voice_bps, 'bit/s')}: raise it, or lower backhaul.voice_bps."
            )

    def conflicts(self) -> dict[str, Any]:
        return {"capacity_bps must exceed voice_bps": self.capacity_bps <= self.voice_bps}

    def share_bps(self, data_users: int) -> Number:
        """``c = (R_BH − R_V) / (ξ K)``."""
        return (self.capacity_bps - self.voice_bps) / (self.overhead * data_users)

    def crossing_bits(self, waiting_bits: Array, time_s: Array) -> Array:
        """``[user, seed]``: what crosses in ``time_s``, shared evenly between those who still wait."""
        users, capacity_bits = len(waiting_bits), self.share_bps(data_users=1) * time_s
        shorter_bits, shorter = (ahead(waiting_bits, x) for x in (waiting_bits, jnp.ones_like(waiting_bits)))
        return jnp.minimum(waiting_bits, largest((capacity_bits - shorter_bits) / (users - shorter)))

    def latency_periods(self, period_s: Array) -> Any:
        return 0.0 if self.latency_s is None else jnp.round(self.latency_s / period_s)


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
