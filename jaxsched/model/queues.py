"""Each data user's queue of bits, served in order. Its head has crossed the backhaul, and is ready for the radio.

The queue's length is exact. The age of its oldest bit takes constant memory: the bits are kept as two batches,
and those of a batch are taken to have come evenly between its first and its last. That is exact for a steady
stream, and for up to two files.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.model.traffic import Arrivals, QueueTerms

_DUST = 1e-5
"""A queue counts as empty if less than this share of what was sent is left, as that is rounding error."""


class Queues(NamedTuple):
    """``[user, seed]``. Ages are in periods."""

    bits: Sum
    front_bits: Array
    front_oldest: Array
    front_newest: Array
    back_oldest: Array
    back_newest: Array
    ready_bits: Array
    in_flight: Sum | None
    """With a latency: the bits that were offered and have not yet joined the queue."""

    @staticmethod
    def empty(users: int, seeds: int, *, latency: bool) -> "Queues":
        zeros = jnp.zeros((users, seeds))
        return Queues(
            Sum.of(zeros), zeros, zeros, zeros, zeros, zeros, zeros, in_flight=Sum.of(zeros) if latency else None
        )

    def admit(self, offered: Array, terms: QueueTerms) -> tuple["Queues", Array]:
        """The queues with a period's arrivals, and the bits that fitted.

        A file fits whole or not at all. Those of random sizes that come in one period do so together.
        """
        admitted = offered
        if terms.limit_bits is not None:
            room = jnp.maximum(terms.limit_bits - self.bits.value, 0)
            if terms.sizes_vary:
                room = jnp.where(offered <= room, room, 0)
            elif terms.file_bits is not None:
                room = jnp.floor(room / terms.file_bits + _DUST) * terms.file_bits
            admitted = once(jnp.minimum(offered, room))
        before, new = jax.lax.stop_gradient((self.bits.value, admitted))
        queues = self._replace(
            bits=self.bits.add(admitted),
            front_bits=jnp.where(before > 0, self.front_bits, new),
            back_oldest=jnp.where(self.front_bits < before, self.back_oldest, 0),
            back_newest=jnp.where(new > 0, 0, self.back_newest),
        )
        return queues, admitted

    def flown(self, offered: Array, landed: Array) -> "Queues":
        assert self.in_flight is not None
        rest = self.in_flight.add(offered - landed)
        return self._replace(in_flight=Sum(*(jnp.where(rest.value > _DUST * landed, x, 0) for x in rest)))

    def crossed(self, crossing: Callable[[Array], Array]) -> "Queues":
        """``crossing`` gives the bits that pass the backhaul, from those that wait for it."""
        waiting = jnp.maximum(self.bits.value - self.ready_bits, 0)
        moved = crossing(waiting)
        return self._replace(ready_bits=once(jnp.where(moved >= waiting, self.bits.value, self.ready_bits + moved)))

    def send(self, sent: Array) -> "Queues":
        """The queues a period later, less the bits ``sent``."""
        rest = self.bits.add(-sent)
        left = rest.value > _DUST * sent
        bits = Sum(*(jnp.where(left, x, 0) for x in rest))

        ready = self.ready_bits - sent
        ready = jnp.where(left & (ready > _DUST * sent), ready, 0)

        sent, whole = jax.lax.stop_gradient((sent, bits.value))
        in_front = sent < self.front_bits * (1 - _DUST)
        # The batch at the front after sending, and the share of it that has gone.
        size = jnp.where(in_front, self.front_bits, whole + sent - self.front_bits)
        front_bits = once(jnp.where(in_front, jnp.minimum(self.front_bits - sent, whole), whole))
        oldest = jnp.where(in_front, self.front_oldest, self.back_oldest)
        newest = jnp.where(in_front, self.front_newest, self.back_newest)
        has_back = jax.lax.stop_gradient(self.bits.value) > self.front_bits
        return Queues(
            bits,
            front_bits=jnp.where(has_back, front_bits, whole),
            front_oldest=jnp.where(left, 1 + newest + (oldest - newest) * front_bits / (size + 1e-30), 0),
            front_newest=jnp.where(left, 1 + newest, 0),
            back_oldest=self.back_oldest + 1,
            back_newest=self.back_newest + 1,
            ready_bits=ready,
            in_flight=self.in_flight,
        )


class Flow(NamedTuple):
    """What passed through the queues in one period, in bits."""

    offered: Array
    admitted: Arrivals
    dropped: Array
    waiting: Array
    """After the arrivals, and before anything is sent. It includes what has not yet crossed the backhaul."""
    ready: Array
    """What has."""
    sent: Array
    oldest: Array
    """The periods that the oldest waiting bit has waited."""
    left: Array
    """The queue at the end of the period."""
