"""Guards and checks around a scenario's plug-ins. They run inside the scan."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import built_in, plug_ins
from jaxsched.base.users import largest, total
from jaxsched.engine.sources import PLUGGABLE, STREAMS
from jaxsched.engine.spec import PluginChecks
from jaxsched.engine.state import Outcome, State
from jaxsched.model.activity import Activity
from jaxsched.model.sleep import Sleep
from jaxsched.plugins.fingerprint import fingerprint
from jaxsched.radio.allocation import Allocation
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.base import Cell, Scheduler

_SLACK = 1e-3
"""How far rounding may take an allocation past its limits."""
_USUAL_WEIGHTS = (1e-6, 1e6)

_BAD_DRAW = "gave a value that is NaN, infinite or negative"
MEANINGS = {
    **{f"{path}:values": _BAD_DRAW for path in PLUGGABLE},
    "scheduler:values": "gave a weight or an allocation that is NaN or infinite (from a division by 0, perhaps)",
    "scheduler:limits": "gave an allocation that breaks the limits: its codes and its power must each be 0 or more and "
    "sum to at most 1, and a rate, which is in bit/s/Hz, may not pass what they can carry",
    "scheduler:state": "held NaN or infinity in its state",
    "policy:values": "asked for a power that is NaN or infinite",
    "policy:state": "held NaN or infinity in its state",
    "sleep:values": "asked for a level that is NaN or infinite",
    "sleep:state": "held NaN or infinity in its state",
}
"""What each fault means. Its name starts with the path of the part at fault."""


def plugin_checks_for(scenario: Scenario) -> PluginChecks:
    own = plug_ins(scenario)
    audit = Audit(faults=tuple(name for name in MEANINGS if name.partition(":")[0] in own))
    return dataclasses.replace(audit, fingerprint=fingerprint(scenario, audit)) if own else PluginChecks()


@dataclasses.dataclass(frozen=True)
class Audit(PluginChecks):
    def weights(self, scheduler: Scheduler, state: Any, cell: Cell) -> Array:
        """A plug-in has only a `step`, so that is run with a cell that hands its weights back as the codes."""
        if built_in(type(scheduler)):
            return super().weights(scheduler, state, cell)
        return scheduler.step(state, _ListeningCell(**vars(cell)))[0].codes

    def schedule(self, scheduler: Scheduler, state: Any, cell: Cell) -> tuple[Allocation, Any]:
        """A plug-in's weights may be of any size, and an allocation of its own may not keep to the queues."""
        if built_in(type(scheduler)):
            return scheduler.step(state, cell)
        guarded, requests = _guarded(cell.solver), []

        def solver(*args: Any, **options: Any) -> Allocation:
            requests.append(True)
            return guarded(*args, **options)

        grant, state = scheduler.step(state, dataclasses.replace(cell, solver=solver))
        if cell.imposed_weights is not None and not requests:
            raise ValueError(
                f"scheduler = {type(scheduler).__name__} builds its own allocation, so it would ignore the agent's "
                "weights: use action='power', or a scheduler that calls cell.allocate."
            )
        return grant if cell.queue_bits is None else cell.trimmed(grant), state

    def choose_sleep(self, sleep: Sleep, state: Any, cell: Activity) -> tuple[Array, Any]:
        answer, name = sleep.step(state, cell), f"The step of sleep = {type(sleep).__name__}"
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ValueError(f"{name} did not return a pair: return the level and the next state, as `level, state`.")
        if jnp.shape(answer[0]) not in ((), (1,), cell.level.shape):
            raise ValueError(
                f"{name} returned a level of shape {jnp.shape(answer[0])}: give one for each seed, [seed]."
            )
        return answer[0], answer[1]

    def check_draws(self, drawn: dict[str, Array], live: Array) -> dict[str, Array]:
        found = {}
        for name, values in drawn.items():
            if (fault := f"{STREAMS[name].path}:values") in self.faults:
                bad = ~((values >= 0) & (values < jnp.inf)) & jnp.expand_dims(live, range(1, values.ndim))
                found[fault] = bad.reshape(-1, values.shape[-1]).any(0)
        return found

    def check_period(self, after: State, outcome: Outcome) -> dict[str, Array]:
        outputs = {
            "scheduler:values": outcome.grant,
            "scheduler:state": after.scheduler,
            "policy:values": outcome.request,
            "policy:state": after.policy,
            "sleep:values": outcome.status.sleep and outcome.status.sleep.wanted,
            "sleep:state": after.rest and after.rest.rule,
        }
        found = {fault: _any_not_finite(tree) for fault, tree in outputs.items() if fault in self.faults}
        return found | ({"scheduler:limits": _breaks_limits(outcome)} if "scheduler:limits" in self.faults else {})

    def is_fatal(self, fault: str) -> bool:
        return fault.endswith((":values", ":limits"))


class _ListeningCell(Cell):
    def within_queues(
        self, solve: Callable[..., Allocation], weights: Array, in_turn: bool, **caps: Array
    ) -> Allocation:
        nothing = jnp.zeros_like(self.snr)
        return Allocation(weights, power=nothing, rate=nothing, converged=jnp.ones(self.snr.shape[1], bool))


def _guarded(solver: Callable[..., Allocation]) -> Callable[..., Allocation]:
    """``solver``, for weights that are scaled into a safe range. One that is NaN or +∞ makes the rates NaN."""

    def solve(weights: Array, snr: Array, feedback: Array, **options: Any) -> Allocation:
        broken = _any((snr > 0) & ~(weights < jnp.inf))
        weights = jnp.where(snr > 0, weights, jnp.minimum(jnp.nan_to_num(weights), 0))
        top = jax.lax.stop_gradient(largest(weights))
        scale = jnp.where((top > 0) & ((top < _USUAL_WEIGHTS[0]) | (top > _USUAL_WEIGHTS[1])), 1 / top, 1)
        grant = solver(jnp.maximum(weights * scale, -1e3 * _USUAL_WEIGHTS[1]), snr, feedback * scale, **options)
        return grant._replace(rate=grant.rate * jnp.where(broken, jnp.nan, 1))

    return solve


def _breaks_limits(outcome: Outcome) -> Array:
    codes, power, rate, _ = jax.lax.stop_gradient(outcome.grant)
    most = (1 + _SLACK) * outcome.band.capacity(codes, power) + 1e-6 * outcome.band.snr
    over = (jnp.minimum(jnp.minimum(codes, power), rate) < -1e-6) | (rate > most)
    return _any(over) | (jnp.maximum(total(codes), total(power)) > 1 + _SLACK)


def _any(flags: Array) -> Array:
    rows = jnp.where(flags, 1.0, 0.0).reshape(-1, flags.shape[-1] if flags.ndim else 1)
    return largest(rows) > 0


def _any_not_finite(tree: Any) -> Any:
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(tree)]
    floats = [x for x in leaves if x.size and jnp.issubdtype(x.dtype, jnp.floating)]
    return functools.reduce(jnp.logical_or, (_any(~jnp.isfinite(x)) for x in floats), jnp.bool(False))
