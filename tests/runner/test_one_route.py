"""Every transformation reaches the same batched scan, and so the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import jaxsched as js
from jaxsched.runner import chunks

PERIODS, SEEDS = 70, 5
ALPHAS = jnp.array([0.2, 0.3, 0.6])
KEYS = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(jnp.arange(SEEDS))


def one(alpha, key):
    return js.rollout(small({"battery.alpha": alpha}), key, PERIODS).sum_rate_bps


def many(alpha):
    return js.simulate(small({"battery.alpha": alpha}), SEEDS, PERIODS).sum_rate_bps


@pytest.fixture(scope="module")
def expected():
    """``[alpha, seed]``."""
    return np.array([many(alpha) for alpha in ALPHAS])


@pytest.fixture(scope="module")
def slopes():
    return np.array([jax.jacfwd(many)(alpha) for alpha in ALPHAS])


@pytest.mark.core
@pytest.mark.slow
def test_every_nesting_of_vmap_is_simulate(expected):
    keys_inside = jax.vmap(jax.vmap(one, (None, 0)), (0, None))
    keys_outside = jax.vmap(jax.vmap(one, (0, None)), (None, 0), out_axes=1)
    np.testing.assert_allclose(jax.jit(keys_inside)(ALPHAS, KEYS), expected, rtol=1e-4)
    np.testing.assert_allclose(keys_outside(ALPHAS, KEYS), expected, rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(many)(ALPHAS), expected, rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(one)(ALPHAS, KEYS[:3]), expected.diagonal(), rtol=1e-4)


@pytest.mark.slow
def test_a_staged_batch_that_is_cut_into_padded_chunks_is_put_back_in_order(expected, slopes, monkeypatch):
    monkeypatch.setattr("jaxsched.runner.staged.capacity", lambda *_: 16)
    alphas, weights = jnp.tile(ALPHAS, 3)[:7], jnp.arange(1.0, 6)
    values, found = jax.jit(jax.vmap(jax.value_and_grad(lambda alpha: many(alpha) @ weights)))(alphas)
    np.testing.assert_allclose(values, np.resize(expected @ weights, 7), rtol=1e-4)
    np.testing.assert_allclose(found, np.resize(slopes @ weights, 7), rtol=2e-3)


@pytest.mark.core
@pytest.mark.slow
def test_gradients_pass_through_vmap_from_inside_and_from_outside(slopes):
    np.testing.assert_allclose(jax.vmap(jax.grad(one), (None, 0))(ALPHAS[1], KEYS), slopes[1], rtol=2e-3)
    outside = jax.jit(jax.grad(lambda alpha: jax.vmap(one, (None, 0))(alpha, KEYS).sum()))
    assert outside(ALPHAS[1]) == pytest.approx(slopes[1].sum(), rel=2e-3)


@pytest.mark.slow
def test_a_mapped_rollout_is_one_scan_with_seeds_last(paper):
    text = jax.jit(jax.vmap(lambda key: js.rollout(paper, key, 64).min_rate_bps)).lower(KEYS[:5]).as_text()
    assert "tensor<6x5xf32>" in text and "tensor<5x6x1xf32>" not in text and "callback" not in text


class Table(js.Scheduler):
    """Written for one point, as its indexing shows."""

    pair: list = js.number((1.0, 2.0), ndim=(1,))

    def step(self, state, cell):
        return cell.allocate(jnp.stack([self.pair[0], self.pair[1] + 0 * cell.share_bps.reshape(())])[:, None]), state


@pytest.mark.parametrize(
    ("changes", "path", "values"),
    [
        ({"scheduler": Table()}, "scheduler.pair", [[1, 1], [1, 5], [1, 9], [5, 1]]),
        ({"scheduler": Table()}, "backhaul.capacity_bps", [3e5, 1e6, 2e6, 3e6]),
        ({"channel.fading": js.Jakes()}, "channel.fading.speed_m_s", [1, 3, 9, 30]),
        ({"harvest": js.Markov()}, "harvest.to_dark", [0.01, 0.1, 0.3, 0.9]),
        ({}, "channel.data_path_loss_db", [[100, 120], [120, 100], [110, 110], [90, 95]]),
        ({}, "period_s", [1e-3, 2e-3, 3e-3, 4e-3]),
    ],
)
@pytest.mark.slow
def test_points_share_a_chunk_whatever_varies(changes, path, values):
    scenario = small(changes)
    grid, last = (
        js.sweep(scenario, {path: values}, 16, PERIODS),
        js.simulate(scenario.set({path: values[-1]}), 16, PERIODS),
    )
    for name in ("rate_bps", "backhaul_excess_bps", "harvested_j"):
        np.testing.assert_allclose(grid.metrics[name][-1], last.metrics[name], rtol=1e-4, atol=1e-9)
    assert any((values[0] != values[-1]).any() for values in grid.metrics.values())


@pytest.mark.parametrize(("points", "seeds"), [(1, 1), (1, 2048), (100, 16), (100, 64), (1000, 3), (2048, 1), (3, 700)])
def test_chunks_are_full_even_where_seeds_are_few(points, seeds):
    stack, width = chunks.Chunking.of(points, seeds, most=512, parallel=2)
    padded = -(-points // stack) * stack * -(-seeds // width) * width
    assert min(points * seeds, 300) <= stack * width <= 512 and padded <= 1.05 * points * seeds


def test_a_key_is_a_seed():
    by_number, by_key = (js.simulate(small(), SEEDS, PERIODS, seed=seed) for seed in (7, jax.random.key(7)))
    assert by_key.settings == by_number.settings and (by_key.rate_bps == by_number.rate_bps).all()
    key = jax.random.split(jax.random.key(1))[1]
    alone = js.rollout(small(), jax.random.fold_in(key, 3), PERIODS).rate_bps
    np.testing.assert_allclose(js.simulate(small(), SEEDS, PERIODS, seed=key).rate_bps[3], alone, rtol=1e-4)
    mapped = jax.vmap(lambda key: js.simulate(small(), SEEDS, PERIODS, seed=key).rate_bps)(key[None])
    np.testing.assert_allclose(mapped[0, 3], alone, rtol=1e-4)


def test_the_differences_of_a_few_numbers_run_the_program_of_simulate():
    assert chunks.Chunking.of(6, 32, most=512, parallel=2) == chunks.Chunking.of(1, 32, most=512, parallel=2)
    assert chunks.Chunking.of(6, 32, most=2**17).stack == 6  # an accelerator needs all the lanes that it can get
