"""`Env`: the simulator's own period, one step at a time, for reinforcement learning."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import backend
from jaxsched.base.checks import one_of, whole
from jaxsched.base.internals import numpy_promotion, varying_alike
from jaxsched.base.numerics import as_arrays, float_type
from jaxsched.base.users import largest
from jaxsched.engine.batch import Batch
from jaxsched.engine.meters.base import PeriodView
from jaxsched.engine.period import Action, Period, step
from jaxsched.engine.rehearsal import first_state
from jaxsched.engine.seeds import read_key
from jaxsched.engine.sources import mean_snr_per_w, sources
from jaxsched.engine.state import PeriodInputs, State, make_inputs
from jaxsched.engine.traces import signals
from jaxsched.model.draws import BLOCK
from jaxsched.model.moment import Moment
from jaxsched.policies.base import AfterCalls
from jaxsched.runner.plan import check_duration, make_plan
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import DAY_S

_ACTIONS = ("power", "weights", "both")
_ROUNDING = 1 + 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Params:
    scenario: Scenario
    max_steps_in_episode: Any

    def replace(self, **changes: Any) -> "Params":
        return dataclasses.replace(self, **changes)


class EnvState(NamedTuple):
    time: Array
    key: Array
    """The episode's own, from which all its draws follow."""
    cell: State
    drawn: dict[str, Array]
    """The present block of draws."""
    processes: dict[str, Any]
    sent_bits: Array


class Box(NamedTuple):
    """Stands in for gymnax's space where that is not installed."""

    low: float
    high: float
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.low) & (x <= self.high))


def _box(low: float, high: float, size: int) -> Any:
    kind = importlib.import_module("gymnax.environments.spaces").Box if importlib.util.find_spec("gymnax") else Box
    return kind(low, high, (size,), float_type())


class _Pending(NamedTuple):
    needed: Array
    value: Any


def _when(needed: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """``change(value)`` if ``needed``. Unlike `lax.cond`, under `vmap` it costs nothing while no lane needs it."""

    def apply(pending: _Pending) -> _Pending:
        return varying_alike((_Pending(needed=jnp.bool(False), value=change(pending.value)), pending))[0]

    return jax.lax.while_loop(lambda pending: pending.needed, apply, varying_alike(_Pending(needed, value))).value


class Env:
    """A scenario as an environment with gymnax's signatures. `reset` and `step` are pure, under `jit` and `vmap`.

    An episode begun with the key ``fold_in(key(seed), i)`` has the draws of `simulate`'s seed i. It never
    terminates: it is truncated after ``periods``, and then starts anew. `docs/learning.md` lays out the
    observation and the action.

    Args:
        scenario: the cell. Whichever of its policy and its scheduler the agent does not replace stays in charge.
        action: "power", "weights" or "both".
        periods: the length of an episode.
        reward: a function of a step's ``info``. The default is the growth of the least-served user's data, in Mbit,
            so that an episode's return is its minimum rate times its length.
    """

    name = "jaxsched"

    @numpy_promotion
    def __init__(
        self,
        scenario: Scenario,
        action: str = "power",
        periods: int = 10_000,
        reward: Callable[[dict[str, Array]], Array] | None = None,
    ) -> None:
        self._spec = make_plan(scenario, 1, 1).spec
        one_of("action", action, _ACTIONS)
        check_duration(scenario, periods := whole("periods", periods, 1, 2**31 - 1))
        self.default_params = Params(as_arrays(scenario), periods)
        self._sets_power, self._sets_weights, self._reward = action != "weights", action != "power", reward
        self.num_actions = self._sets_power + self._sets_weights * scenario.channel.data_users

    def action_space(self, params: Params | None = None) -> Any:
        return _box(0.0, 1.0, self.num_actions)

    def observation_space(self, params: Params | None = None) -> Any:
        (size,) = jax.eval_shape(self.reset, jax.random.key(0), params)[0].shape
        return _box(0.0, float(jnp.finfo(float_type()).max), size)

    @functools.partial(jax.jit, static_argnums=0)
    @numpy_promotion
    def reset(self, key: Array, params: Params | None = None) -> tuple[Array, EnvState]:
        """The first observation and state of an episode."""
        scenario = self._scenario(params)
        state = self._begin(scenario, key)
        return varying_alike((self._observe(scenario, state), state))

    @functools.partial(jax.jit, static_argnums=0)
    @numpy_promotion
    def step(
        self, key: Array, state: EnvState, action: Any, params: Params | None = None
    ) -> tuple[Array, EnvState, Array, Array, Array, dict[str, Array]]:
        """``(observation, state, reward, terminated, truncated, info)``. ``key`` only seeds the next episode."""
        scenario, action = self._scenario(params), jnp.ravel(jnp.asarray(action, float_type()))
        if action.shape != (self.num_actions,):
            raise ValueError(f"action has {action.size} numbers: give {self.num_actions}, as action_space says.")
        power_w = action[:1] * scenario.power.drawn_w(1.0, scenario.power.max_traffic_w) if self._sets_power else None
        chosen = Action(power_w, weights=action[self._sets_power :, None] if self._sets_weights else None)
        inputs = _inputs(scenario, state)
        cell, outcome = step(scenario, state.cell, inputs, self._spec, chosen)

        info = {name: x[..., 0] for name, x in signals(PeriodView(scenario, state.cell, inputs, outcome, cell)).items()}
        sent_bits = state.sent_bits + info["rate_bps"] * scenario.period_s
        reward = self._reward(info) if self._reward else sent_bits.min() / 1e6
        reward += 0 * action.sum()  # an action that is NaN must show
        state = state._replace(time=state.time + 1, cell=cell, sent_bits=sent_bits - sent_bits.min())
        state = _when(state.time % BLOCK == 0, functools.partial(self._next_block, scenario), state)

        last, truncated = (
            self._observe(scenario, state),
            state.time >= (params or self.default_params).max_steps_in_episode,
        )
        observation, state = _when(truncated, lambda _: self.reset(key, params), (last, state))
        info |= {
            "terminated": jnp.bool(False),
            "truncated": truncated,
            "final_observation": last,
            "discount": jnp.ones(()),
        }
        return observation, state, reward, info["terminated"], truncated, info

    @functools.partial(jax.jit, static_argnums=0)
    @numpy_promotion
    def own_action(self, state: EnvState, params: Params | None = None) -> Array:
        """The action that the scenario's own policy and scheduler would take: a baseline, or a teacher."""
        scenario = self._scenario(params)
        period = Period(scenario, state.cell, _inputs(scenario, state), self._spec)
        request = scenario.policy.step(state.cell.policy, period.supply)[0]
        if isinstance(request, AfterCalls):
            budget = period.budget(request)
            request = budget.up * _ROUNDING * scenario.power.drawn_w(1.0, budget.traffic_w)
        parts = [jnp.clip(jnp.ravel(request / period.supply.full_w), 0, 1)] * self._sets_power
        return jnp.concatenate(parts + [_relative(period.supply.weights)[:, 0]] * self._sets_weights)

    def _scenario(self, params: Params | None) -> Scenario:
        return as_arrays(jax.tree.map(jnp.asarray, (params or self.default_params).scenario))

    def _begin(self, scenario: Scenario, key: Array) -> EnvState:
        words = read_key(key)
        first = {name: source.init() for name, source in sources(_batch(scenario, words)).items()}
        blank = EnvState(
            time=jnp.int32(0),
            key=words,
            cell=first_state(scenario, self._spec, 1),
            drawn={},
            processes=first,
            sent_bits=jnp.zeros(scenario.channel.data_users),
        )
        return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), self._next_block(scenario, blank))  # no weak types

    def _next_block(self, scenario: Scenario, state: EnvState) -> EnvState:
        drawn, processes = {}, {}
        with backend.using(backend.current()._replace(narrowest_product=0)):  # there is only one lane
            for name, source in sources(_batch(scenario, state.key)).items():
                drawn[name], processes[name] = source.step(source.prepare(), state.processes[name], state.time // BLOCK)
        return state._replace(drawn=drawn, processes=processes)

    def _observe(self, scenario: Scenario, state: EnvState) -> Array:
        supply = Period(scenario, state.cell, _inputs(scenario, state), self._spec).supply
        queues = (
            []
            if supply.queue_bits is None
            else [jnp.log1p(supply.queue_bits / (scenario.radio.bandwidth_hz * scenario.period_s))]
        )
        day = supply.time_s / getattr(scenario.harvest, "day_s", DAY_S) % 1
        powers = (
            jnp.minimum(supply.available_w / supply.full_w, 1),
            supply.links.calls_w / supply.radiated_per_w / supply.full_w,
        )
        rates = supply.links.band(scenario.power.max_traffic_w).rate_alone()
        return jnp.concatenate(
            [jnp.ravel(x) for x in (supply.fill, *powers, day, rates, _relative(supply.weights), *queues)]
        )


def _batch(scenario: Scenario, key: Array) -> Batch:
    return Batch(scenario, key[:, None, None])


def _relative(weights: Array) -> Array:
    return weights / (largest(weights) + 1e-30)


def _inputs(scenario: Scenario, state: EnvState) -> PeriodInputs:
    moment = Moment(state.key[:, None], state.time // BLOCK, state.time % BLOCK, scenario.period_s)
    drawn = {name: values[moment.offset] for name, values in state.drawn.items()}
    return make_inputs(scenario, moment, mean_snr_per_w(_batch(scenario, state.key)), drawn)
