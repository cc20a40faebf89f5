"""`Env`: the simulator's own period, one step at a time, for reinforcement learning."""

import dataclasses
import functools
import importlib.util
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.checks import one_of, whole
from jaxsched.base.internals import varying_alike
from jaxsched.base.numerics import as_arrays, float_type
from jaxsched.base.ranges import Range
from jaxsched.base.settings import model_settings
from jaxsched.base.users import largest
from jaxsched.design.spaces import box
from jaxsched.engine.batch import Batch
from jaxsched.engine.deciding import Action, Prospect, budget_for, decide_on_sleep, supply_for
from jaxsched.engine.meters.base import Named, PeriodView
from jaxsched.engine.meters.service import Service
from jaxsched.engine.period import arrive, cross_backhaul, step
from jaxsched.engine.rehearsal import first_state
from jaxsched.engine.seeds import read_key
from jaxsched.engine.sources import mean_channels, sources
from jaxsched.engine.stages import Period
from jaxsched.engine.state import MeanChannels, PeriodInputs, State, make_inputs
from jaxsched.engine.traces import signals
from jaxsched.model.activity import Activity
from jaxsched.model.draws import BLOCK
from jaxsched.model.moment import Moment
from jaxsched.model.station import SleepDecision
from jaxsched.policies.base import AfterCalls
from jaxsched.results.cautions import of_sleep
from jaxsched.results.notices import Points
from jaxsched.runner.plan import check_duration, make_plan
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import DAY_S

_ACTIONS = {"power": ["power"], "weights": ["weights"], "both": ["power", "weights"], "sleep": ["sleep"]}
_MOST_PERIODS = 2**31 - 1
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
    """The periods so far, those of the warm-up included."""
    key: Array
    """The episode's own, from which all its draws follow."""
    cell: State
    drawn: dict[str, Array]
    """The present block of draws."""
    processes: dict[str, Any]
    sent_bits: Array
    """How far each user is ahead of the least-served one."""
    drop: MeanChannels | None = None
    """Where the episode has channels of its own, which would be slow to draw again in every step."""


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
        scenario: the cell. Whichever of its policy, its scheduler and its rule of sleep the agent does not
            replace stays in charge.
        action: "power", "weights", "both" or "sleep", or a list of them.
        periods: the length of an episode, after its warm-up.
        reward: by default the growth of the least-served user's data, in Mbit, so that an episode's return is its
            minimum rate times its length. That ignores downtime and calls. "priced" charges ``prices`` for both.
            A function of a step's ``info`` gives any other reward.
        prices: the rates, in bit/s, that it costs to be down, and to lose a call on every line, under "priced". By
            default each is a user's even share of the band at 1 bit/s/Hz.
        hold: for how many periods each action stays in force. They make one step.
        warmup: the periods that the scenario's own policy and scheduler run before each episode.
    """

    name = "jaxsched"

    @model_settings
    def __init__(
        self,
        scenario: Scenario,
        action: str | Sequence[str] = "power",
        periods: int = 10_000,
        reward: Callable[[dict[str, Array]], Array] | str | None = None,
        *,
        prices: Sequence[Any] | None = None,
        hold: int = 1,
        warmup: int = 0,
    ) -> None:
        self._spec = make_plan(scenario, 1, 1).spec
        names = action if isinstance(action, list | tuple) and action else [action]
        decided = {part for name in names for part in _ACTIONS[one_of("action", name, _ACTIONS)]}
        self._sets_power, self._sets_weights, self._sets_sleep = (x in decided for x in ("power", "weights", "sleep"))
        Points([scenario]).announce([of_sleep(scenario, by_timers=not self._sets_sleep)])
        if self._sets_sleep and not scenario.has_sleep:
            raise ValueError("action = 'sleep' has no level to choose: give the scenario a Sleep with its power_w.")
        periods = whole("periods", periods, 1, _MOST_PERIODS)
        self._hold, self._warmup = whole("hold", hold, 1, periods), whole("warmup", warmup, 0, _MOST_PERIODS - periods)
        if periods % self._hold:
            raise ValueError(f"hold = {hold} does not divide periods = {periods:,}: give a whole number of steps.")
        check_duration(scenario, self._warmup + periods)
        self.default_params = Params(as_arrays(scenario), periods // self._hold)
        self._reward = _read_reward(scenario, reward, prices)
        self.num_actions = self._sets_power + self._sets_weights * scenario.channel.data_users + self._sets_sleep

    def action_space(self, params: Params | None = None) -> Any:
        return box(0.0, 1.0, self.num_actions)

    def observation_space(self, params: Params | None = None) -> Any:
        (size,) = jax.eval_shape(self._reset, jax.random.key(0), params)[0].shape
        return box(0.0, float(jnp.finfo(float_type()).max), size)

    def to_gymnasium(self) -> Any:
        """This environment as a `gymnasium.Env`, whose actions are from −1 to 1 in place of 0 to 1."""
        if not importlib.util.find_spec("gymnasium"):
            raise ImportError("to_gymnasium needs Gymnasium: run `pip install gymnasium`.")
        from jaxsched.design.gymnasium_env import GymnasiumEnv

        return GymnasiumEnv(self)

    @functools.partial(jax.jit, static_argnums=0)
    @model_settings
    def reset(self, key: Array, params: Params | None = None) -> tuple[Array, EnvState]:
        """The first observation and state of an episode."""
        scenario = self._scenario(params)
        state = varying_alike(self._begin(scenario, key))
        if self._warmup:
            state = self._run(scenario, state, Action(), self._warmup)[0]
            state = state._replace(sent_bits=0 * state.sent_bits)
        return self._observe(scenario, state), state

    _reset = reset  # gymnax's vector wrapper replaces an instance's `reset` with a mapped one

    @functools.partial(jax.jit, static_argnums=0)
    @model_settings
    def step(
        self, key: Array, state: EnvState, action: Any, params: Params | None = None
    ) -> tuple[Array, EnvState, Array, Array, Array, dict[str, Array]]:
        """``(observation, state, reward, terminated, truncated, info)``. ``key`` only seeds the next episode."""
        scenario, action = self._scenario(params), jnp.ravel(jnp.asarray(action, float_type()))
        if action.shape != (self.num_actions,):
            raise ValueError(f"action has {action.size} numbers: give {self.num_actions}, as action_space says.")
        state, action = varying_alike((state, action))
        power_w = action[:1] * scenario.power.full_w if self._sets_power else None
        chosen = Action(
            power_w,
            weights=action[self._sets_power : len(action) - self._sets_sleep, None] if self._sets_weights else None,
            sleep_level=action[-1:] * scenario.sleep.level_count if self._sets_sleep else None,
        )
        state, info = self._run(scenario, state, chosen, self._hold)
        info["least_served_mbit"] = state.sent_bits.min() / 1e6
        state = state._replace(sent_bits=state.sent_bits - state.sent_bits.min())
        reward = self._reward(info) + 0 * action.sum()  # an action that is NaN must show

        last, steps = self._observe(scenario, state), (state.time - self._warmup) // self._hold
        truncated = steps >= (params or self.default_params).max_steps_in_episode

        def start_anew(ended: tuple[Array, EnvState]) -> tuple[Array, EnvState]:
            # The key must depend on what has ended. Otherwise XLA lifts the warm-up out of `_when`, into every step.
            return self._reset(jnp.where(ended[1].time < 0, ended[1].key, read_key(key)), params)

        observation, state = _when(truncated, start_anew, (last, state))
        info |= {"terminated": jnp.bool(False), "truncated": truncated, "discount": jnp.ones(())}
        return observation, state, reward, info["terminated"], truncated, info | {"final_observation": last}

    def _run(self, scenario: Scenario, state: EnvState, action: Action, periods: int) -> tuple[EnvState, Named]:
        """The state after ``periods`` under one action, with each signal's mean and each cost's sum."""

        def one(state: EnvState, _: None) -> tuple[EnvState, tuple[Named, Named]]:
            inputs = _inputs(scenario, state)
            cell, outcome = step(scenario, state.cell, inputs, self._spec, action)
            view = PeriodView(scenario, state.cell, inputs, outcome, cell)
            found, counts = jax.tree.map(lambda x: x[..., 0], (signals(view), Service().count(view)))
            costs = {"down_s": counts["down"], "lost_call_s": counts["dropped"] + counts["degraded"]}
            sent_bits = state.sent_bits + found["rate_bps"] * scenario.period_s
            state = state._replace(time=state.time + 1, cell=cell, sent_bits=sent_bits)
            state = _when(state.time % BLOCK == 0, functools.partial(self._next_block, scenario), state)
            return state, (found, costs)

        if periods == 1:
            state, (found, costs) = one(state, None)
        else:
            state, (found, costs) = jax.lax.scan(one, state, length=periods)
            found, costs = {name: x.mean(0) for name, x in found.items()}, {name: x.sum() for name, x in costs.items()}
        return state, found | {name: x * scenario.period_s for name, x in costs.items()}

    @functools.partial(jax.jit, static_argnums=0)
    @model_settings
    def own_action(self, state: EnvState, params: Params | None = None) -> Array:
        """The action that the scenario's own parts would take: a baseline, or a teacher."""
        scenario = self._scenario(params)
        period, prospect = self._next_period(scenario, state)
        supply = supply_for(period, prospect)
        request, _ = scenario.policy.step(state.cell.policy, supply)
        if isinstance(request, AfterCalls):
            budget = budget_for(period, prospect, supply, request)
            request = budget.up * _ROUNDING * scenario.power.drawn_w(1.0, budget.traffic_w)
        parts = [jnp.clip(jnp.ravel(request / supply.full_w), 0, 1)] * self._sets_power
        parts += [_relative(supply.weights)[:, 0]] * self._sets_weights
        if self._sets_sleep:
            parts.append(jnp.clip(cast(SleepDecision, prospect.status.sleep).wanted / scenario.sleep.level_count, 0, 1))
        return jnp.concatenate(parts)

    def _next_period(self, scenario: Scenario, state: EnvState) -> tuple[Period, Prospect]:
        """The coming period, up to the point at which its policy is asked."""
        period = Period(scenario, state.cell, _inputs(scenario, state), self._spec)
        return period, decide_on_sleep(period, cross_backhaul(period, arrive(period)))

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
            drop=mean_channels(_batch(scenario, words)) if scenario.channel.has_drops else None,
        )
        return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), self._next_block(scenario, blank))  # no weak types

    def _next_block(self, scenario: Scenario, state: EnvState) -> EnvState:
        drawn, processes = {}, {}
        for name, source in sources(_batch(scenario, state.key)).items():
            drawn[name], processes[name] = source.step(source.prepare(), state.processes[name], state.time // BLOCK)
        return state._replace(drawn=drawn, processes=processes)

    def _observe(self, scenario: Scenario, state: EnvState) -> Array:
        period, prospect = self._next_period(scenario, state)
        supply = supply_for(period, prospect)
        rest = [] if prospect.sleep is None else _of_sleep(prospect.sleep.activity)
        unit_bits = scenario.radio.bandwidth_hz * scenario.period_s
        queues = [] if supply.queue_bits is None else [jnp.log1p(supply.queue_bits / unit_bits)]
        day = supply.time_s / _day_s(scenario) % 1
        powers = (
            jnp.minimum(supply.available_w / supply.full_w, 1),
            supply.links.calls_w / supply.radiated_per_w / supply.full_w,
        )
        rates = supply.links.band(scenario.power.max_traffic_w).rate_alone()
        return jnp.concatenate(
            [jnp.ravel(x) for x in (supply.fill, *powers, day, rates, _relative(supply.weights), *queues, *rest)]
        )


def _of_sleep(cell: Activity) -> list[Array]:
    times = (jnp.log1p(x / cell.moment.period_s) for x in (cell.idle_s, cell.waited_s))
    return [cell.level / len(cell.timers_s), 1.0 * cell.waking, *times, cell.calls]


def _read_reward(scenario: Scenario, reward: Any, prices: Sequence[Any] | None) -> Callable[[Named], Array]:
    if prices is not None and reward != "priced":
        raise ValueError(f"prices = {prices!r} have no effect on this reward: give reward='priced' too.")
    if reward is None or callable(reward):
        return reward or operator.itemgetter("least_served_mbit")
    one_of("reward", reward, ["priced"], "a function or a name")
    usual = [scenario.radio.bandwidth_hz / scenario.channel.data_users] * 2
    prices_bps = Range("bit/s", 0, ndim=(1,)).read("prices", usual if prices is None else prices)
    if len(prices_bps) != 2:
        raise ValueError(f"prices = {prices!r} is not a pair: give one for downtime and one for voice outage.")
    per_down_s, per_call_s = prices_bps[0] / 1e6, prices_bps[1] / 1e6 / max(scenario.channel.voice_users, 1)
    return lambda info: info["least_served_mbit"] - per_down_s * info["down_s"] - per_call_s * info["lost_call_s"]


def _day_s(scenario: Scenario) -> Any:
    """The length of the day of the first part that follows the time of day."""
    follows = [
        (scenario.harvest, jnp.ndim(getattr(scenario.harvest, "probability", 0)) > 0),
        (scenario.power, scenario.power.has_off_hours),
        (scenario.traffic, jnp.size(getattr(scenario.traffic, "profile", 0)) > 1),
        (scenario.battery, jnp.ndim(scenario.battery.alpha) > 0),
        (scenario.voice, scenario.voice.follows_the_day),
    ]
    return getattr(next((part for part, daily in follows if daily), scenario.harvest), "day_s", DAY_S)


def _batch(scenario: Scenario, key: Array) -> Batch:
    return Batch(scenario, key[:, None, None])


def _relative(weights: Array) -> Array:
    return weights / (largest(weights) + 1e-30)


def _inputs(scenario: Scenario, state: EnvState) -> PeriodInputs:
    moment = Moment(state.key[:, None], state.time // BLOCK, state.time % BLOCK, scenario.period_s)
    drawn = {name: values[moment.offset] for name, values in state.drawn.items()}
    return make_inputs(scenario, moment, state.drop or mean_channels(_batch(scenario, state.key)), drawn)
