"""The contract between a scheduler and the simulator."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import Part, choice
from jaxsched.model.moment import Moment, SeesMoment
from jaxsched.radio.allocation import NO_CAPPED_GRADIENT, Allocation, held_to
from jaxsched.radio.base import Band


@dataclasses.dataclass(frozen=True)
class Cell(SeesMoment):
    """What a scheduler sees of one period."""

    snr: Array
    """``[user, seed]``: each data user's SNR with the whole cell. It is 0 while the cell is down."""
    bandwidth_hz: Array
    """Turns an allocation's bit/s/Hz into bit/s."""
    share_bps: Array
    """Each user's share of the backhaul in this period, c. Under a trace it may be 0."""
    solver: Callable[..., Allocation]
    """``solver(weights, snr, feedback, **options)`` asks the radio for the grant."""
    up: Array | float = 1.0
    """``[seed]``: 1 while the cell is up and 0 while it is down. The relaxed model also passes between them."""
    moment: Moment = None  # type: ignore[assignment]
    queue_bits: Any = None
    """``[user, seed]``: what has crossed the backhaul and waits. With full buffers it is None, as are the next two."""
    wait_s: Any = None
    """How long each user's oldest bit has waited."""
    offered_bits: Any = None
    """This period's arrivals, those that were dropped included."""
    band: Band = None  # type: ignore[assignment]
    imposed_weights: Array | None = None
    """An agent's, which take the place of the scheduler's own."""
    mean_share_bps: Array = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]
    """The mean of ``share_bps`` over the backhaul's trace."""

    def __post_init__(self) -> None:
        if self.mean_share_bps is None:
            object.__setattr__(self, "mean_share_bps", self.share_bps)

    def allocate(
        self, weights: Array, *, cap: str | None = None, feedback: Array | float = 0.0, in_turn: bool = False
    ) -> Allocation:
        """Maximise the weighted sum of rates. What a user's queue leaves of the period goes to the next.

        Args:
            weights: ``[user, seed]``, anything that broadcasts to it, or ``[user]``.
            cap: "user" holds each rate to the share c in this period, "sum" holds their sum to K c.
            feedback: how far a user's weight falls for each bit/s that it is served. The relaxed
                model blurs decisions at least that much, which keeps its derivatives bounded.
            in_turn: with queues, serve the users in the order of their weights, whatever their channels.
        """
        share = self.share_bps / self.bandwidth_hz
        caps = {None: {}, "user": {"user_cap": share}, "sum": {"sum_cap": len(self.snr) * share}}
        if cap not in caps:
            raise ValueError(f"cap = {cap!r} is not an option: give 'user', 'sum' or None.")
        weights = weights if self.imposed_weights is None else self.imposed_weights
        weights = jnp.broadcast_to(self._by_user("weights", weights), self.snr.shape).astype(self.snr.dtype)
        feedback = self._by_user("feedback", feedback) * self.bandwidth_hz

        def solve(weights: Array, **limits: Array) -> Allocation:
            return self.solver(weights, self.snr, feedback, **limits)

        return self.within_queues(
            solve, self.if_waiting(weights), in_turn and self.imposed_weights is None, **caps[cap]
        )

    def if_waiting(self, weights: Array) -> Array:
        """``weights``, with 0 for each user whose queue is empty."""
        return weights if self.queue_bits is None else jnp.where(self.queue_bits > 0, weights, 0)

    def within_queues(
        self, solve: Callable[..., Allocation], weights: Array, in_turn: bool, **caps: Array
    ) -> Allocation:
        """``solve(weights, **caps)``, held to the queues."""
        if self.queue_bits is None:
            return solve(weights, **caps)
        return self.band.with_snr(self.snr).within_queues(solve, weights, self.queued_rate, in_turn, **caps)

    @property
    def queued_rate(self) -> Array:
        """The rate, in bit/s/Hz, that would empty each queue."""
        return self.queue_bits * (1 / (self.bandwidth_hz * self.moment.period_s))

    def trimmed(self, grant: Allocation) -> Allocation:
        """``grant``, stopped when a queue is empty."""
        return held_to(grant, self.queued_rate)

    def _by_user(self, name: str, values: Any) -> Array:
        array, (users, seeds) = jnp.asarray(values), self.snr.shape
        array = array[:, None] if array.shape == (users,) else array
        if array.ndim > 2 or any(n not in (1, m) for n, m in zip(array.shape[::-1], (seeds, users), strict=False)):
            raise ValueError(f"{name} has shape {jnp.shape(values)}: give [user] or [user, seed], with {users} users.")
        return array


class Scheduler(Part, abc.ABC):
    """Base of schedulers. Arrays are ``[user, seed]``, and every array of the state has seeds last."""

    differentiable: ClassVar[bool] = False
    """Set it if `step` is continuous apart from `Cell.allocate`, and passes it the right feedback."""

    def init(self, users: int, seeds: int) -> Any:
        """The state before the first period."""
        return None

    def init_with_queues(self, users: int, seeds: int) -> Any:
        """`init`, where the traffic is finite."""
        return self.init(users, seeds)

    def weights_for(self, state: Any, cell: Cell) -> Array:
        """What `step` passes to `Cell.allocate`. A plug-in need not say, as its weights are read off that call."""
        raise NotImplementedError

    def feedback_for(self, state: Any, cell: Cell) -> Any:
        """The ``feedback`` of that call, where it can be as large as the weights. A policy's derivative needs it."""
        return 0.0

    @abc.abstractmethod
    def step(self, state: Any, cell: Cell) -> tuple[Allocation, Any]:
        """This period's allocation and the next state. It is also called while the cell is down."""

    def signals(self, state: Any, share_bps: Array) -> dict[str, Array]:
        """Values that ``record=`` can ask for, by name."""
        return {}

    def averages(self, state: Any) -> dict[str, Array]:
        """Metrics of your own, ``[seed]`` or ``[user, seed]``, from the state that each period leaves."""
        return {}

    def why_no_gradient(self) -> str | None:
        """Why a run with this scheduler cannot be differentiated, if it cannot."""
        if self.differentiable:
            cap = getattr(self, "cap", None)
            return f"scheduler.cap = {cap!r} is set. {NO_CAPPED_GRADIENT}" if cap in ("user", "sum") else None
        return (
            f"scheduler = {type(self).__name__} is not known to have a sound gradient: if its step is continuous "
            "apart from cell.allocate, you may set `differentiable = True` on the class."
        )

    def backlog_bps(self, before: Any, after: Any) -> Array | None:
        """``[user, seed]``: the rate imbalance, summed over periods, that moved the state this far."""
        return None

    def swing(self, state: Any, rate_bps: Array, share_bps: Array) -> Array | None:
        """``[seed]``: how far one period's service moves the weights, as a share of them, where that can do harm."""
        return None


def cap_choice(default: str | None) -> Any:
    """The field with which a baseline meets the backhaul in every period."""
    return choice(default, ("user", "sum", None), "Backhaul limit in every period: on each rate or their sum")
