"""The contract of a radio. Only a radio knows its own formulas, and everything else asks it.

A `Radio` says what the calls need. What they leave is a `Band`, which is shared between the data users for given
weights. `Links` gives the band that any other data power would buy. Channels come as SNR for each watt radiated,
``[user, *subbands, seed]``, and rates are in bit/s/Hz.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.parts import Number, Part
from jaxsched.base.users import largest, total
from jaxsched.model.draws import Blockwise
from jaxsched.model.fading import Fading
from jaxsched.model.gates import Gates
from jaxsched.model.power import Budget
from jaxsched.model.voice import Calls, Voice
from jaxsched.radio.allocation import Allocation, held_to
from jaxsched.radio.filling import fill

KEPT_GRANT, KEPT_PRICE = "grant", "price"
"""The names under which reverse mode keeps what a solver has found, so as not to search again."""
_LEAST_TEMPERATURE = 1 / 16
"""As a share of the width times the highest weighted rate."""
_GUIDED_FEEDBACK = 0.18
"""The least temperature, as a share of the worth lost by being served. Below about 0.15 derivatives blow up."""
RELAXED_FEEDBACK = 2.0
"""The least temperature, over the width and the weighted rate lost by being served. Below 1.2 derivatives blow up."""


class Smoothing(NamedTuple):
    """How the choice between users becomes a softmax of their weighted rates, so that it has a derivative."""

    width: Array
    feedback: Array
    """How far a user's weight falls for each bit/s/Hz that it is served."""
    relaxed: bool
    """Whether the values are smoothed too. If not, the allocation is exact and only its derivative is smooth."""
    queued: bool = False
    """With queues, only those who wait compete, and the band does not idle."""

    def temperature(self, best_worth: Array, losses: Array) -> Array:
        """Of the softmax. Below the ``losses`` of weighted rate that a service causes, derivatives would blow up."""
        return jnp.maximum(largest(losses), _LEAST_TEMPERATURE * self.width * best_worth)

    def change_of_shares(
        self, worth: Array, lost: Array, can_send: Array, d_worth: Array, d_feedback: Array, following: float
    ) -> Array:
        """The derivative of a softmax over the users' ``worth`` and over idling, which is worth 0.

        ``lost`` is how far each user's worth falls by being served. ``following`` is how far the temperature follows
        the feedback: with 0, slopes against a large step size come out too flat, and with 1 too steep.
        """
        if self.queued:
            can_send &= worth > 0
            lost = jnp.where(can_send, lost, 0)
        peak, loss = jnp.maximum(largest(worth), 0), _GUIDED_FEEDBACK * lost
        temperature = jnp.maximum(self.temperature(peak, loss), 1e-20)
        odds, idling = jnp.exp((worth - peak) / temperature), jnp.exp(-peak / temperature)
        if self.queued:
            odds, idling = jnp.where(can_send, odds, 0), jnp.full_like(idling, 1e-9)
        chance = odds * (1 / (total(odds) + idling))
        warming = jnp.where(loss >= temperature, following / jnp.maximum(self.feedback, 1e-30), 0)
        d_worth = once(d_worth - worth * total(warming * d_feedback))
        return once(jnp.where(can_send, chance * (1 / temperature), 0) * (d_worth - total(chance * d_worth)))


@dataclasses.dataclass(frozen=True)
class Band(abc.ABC):
    """What the data users share in one period."""

    snr: Array
    """``[user, seed]``: each user's SNR over the whole band, with all the data power."""

    @abc.abstractmethod
    def rate_alone(self) -> Array:
        """``[user, seed]``: each user's rate with the whole band."""

    @abc.abstractmethod
    def capacity(self, codes: Array, power: Array) -> Array:
        """``[user, seed]``: the highest rate that these shares of the band and of the power could give."""

    @abc.abstractmethod
    def share(self, weights: Array, smoothing: Smoothing | None = None, **options: Any) -> Allocation:
        """The allocation that maximises the weighted sum of rates.

        The ``options`` are ``user_cap`` and ``sum_cap``, which limit the rates, and the name of another ``solver``.
        """

    def with_snr(self, snr: Array) -> "Band":
        """The band as it would be with another `snr`."""
        return dataclasses.replace(self, snr=snr)

    def within_queues(
        self, solve: Callable[..., Allocation], weights: Array, queued: Array, in_turn: bool, **caps: Array
    ) -> Allocation:
        """``solve(weights, **caps)``, which leads to `share`, with no rate above the one that empties its queue.

        ``in_turn`` ranks the users by their weights alone.
        """
        if "user_cap" not in caps:
            return fill(solve, weights, queued, once(self.rate_alone()), in_turn=in_turn, **caps)
        most = jnp.minimum(queued, caps["user_cap"])
        if in_turn:
            return fill(solve, weights, most, once(self.rate_alone()), in_turn=True)
        return held_to(solve(weights, user_cap=most), queued)  # to this solver, a short queue is just a lower cap


class Links(Protocol):
    """What any data power would buy, once the calls are served. Powers are as radiated, and ``[seed]``."""

    @property
    def most_w(self) -> Array:
        """The most data power."""

    @property
    def calls_w(self) -> Array:
        """The traffic power with no data."""

    @property
    def traffic_per_w(self) -> Array:
        """The traffic power that each watt for data takes."""

    def band(self, data_w: Array) -> Band: ...

    def snr(self, data_w: Array) -> Array:
        """That of `band`."""

    def slope(self, data_w: Array) -> Array:
        """``[user, seed]``: the nats that each user alone would gain from one more watt of traffic power."""

    def best_data_w(self, weights: Array, price: Array) -> Array:
        """The data power that maximises the weighted rate, in nats, less ``price`` times the traffic power."""

    def rivals_w(self, weights: Array, best_w: Array) -> Array:
        """``[choice, seed]``: the data powers that the bound tries, as `best_data_w` is exact only for a lone user."""

    def radiated_w(self, data_w: Array, grant: Allocation) -> Array:
        """The traffic power that is paid for, if ``band(data_w)`` is used by ``grant``."""


class Radio(Part, abc.ABC):
    """Base of air interfaces."""

    @property
    @abc.abstractmethod
    def bandwidth_hz(self) -> Number:
        """What turns bit/s/Hz into bit/s."""

    @property
    @abc.abstractmethod
    def resources(self) -> Number:
        """How many codes or blocks make up the band."""

    @property
    @abc.abstractmethod
    def noise_floor_w(self) -> Number:
        """The noise power over the band."""

    @property
    def subband_shape(self) -> tuple[int, ...]:
        """The axes of a user's channel in one period. There are none where the band fades as one."""
        return ()

    @property
    def subcarriers(self) -> Number | None:
        """Over how many the power is spread, if the radio has any."""
        return None

    @property
    def lowest_snr(self) -> Array | None:
        """The SNR below which a user with the whole band gets nothing, if there is one."""
        return None

    def check_draws(self, fading: Fading, users: int) -> None:
        """Raise ValueError if `over_subbands` would need more random numbers than a draw holds."""
        return

    def check_use(self, fading: Fading, solver: Any) -> None:
        """Refuse a scheduler's ``solver`` that this radio lacks, and warn of a ``fading`` that it models badly."""
        return

    def smoothed(self, width: Any) -> "Radio":
        """The radio of a smooth model with this relaxation width. Its rates have no jumps."""
        return self

    def over_subbands(self, fading: Fading) -> Blockwise:
        """``fading`` as a process that gives ``[period, user, *subbands, seed]``."""
        return fading

    @abc.abstractmethod
    def admit(
        self, voice: Voice, budget: Budget, snr_per_w: Array, pilot_w: Array, gates: Gates, *, talking: Any, first: bool
    ) -> Calls:
        """Serve the ``talking`` voice users. If they come ``first``, all are served that fit the budget's ceiling."""

    @abc.abstractmethod
    def band(self, snr_per_w: Array, calls: Calls, pilot_w: Array) -> Band:
        """What ``calls`` leave for the data users."""

    def saved_w(self, calls: Calls, unused_w: Array) -> Array:
        """The traffic power that is saved when ``unused_w`` of the data power is not radiated."""
        return unused_w

    @abc.abstractmethod
    def links(self, snr_per_w: Array, calls: Calls, pilot_w: Array) -> Links:
        """``calls`` are those that fit in the most power there is."""
