"""Rejax's stock PPO learns an energy policy through `Env`, and is compared with the best fixed α.

It needs ``pip install rejax``.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import rejax

import jaxsched as js
from jaxsched import plots
from studies.common import Study
from studies.policies import CELL, SUN, best_fraction

CLOUDY = CELL.set({SUN: 0.5})
DOWN_PRICE_BPS, CALL_PRICE_BPS = 4e5, 2e5
CALLS_NEED = 2
"""Its place in the observation."""
IDLE_SHARE = CELL.power.idle_w / CELL.power.full_w
SEEDS = 32


class ForRejax(js.Env):
    """Rejax expects one flag for the end of an episode.

    The action is the power beyond what the calls need. If it were the whole draw, the noise with which PPO explores
    would often switch the cell off, and it would learn to spend all that it has.
    """

    def reset(self, key: Any, params: Any = None) -> Any:  # type: ignore[override]
        observation, state = super().reset(key, params)
        return observation, (observation, state)

    def step(self, key: Any, state: Any, action: Any, params: Any = None) -> Any:  # type: ignore[override]
        least = 1.001 * (IDLE_SHARE + state[0][CALLS_NEED])
        observation, after, reward, _, truncated, info = super().step(
            key, state[1], least + (1 - least) * action, params
        )
        return observation, (observation, after), reward, truncated, info


def reward(info: dict[str, Any]) -> Any:
    """In units of 100 kbit/s. The scheduler keeps the rates equal, and λ says what each user's rate is worth."""
    lost_share = info["lost_call_s"] / CLOUDY.channel.voice_users
    costs_bps = (DOWN_PRICE_BPS * info["down_s"] + CALL_PRICE_BPS * lost_share) / CLOUDY.period_s
    return (info["rate_bps"] @ info["lambda"] / info["lambda"].sum() - costs_bps) / 1e5


def judge(act: Callable[[Any], Any], periods: int) -> dict[str, Any]:
    """The metrics of `simulate`'s first seeds, over the second half of a run in which ``act`` sets the power."""
    env = ForRejax(CLOUDY, "power", periods + 1)

    def episode(seed: Any) -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.key(0), seed)

        def step(carry: Any, _: None) -> Any:
            *carry, _, _, info = env.step(key, carry[1], act(carry[0]))
            return tuple(carry), (info["rate_bps"], info["up"], info["voice_served"])

        rate, up, served = (x[periods // 2 :].mean(0) for x in jax.lax.scan(step, env.reset(key), length=periods)[1])
        return {"min_rate_bps": rate.min(), "downtime": 1 - up, "voice_outage": 1 - served / CLOUDY.channel.voice_users}

    return jax.vmap(episode)(np.arange(SEEDS))


def mean_action(agent: Any, state: Any, observation: Any) -> Any:
    """The trained policy without the noise with which it explores."""
    seen = agent.normalize_obs(state.obs_rms_state, observation)[None]
    return agent.actor.apply(state.actor_ts.params, seen, method="_action_dist").mean()[0].clip(0, 1)


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    steps, periods = study.pick(2**19, 2**16), study.pick(12_000, 3000)
    env = ForRejax(CLOUDY, "power", 4096, reward, warmup=study.pick(1000, 32))
    agent = rejax.PPO.create(
        env=env,
        total_timesteps=steps,
        eval_freq=steps // 4,
        num_envs=64,
        ent_coef=0.0,
        normalize_observations=True,
        normalize_rewards=True,
    )
    agent = agent.replace(
        eval_callback=lambda its, state, _: judge(functools.partial(mean_action, its, state), periods)
    )
    start = time.perf_counter()
    curve = jax.device_get(jax.jit(agent.train)(jax.random.key(1))[1])
    print(f"{steps:,} steps and their evaluation took {time.perf_counter() - start:.0f} s")

    fraction = best_fraction(CLOUDY, np.geomspace(0.03, 0.1, study.pick(48, 8)), 16, periods)
    rivals = {"the best α": fraction, "EnergyPrice": CLOUDY.set({"policy": "EnergyPrice"})}
    found = {name: js.simulate(cell, SEEDS, periods, warmup=periods // 2).metrics for name, cell in rivals.items()}
    found["PPO"] = {name: x[-1] for name, x in curve.items()}
    study.found = found | {"untrained": {name: x[0] for name, x in curve.items()}}
    units = {"min_rate_bps": "bit/s", "downtime": "%", "voice_outage": "%"}
    for name, metrics in found.items():
        print(f"{name}:", ", ".join(f"{x} {js.estimate(metrics[x]).show(unit)}" for x, unit in units.items()))

    with study.figure("ppo", 1, 3, one_legend=True) as axes:
        trained = np.linspace(0, steps / 1e6, len(curve["downtime"]))
        labels = ("minimum rate (kbit/s)", 1e-3), ("downtime (%)", 100), ("voice outage (%)", 100)
        for ax, metric, (label, scale) in zip(axes, units, labels, strict=True):
            plots.band(trained, scale * curve[metric].T, ax, label="PPO", markers=True)
            for name in rivals:
                plots.band(trained[[0, -1]], scale * found[name][metric][:, None].repeat(2, 1), ax, label=name)
            ax.set(xlabel="steps of training (millions)", ylabel=label, ylim=(0, None))
    return study.found


if __name__ == "__main__":
    main()
