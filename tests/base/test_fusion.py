import jax
import jax.numpy as jnp
import pytest

from jaxsched.base import backend
from jaxsched.base.fusion import as_one_kernel
from jaxsched.runner.compiled import traced_for


@pytest.mark.core
@pytest.mark.parametrize("derivative", [False, True])
def test_a_kernel_survives_inputs_that_it_does_not_need(derivative):
    def total(x, unused, turns):
        def block(_, y):
            return as_one_kernel(lambda: jax.lax.scan(lambda c, u: (c + jnp.where(True, x, u), None), y, unused)[0])

        return jax.lax.fori_loop(0, turns, block, 0 * x)

    def slope(x, unused, turns):
        return jax.jvp(lambda *xs: total(*xs, turns), (x, unused), (x, unused))[1]

    program = traced_for(backend.layout_for("cpu"), slope if derivative else total)
    arguments = jnp.ones(16), jnp.ones((5, 16)), 3
    assert 'small_call = "true"' in program.lower(*arguments).as_text() and (program(*arguments) == 15).all()
