"""A private name of JAX's that is gone costs only speed, or the one feature that needs it."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import python, small

import jaxsched as js
from jaxsched.base import internals

LOST = {
    "Primitive": {"jit", "vmap", "grad"},
    "register_lowering": {"jit"},
    "lower_fun": {"jit"},
    "fancy_primitive_batchers": {"vmap"},
    "primitive_jvps": {"grad"},
    "primitive_transposes": {"grad"},
    "Zero": {"grad"},
    "instantiate_zeros": {"grad"},
    "is_undefined_primal": {"grad"},
}
"""By name, the transformations that go with it. Every other name costs none of them."""
SECOND_HOMES = {
    "jax._src.core.auto_insert_reshard": ["jax._src.core.standard_insert_pvary"],
}
"""Where else a name is looked for."""


@pytest.mark.core
def test_this_jax_has_every_name():
    assert not internals.has_lost(*internals.Loss), internals.notice()


@pytest.mark.slow
@pytest.mark.parametrize("path", internals.LOOKED_UP)
def test_without_one_name_runs_are_right_and_one_notice_says_what_is_lost(path):
    script = Path(__file__).with_name("without_a_name.py")
    process = python(script, path, *SECOND_HOMES.get(path, []), stdout=subprocess.PIPE)
    found = json.loads(process.communicate()[0])

    (notice,) = found["notices"]
    assert path in notice
    assert internals.NEWEST_TESTED_JAX in notice
    expected = js.simulate(small(), 4, 40).rate_bps
    np.testing.assert_allclose(found["simulate"], expected, rtol=1e-4)
    np.testing.assert_allclose(found["sweep"], expected, rtol=1e-4)
    lost = {name for name in ("jit", "vmap", "grad") if not found[name]}
    assert lost == LOST.get(path.rsplit(".", 1)[1], set())
