import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsched.base import backend
from jaxsched.base.fusion import as_one_kernel
from jaxsched.runner.compiled import traced_for


@pytest.mark.core
def test_a_kernel_survives_a_caller_that_drops_its_first_result():
    def second(x, unused):
        def block(both, u):
            return (both[0] + u, both[1] + jnp.where(True, x, u)), None

        return as_one_kernel(lambda: jax.lax.scan(block, (x, x), unused)[0], outermost=True)[1]

    assert (traced_for(backend.layout_for("cpu"), second)(jnp.ones(16), jnp.ones((5, 16))) == 6).all()


@pytest.mark.core
def test_an_outermost_kernel_survives_constant_inputs():
    def run(x):
        table, turns = jnp.arange(16.0), jnp.asarray(np.int32(3))
        ones = jnp.asarray(np.ones(16, "f4"))
        return as_one_kernel(lambda: jax.lax.fori_loop(0, turns, lambda _, y: y + ones * table, x), outermost=True)

    assert traced_for(backend.layout_for("cpu"), run)(jnp.zeros(16)).tolist() == [3 * k for k in range(16)]


@pytest.mark.parametrize("fits", [True, False])
def test_kernels_are_never_nested_and_the_inner_serves_if_the_outer_cannot(fits):
    def run(x):
        def block(_, y):
            y = y if fits else jnp.sort(y)
            return as_one_kernel(lambda: jax.lax.fori_loop(0, 2, lambda _, z: z + x, y))

        return as_one_kernel(lambda: jax.lax.fori_loop(0, 3, lambda i, y: block(i, y), x), outermost=True)

    program = traced_for(backend.layout_for("cpu"), run)
    assert program.lower(jnp.ones(16)).as_text().count('small_call = "true"') == 1
    assert (program(jnp.ones(16)) == 7).all()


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
