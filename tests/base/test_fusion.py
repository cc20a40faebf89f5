import jax
import jax.numpy as jnp
import pytest

from jaxsched.base import backend
from jaxsched.base.fusion import as_one_kernel
from jaxsched.runner.compiled import traced_for


@pytest.mark.core
def test_a_kernel_survives_a_caller_that_drops_its_first_result():
    def second(x, unused):
        def block(both, u):
            return (both[0] + u, both[1] + jnp.where(True, x, u)), None

        return as_one_kernel(lambda: jax.lax.scan(block, (x, x), unused)[0], first_is_used=False)[1]

    assert (traced_for(backend.layout_for("cpu"), second)(jnp.ones(16), jnp.ones((5, 16))) == 6).all()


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
