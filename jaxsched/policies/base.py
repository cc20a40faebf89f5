"""The contract between an energy policy and the simulator."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import Part
from jaxsched.model.moment import Moment, SeesMoment
from jaxsched.radio.base import Band, Links


class AfterCalls(NamedTuple):
    """A policy's request to serve every call that fits, and to radiate ``data_w`` for data beside them."""

    data_w: Array


@dataclasses.dataclass(frozen=True)
class Supply(SeesMoment):
    """What a policy sees of one period. Each number broadcasts to ``[seed]``, and powers are as drawn."""

    charge_j: Array
    fill: Array
    """The usable charge, as a share of a full battery's."""
    available_w: Array
    """What the battery could give if it were emptied in this period. On the grid it is 10¹² W."""
    idle_w: Array
    """The draw of a cell that is up and sends nothing."""
    full_w: Array
    """The draw at Pmax."""
    radiated_per_w: Array
    """The watts radiated for each further watt drawn."""
    alpha: Array
    """``battery.alpha`` at this time of day, and 1 on the grid."""
    harvested_j: Array
    """In all the periods before this one. On the grid it grows by 10¹² W."""
    last_drawn_w: Array
    """In the period before this one, apart from the energy of waking."""
    queue_bits: Any
    """``[user, seed]``: what waits, or None with full buffers."""
    moment: Moment
    find_links: Callable[[], Links]
    find_weights: Callable[[Band], Array]
    on: Any = 1.0
    """0 in the off hours, when the site draws nothing whatever the policy asks. Otherwise 1."""
    share_on: Any = 1.0
    """The share of the day outside the off hours."""
    down_w: Any = 0.0
    """The draw of a site whose cell is down."""
    awake: Any = 1.0
    """0 while the cell is asleep or waking, when it sends nothing whatever the policy asks. Otherwise 1."""
    was_awake: Any = 1.0
    """The same for the period before this one."""
    share_awake: Any = 1.0
    """So far, of the time outside the off hours."""
    resting_w: Any = 0.0
    """What sleep and waking have drawn so far, spread over that time."""
    sleep_saves_w: Any = None
    """What the cell could save by sleeping once its queues are empty. It is None without sleep or queues."""
    find_up: Callable[[], Array] = None  # type: ignore[assignment]

    @property
    def mean_harvest_w(self) -> Array:
        """The mean of the harvest so far. It is 0 in the first period."""
        return self.harvested_j / (self.time_s + 1e-30)

    @property
    def affordable_w(self) -> Array:
        """The steady draw, while awake and outside the off hours, that would use up the mean harvest."""
        spare_w = jnp.maximum(self.mean_harvest_w / self.share_on - self.resting_w, 0)
        return spare_w / jnp.maximum(self.share_awake, 1e-6)

    @property
    def can_be_up(self) -> Array:
        """1 if the site is on and its battery could pay for an idle cell, and else 0. Autodiff sees it change."""
        return self.find_up()

    @functools.cached_property
    def links(self) -> Links:
        """The data users' channels: ``links.snr(data_w)`` is ``[user, seed]``, up to ``links.most_w``."""
        return self.find_links()

    @functools.cached_property
    def weights(self) -> Array:
        """``[user, seed]``: what the scheduler would allocate by, at the most power. An empty queue has 0."""
        return self.find_weights(self.links.band(self.links.most_w))

    def after_calls(self, data_w: Array) -> AfterCalls:
        """An answer for `Policy.step`: stay up while the battery can pay for it, and serve the calls first."""
        return AfterCalls(data_w)


class Policy(Part, abc.ABC):
    """Base of energy policies. Every array of the state has seeds last."""

    differentiable: ClassVar[bool] = False
    """Set it if `step` is continuous."""
    pays_as_planned: ClassVar[bool] = False
    """The paper's rule: calls need the power that the planned data would cause them, even if it is not sent."""

    def init(self, users: int, seeds: int) -> Any:
        """The state before the first period. ``users`` counts the data users."""
        return None

    @abc.abstractmethod
    def step(self, state: Any, supply: Supply) -> tuple[Array | AfterCalls, Any]:
        """The watts that the cell may draw in this period, or `Supply.after_calls`, and the next state.

        With less than ``supply.idle_w`` the cell is down. The simulator holds it to the battery and to Pmax.
        """

    def averages(self, state: Any) -> dict[str, Array]:
        """Metrics of your own, ``[seed]`` or ``[user, seed]``, from the state that each period leaves."""
        return {}
