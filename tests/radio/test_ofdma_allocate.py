"""One period's sharing of the subbands, and the best power, against linear programs and plain searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxsched as js
from jaxsched.model.gates import Gates
from jaxsched.model.power import Budget
from jaxsched.model.voice import Voice
from jaxsched.radio.ofdma.selective import mixing

USERS, SUBBANDS, SEEDS = 5, 4, 60


def channels(turns, users=USERS, seed=0):
    rng = np.random.default_rng(seed)
    amplitudes = np.einsum(
        "sm,umn->usn", mixing(turns, SUBBANDS, SUBBANDS), rng.normal(size=(users, SUBBANDS, SEEDS, 2)) @ [1, 1j]
    )
    return jnp.asarray(abs(amplitudes) ** 2 / 2 * 10 ** rng.uniform(-0.5, 2, (users, 1, SEEDS)))


def links_for(radio, snr_per_w, voice_snr_per_w):
    one = jnp.ones(SEEDS)
    calls = radio.admit(
        Voice(codec_bps=1e5), Budget(one, one, one), voice_snr_per_w, 0, Gates(), talking=1.0, first=True
    )
    return radio.links(snr_per_w, calls, 0)


def best_value(weights, rates, user_cap=1e9, sum_cap=1e9):
    by_user = np.kron(np.eye(USERS), np.ones(SUBBANDS)) * rates.ravel() / SUBBANDS
    rows = np.r_[np.tile(np.eye(SUBBANDS), USERS), by_user, by_user.sum(0)[None]]
    return -linprog(-weights @ by_user, rows, np.r_[np.ones(SUBBANDS), np.full(USERS, user_cap), sum_cap]).fun


@pytest.mark.parametrize(
    ("turns", "caps", "least_mean"),
    [(1, {}, 0.9999), (1, {"sum_cap": 1.2}, 0.9999), (0, {"user_cap": 0.5}, 0.999), (0.083, {"user_cap": 0.5}, 0.97)],
)
def test_the_allocation_is_feasible_and_near_the_linear_programs(turns, caps, least_mean):
    snr, weights = channels(turns), np.random.default_rng(1).uniform(-0.1, 1, (USERS, SEEDS))
    band = links_for(js.Ofdma(), snr, snr[:0]).band(1.0)
    grant = jax.jit(lambda weights: band.share(weights, **caps))(weights)
    rates = 0.72 * np.minimum(0.9 * np.log2(1 + np.asarray(snr, float) / 10**0.1), 5.5547)
    ratios = (weights * np.array(grant.rate)).sum(0) / [
        best_value(weights[:, i], rates[..., i], **caps) for i in range(SEEDS)
    ]
    print("of the optimum:", ratios.mean(), ratios.min())
    assert ratios.mean() >= least_mean and ratios.max() < 1 + 1e-5 and grant.converged.all()
    assert grant.codes.sum(0).max() < 1 + 1e-5 and grant.rate.max() < caps.get("user_cap", 9) + 1e-5
    assert grant.rate.sum(0).max() < caps.get("sum_cap", 9) + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["RateCurve", "64QAM"])
@pytest.mark.parametrize("calls", [0, 2])
def test_the_bounds_powers_hold_the_best_one_and_the_policys_is_near_it(rates, calls):
    weights = jnp.asarray(np.random.default_rng(1).uniform(0.2, 1, (USERS, SEEDS)))
    links = links_for(js.Ofdma(25, rates=rates), 10 * channels(0.083), channels(0.083, calls, seed=2))

    @jax.jit
    def profits(price, powers_w):
        def one(data_w):
            grant = links.band(data_w).share(weights)
            return np.log(2) * (weights * grant.rate).sum(0) - price * links.radiated_w(data_w, grant)

        return jax.lax.map(one, powers_w).max(0).mean()

    for price in (0.3, 3.0, 20.0):
        best_w, floor = links.best_data_w(weights, price), profits(price, jnp.zeros((1, SEEDS)))
        searched = profits(price, np.r_[0, np.geomspace(1e-5, 1, 1500)][:, None] * links.most_w)
        bound, policy = (
            1 - (searched - profits(price, x)) / (searched - 2 * floor)
            for x in (links.rivals_w(weights, best_w), best_w[None])
        )
        print(price, bound, policy)  # as shares of what data adds and the calls cost
        assert bound > 0.99 and policy > 0.9
