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


class Fixed(js.Scheduler):
    def step(self, state, cell):
        return cell.allocate(jnp.array([0.9, 0.1])), state


@pytest.mark.slow
def test_with_queues_a_warm_up_and_held_weights_it_is_still_the_simulator():
    nights = {"power.day_s": 0.1, "power.off_from_s": 0.02, "power.off_until_s": 0.04}
    calls = {"channel.voice_path_loss_db": [112, 116], "voice.load_erlangs": 2, "voice.call_s": 0.05}
    cell = small({"scheduler": Fixed(), "traffic": js.Files([10, 50], 1e4), "battery.alpha": 0.5} | nights | calls)
    env = js.Env(cell, "weights", PERIODS, "priced", prices=("1 Mbps", 4e5), hold=25, warmup=50)
    expected = js.simulate(cell, 3, 50 + PERIODS, warmup=50, record="talking")
    reward, _, truncated, info = jax.vmap(lambda key: episode(env, key, lambda _: jnp.array([0.9, 0.1]), 6))(KEYS)
    np.testing.assert_allclose(info["rate_bps"].mean(1), expected.rate_bps, rtol=1e-3)
    on = ~np.isin(np.arange(50, 50 + PERIODS) % 50, range(10, 20))
    down_s = expected.downtime * on.sum() * 2e-3
    lost_s = expected.voice_outage * (expected.trace["talking"][:, 50:][:, on]).sum((1, 2)) * 2e-3
    np.testing.assert_allclose([info["down_s"].sum(1), info["lost_call_s"].sum(1)], [down_s, lost_s], rtol=1e-4)
    np.testing.assert_allclose(reward.sum(1), expected.min_rate_bps * 0.3e-6 - down_s - 0.2 * lost_s, rtol=1e-3)
    assert down_s.all() and lost_s.all() and truncated[0].tolist() == [False] * 5 + [True]
    np.testing.assert_allclose(info["final_observation"][0, 0, 3], 0.5, atol=1e-3)  # noon of the off hours' day


@pytest.mark.parametrize("scheduler", [pytest.param(js.MaxMin(solver="paper"), marks=pytest.mark.slow), js.MaxRate()])
def test_a_weight_of_0_gets_nothing(scheduler):
    alike = {"channel.data_path_loss_db": [115, 115], "channel.fading": "NoFading", "scheduler": scheduler}
    env = js.Env(small(alike), "weights")
    rate_bps = env.step(KEYS[0], env.reset(KEYS[0])[1], jnp.array([1.0, 0.0]))[-1]["rate_bps"]
    assert rate_bps[0] > 0 == rate_bps[1]


@pytest.mark.slow
def test_the_priced_reward_prefers_a_cell_that_stays_up(rayleigh):
    env = js.Env(rayleigh.set({"harvest.probability": 0.5, "scheduler.adaptive": True}), periods=4000, reward="priced")

    def in_bursts(state):
        return jnp.where(state.cell.charge.value > 205e-6, 1.0, 0.0)

    bursts, steady = (episode(env, KEYS[0], act, 4000) for act in (in_bursts, lambda x: x.cell.charge.value / 5e-4))
    assert bursts[-1]["least_served_mbit"].sum() > steady[-1]["least_served_mbit"].sum()
    assert bursts[0].sum() < 0 < steady[0].sum()


@pytest.mark.slow
def test_gymnasium_and_gymnaxs_vector_wrapper_take_it():
    from gymnasium.utils.env_checker import check_env
    from gymnax.wrappers import GymnaxToVectorGymWrapper

    env = js.Env(small(), "both", periods=6, hold=3)
    check_env(gym := env.to_gymnasium(), skip_render_check=True)
    gym.reset(seed=0)
    assert [gym.step(-np.ones(3))[1:4] for _ in range(2)] == [(0, False, False), (0, False, True)]
    many = GymnaxToVectorGymWrapper(env, num_envs=3)
    assert many.observation_space.contains(np.asarray(many.reset(seed=0)[0]))
    assert [many.step(np.ones((3, 3)))[3].tolist() for _ in range(3)] == [[False] * 3, [True] * 3, [False] * 3]


class OwnShares(js.Scheduler):
    def step(self, state, cell):
        return js.Allocation(*[0 * cell.snr] * 3, jnp.ones(1, bool)), state


def test_bad_options_are_refused():
    for options, message in [
        ({"hold": 3}, "does not divide"),
        ({"reward": "price"}, "Did you mean 'priced'"),
        ({"prices": (1, 1)}, "give reward='priced'"),
        ({"reward": "priced", "prices": [1]}, "not a pair"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.Env(small(), **options)
    env = js.Env(small({"scheduler": OwnShares()}), "weights")
    with pytest.raises(ValueError, match="OwnShares builds its own allocation"):
        jax.eval_shape(lambda key: env.step(key, env.reset(key)[1], jnp.ones(2)), KEYS[0])


def test_bad_actions_are_refused():
    with pytest.raises(ValueError, match="Did you mean 'weights'"):
        js.Env(small(), "weight")
    env = js.Env(small())
    with pytest.raises(ValueError, match="action has 2 numbers: give 1"):
        env.step(KEYS[0], env.reset(KEYS[0])[1], jnp.ones(2))
