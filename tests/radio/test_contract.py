"""A second radio, with subbands and another formula for its rates, needs no change outside itself."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched as js
from jaxsched.model.draws import Blockwise
from jaxsched.model.voice import Calls
from jaxsched.radio.base import Band, Radio

TILT = np.array([[0.5], [1.5]])


@dataclasses.dataclass(frozen=True)
class Halves(Band):
    """A user's rate on each half of the band is the square root of its SNR there."""

    by_half: jax.Array

    def rate_alone(self):
        return jnp.sqrt(self.by_half).mean(1)

    def capacity(self, codes, power):
        return codes * jnp.sqrt(self.by_half).max(1)

    def share(self, weights, smoothing=None, **options):
        rates = jnp.sqrt(self.by_half)
        worth = weights[:, None] * rates
        wins = (worth == worth.max(0)) & (worth > 0)
        return js.Allocation(wins.mean(1), wins.mean(1), (wins * rates).mean(1), jnp.ones(weights.shape[1], bool))


@dataclasses.dataclass(frozen=True)
class HalfLinks:
    snr_per_w: jax.Array
    most_w: jax.Array
    calls_w: jax.Array
    traffic_per_w: float = 1.0

    def band(self, data_w):
        return Halves((self.snr_per_w * data_w).mean(1), self.snr_per_w * data_w)

    def snr(self, data_w):
        return self.band(data_w).snr

    def slope(self, data_w):
        return np.log(2) * self.band(1.0).rate_alone() / (2 * jnp.sqrt(data_w + 1e-9))

    def best_data_w(self, weights, price):
        return jnp.minimum(((weights * self.slope(1.0)).max(0) / (price + 1e-9)) ** 2, self.most_w)

    def rivals_w(self, weights, best_w):
        return best_w[None]

    def radiated_w(self, data_w, grant):
        return data_w


@dataclasses.dataclass(frozen=True)
class Tilted(Blockwise):
    """The first user is better on the second half of the band, and the second on the first."""

    def step(self, fixed, state, draws):
        return jnp.broadcast_to(np.stack([TILT, TILT[::-1]]), (32, 2, 2, 1)), state


class Roots(Radio):
    width_hz: float = js.number(1e6)
    bandwidth_hz = property(lambda self: self.width_hz)
    resources, noise_floor_w, subband_shape = 2.0, 1.0, (2,)

    def over_subbands(self, fading):
        return Tilted()

    def admit(self, voice, budget, snr_per_w, pilot_w, gates, *, talking, first):
        none = 0 * budget.traffic_w
        return Calls(none, none, traffic_w=budget.traffic_w, left_w=budget.traffic_w, data_share=none + 1)

    def links(self, snr_per_w, calls, pilot_w):
        return HalfLinks(snr_per_w, calls.left_w, 0 * calls.left_w)

    def band(self, snr_per_w, calls, pilot_w):
        return self.links(snr_per_w, calls, pilot_w).band(calls.left_w)


CELL = js.Scenario().set(
    {
        "period_s": 1,
        "radio": Roots(),
        "channel": {"data_path_loss_db": [0, 0], "voice_path_loss_db": [], "fading": "NoFading"},
        "power": {"max_traffic_w": 24, "pilot_w": 0, "circuit_w": 0},
        "backhaul.capacity_bps": 1e9,
        "battery": {"capacity_j": 6, "alpha": 1},
        "harvest": js.Bernoulli(1, packet_j=6),
        "scheduler": "MaxRate",
    }
)
RATE_BPS = 1e6 * np.sqrt(1.5 * 6) / 2
"""Each user has its better half of the band, and the cell radiates 6 W."""


def test_the_period_and_its_signals_follow_the_radio():
    run = js.simulate(CELL, 2, 40, record=["gain", "codes"])
    np.testing.assert_allclose(run.rate_bps, RATE_BPS, rtol=1e-5)
    np.testing.assert_allclose([run.trace["gain"], run.trace["codes"]], 1, rtol=1e-5)


@pytest.mark.slow
def test_so_do_the_bound_a_policy_env_and_both_gradients():
    assert js.optimum(CELL, 2, 64).min_rate_bps == pytest.approx(RATE_BPS, rel=0.01)
    priced = js.simulate(CELL.set({"policy": "EnergyPrice", "battery.capacity_j": 300}), 2, 6000, warmup=3000)
    np.testing.assert_allclose(priced.rate_bps, RATE_BPS, rtol=0.01)
    env, key = js.Env(CELL, "weights"), jax.random.key(0)
    info = env.step(key, env.reset(key)[1], jnp.array([1.0, 0.0]))[-1]
    np.testing.assert_allclose(info["rate_bps"], [1e6 * np.sqrt(6 * TILT).mean(), 0], rtol=1e-5)
    for gradient in ("autodiff", "differences"):
        slope = jax.grad(lambda x, by: js.rollout(CELL.set({"battery.alpha": x}), key, 8, gradient=by).sum_rate_bps)
        assert slope(0.25, gradient) == pytest.approx(2 * RATE_BPS, rel=0.01)
