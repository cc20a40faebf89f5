"""A CPU cuts a wide chunk into tiles, which must change no seed's numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import jaxsched as js


class Clocked(js.Scheduler):
    def init(self, users, seeds):
        return {"turn": jnp.zeros((users, seeds)), "sent": jnp.zeros((users, seeds))}

    def step(self, state, cell):
        grant = cell.allocate(1 + state["turn"] % 2 + 1 / (1 + state["sent"]))
        return grant, {"turn": state["turn"] + jnp.array([[1], [2]]), "sent": state["sent"] + grant.rate}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The queue|Data user")
@pytest.mark.parametrize(
    ("changes", "record"),
    [
        ({"channel.fading": "Jakes", "harvest": "Markov", "scheduler": Clocked()}, []),
        ({"traffic": js.Files(20, 4e3), "channel.shadowing_db": 3}, ["rate_bps"]),
    ],
)
def test_the_last_seeds_of_a_wide_run_are_those_of_their_own_keys(changes, record):
    cell, seeds = small(changes), 1024
    wide = js.simulate(cell, seeds, 70, warmup=10, record=record, stride=3)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(seeds - 16, seeds))
    narrow = jax.vmap(lambda key: js.rollout(cell, key, 70, warmup=10, record=record, stride=3))(keys)
    for group in ("metrics", "trace", "histograms"):
        for name, values in getattr(narrow, group).items():
            size = np.abs(values).max(initial=0)
            np.testing.assert_allclose(getattr(wide, group)[name][-16:], values, atol=1e-4 * size + 1e-9, err_msg=name)
