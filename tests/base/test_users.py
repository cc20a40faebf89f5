"""Folds over users agree with NumPy in every layout: unrolled, in groups and as reductions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched.base import backend, users


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
@pytest.mark.parametrize("count", [1, 5, pytest.param(13, marks=pytest.mark.slow), 27])
def test_folds_and_their_derivatives_match_numpy_with_ties(platform, count):
    rng = np.random.default_rng(count)
    score, values = rng.integers(0, 9, (count, 20)).astype("f"), rng.random((count, 20), "f")

    def folds(values):
        with backend.using(backend.layout_for(platform)):
            return users.total(values), users.largest(values), users.best(score, values), users.ahead(score, values)

    def plain(values):
        order = jnp.argsort(score, axis=0, stable=True)
        queued = jnp.take_along_axis(values, order, 0)
        ahead = jnp.take_along_axis(queued.cumsum(0) - queued, jnp.argsort(order, axis=0), 0)
        return values.sum(0), values.max(0), values[score.argmax(0), np.arange(20)], ahead

    def with_slopes(function):
        found, back = jax.vjp(function, values)
        return found, back(found), jax.vmap(function)(jnp.stack([values, 2 * values]))

    ours, expected = (jax.tree.leaves(jax.jit(lambda f=f: with_slopes(f))()) for f in (folds, plain))
    for mine, theirs in zip(ours, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-5, atol=1e-4)
