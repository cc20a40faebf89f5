"""Calls that come and go: each voice user is a line of an Erlang loss system."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxsched.base.fusion import as_one_kernel
from jaxsched.base.users import ahead, index, total
from jaxsched.model.draws import Blockwise, Draws
from jaxsched.model.voice import Voice


@dataclasses.dataclass(frozen=True)
class Lines(Blockwise):
    """A process that gives ``[period, voice user, seed]``: 1 where that user is in a call.

    A period has at most one event, a new call or the end of one, each with its own rate. Such a chain has
    Erlang's law exactly, however long the period.
    """

    voice: Voice

    def init(self, draws: Draws) -> Array:
        """Start in the long-run distribution of the load at midnight."""
        lines = draws.users - draws.data_users
        counts = np.arange(lines + 1.0)
        load = self.voice.load_erlangs * self.voice.profile[0]
        chances = jax.nn.softmax(counts * jnp.log(load + 1e-30) - gammaln(counts + 1))
        busy = (draws.uniform_once() > jnp.cumsum(chances)[:-1, None]).sum(0)
        order = draws.uniform_once(lines, stream=1)
        return jnp.where(ahead(order, jnp.ones_like(order)) < busy, 1.0, 0.0)

    def step(self, fixed: None, state: Array, draws: Draws) -> tuple[Array, Array]:
        lines = len(state)
        loads = self.voice.load_erlangs * self.voice.load_factor(draws)
        # One uniform number picks the event: k < `lines` ends user k's call, and the next `load` units start one.
        length = jnp.maximum(self.voice.call_s / draws.period_s, lines + loads)

        def change(busy: Array, drawn: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            event, choice, load = drawn
            idle = 1 - busy
            taken = (
                (ahead(index(busy), idle) == jnp.floor(choice * total(idle)))
                & (event >= lines)
                & (event < lines + load)
            )
            return jnp.where(jnp.floor(event) == index(busy), 0, jnp.where(taken, 1, busy)), busy

        # The stretch that starts a call may be far shorter than a coarse step, and lies beyond all the lines.
        drawn = (draws.uniform(fine_below=0.5) * length, draws.uniform(stream=1, fine_below=0), loads)
        state, busy = as_one_kernel(lambda: jax.lax.scan(change, state, drawn))
        return busy, state
