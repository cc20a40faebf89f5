"""`Env` is the simulator's own period, and speaks gymnax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import jaxsched as js

PERIODS = 150
KEYS = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(jnp.arange(3))


def episode(env, key, act, steps=PERIODS):
    def step(state, _):
        _, state, *outcome = env.step(key, state, act(state))
        return state, outcome

    return jax.lax.scan(step, env.reset(key)[1], length=steps)[1]


@pytest.mark.parametrize(
    ("action", "changes"),
    [("power", {"channel.fading": js.Jakes(), "harvest": js.Markov(0.2, 0.2)}), ("both", {"policy": js.EnergyPrice()})],
)
@pytest.mark.slow
def test_replaying_the_built_in_parts_gives_simulates_numbers(action, changes):
    cell = small({"channel.voice_path_loss_db": [104], "battery.capacity_j": 1e-4, **changes})
    env, expected = js.Env(cell, action, PERIODS), js.simulate(cell, 3, PERIODS)
    reward, terminated, truncated, info = jax.jit(jax.vmap(lambda key: episode(env, key, env.own_action)))(KEYS)
    np.testing.assert_allclose(info["rate_bps"].mean(1), expected.rate_bps, rtol=1e-3)
    np.testing.assert_allclose(1 - info["up"].mean(1), expected.downtime, atol=1e-6)
    np.testing.assert_allclose(reward.sum(1) * 1e6 / (PERIODS * cell.period_s), expected.min_rate_bps, rtol=1e-3)
    assert not terminated.any() and truncated.sum(1).tolist() == [1] * 3 and truncated[:, -1].all()


@pytest.mark.slow
def test_gymnax_and_its_wrappers_take_it():
    gymnax = pytest.importorskip("gymnax")
    from gymnax.wrappers import FlattenObservationWrapper, GymnaxToGymWrapper, LogWrapper

    plain = js.Env(small(), "weights", periods=20, reward=lambda info: info["rate_bps"][0])
    env = LogWrapper(FlattenObservationWrapper(plain))
    space = env.observation_space(env.default_params)
    assert isinstance(space, gymnax.environments.spaces.Box) and space.contains(env.reset(KEYS[0])[0])
    reward, _, truncated, info = jax.vmap(lambda key: episode(env, key, lambda _: jnp.array([0.0, 1.0]), 45))(KEYS)
    assert not reward.any() and info["rate_bps"][..., 1].any() and np.flatnonzero(truncated[0]).tolist() == [19, 39]
    assert (info["returned_episode_lengths"][:, -1] == 20).all()

    gym = GymnaxToGymWrapper(plain, plain.default_params.replace(max_steps_in_episode=2))
    gym.reset(seed=0)
    assert [bool(gym.step(gym.action_space.sample())[3]) for _ in range(2)] == [False, True]


def test_bad_actions_are_refused():
    with pytest.raises(ValueError, match="Did you mean 'weights'"):
        js.Env(small(), "weight")
    env = js.Env(small())
    with pytest.raises(ValueError, match="action has 2 numbers: give 1"):
        env.step(KEYS[0], env.reset(KEYS[0])[1], jnp.ones(2))
