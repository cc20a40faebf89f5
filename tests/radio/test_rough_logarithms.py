"""The TPU's layout keeps the allocation's accuracy where the hardware's logarithms are rough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_allocate import problems

from jaxsched.base import backend, logarithm
from jaxsched.radio.wcdma import allocate
from jaxsched.runner.compiled import traced_for

TPU = backend.layout_for("tpu")


def test_the_spelt_out_logarithms_are_right_to_three_roundings():
    x = np.r_[np.geomspace(1e-30, 1e30, 20_001), np.linspace(0.4, 2.5, 20_000)].astype("f4")
    for ours, true, start in ((logarithm.log, np.log, 0), (logarithm.log1p, np.log1p, 1)):
        np.testing.assert_allclose(traced_for(TPU, ours)(x), true(x.astype(float)), rtol=3 * 2.0**-23)
        slope = traced_for(TPU, jax.vmap(jax.grad(ours)))(x)
        np.testing.assert_allclose(slope, 1 / (start + x), rtol=1e-6)


@pytest.mark.parametrize("caps", [{}, {"user_cap": 0.2}])
@pytest.mark.slow
def test_allocations_survive_an_error_of_4030_units_in_the_last_place(caps, monkeypatch):
    weights, snr = (x.T.astype("f4") for x in problems(300, 6, 2))

    def worth(layout):
        return (weights * traced_for(layout, lambda w, a: allocate.solve(w, a, **caps).rate)(weights, snr)).sum(0)

    best = worth(backend.layout_for("cpu"))
    for name in ("log", "log1p"):
        true = getattr(jnp, name)
        monkeypatch.setattr(jnp, name, lambda x, true=true: true(x) * (1 + 4030 * 2.0**-23 * jnp.sin(1e4 * x)))
    np.testing.assert_allclose(worth(TPU), best, rtol=5e-5)
    assert np.abs(worth(TPU._replace(own_logarithm=False)) / best - 1).max() > 1e-4
