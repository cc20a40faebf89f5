"""Plug-ins as people write them: with closures, callbacks, integers, flags and networks."""

import dataclasses
import functools
import operator
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import one_link

import jaxsched as js
from jaxsched.plugins.audit import plugin_checks_for

KEY = jax.random.key(0)


def spending(rule, **fields):
    """A link that spends the share ``rule(policy)`` of 10 J in every period, and earns log2(1 + 10 share) Mbit/s."""
    members = {
        "differentiable": True,
        "step": lambda self, state, supply: (rule(self) * supply.available_w, state),
        "__annotations__": dict.fromkeys(fields, object),
    }
    return one_link(1.0).set({"policy": type("Own", (js.Policy,), members)(**fields)})


def fingerprint(scenario):
    return plugin_checks_for(scenario).fingerprint


def share_spent(result):
    return (2 ** (result.min_rate_bps.mean(-1) / 1e6) - 1) / 10


def calling(function):
    return spending(lambda _: jax.pure_callback(function, jax.ShapeDtypeStruct((), jnp.float32), jnp.float32(1)))


@pytest.mark.parametrize("transform", [jax.grad, jax.jit, lambda f: jax.jit(jax.grad(f)), jax.jacfwd])
@pytest.mark.parametrize("cell", [lambda x: spending(lambda _: x), lambda x: calling(lambda one: x * one)])
def test_a_closure_over_a_traced_number_is_told_to_become_a_field(transform, cell):
    with pytest.raises(ValueError, match="policy = Own uses a traced number .* make it a field"):
        transform(lambda x: js.rollout(cell(x), KEY, 8).min_rate_bps)(0.3)


@pytest.mark.slow
def test_an_edited_callback_is_run_and_its_folder_refuses_it(tmp_path):
    helper = {"f": lambda x: 0.9 * x}
    cell = spending(lambda _: jax.pure_callback(helper["f"], jax.ShapeDtypeStruct((), jnp.float32), jnp.float32(1)))
    assert share_spent(js.simulate(cell, 2, 8)) == pytest.approx(0.9, rel=1e-4)
    js.sweep(cell, {"period_s": [1]}, 2, 8, out=tmp_path)
    helper["f"] = lambda x: 0.2 * x
    assert share_spent(js.simulate(cell, 2, 8)) == pytest.approx(0.2, rel=1e-4)
    with pytest.raises(ValueError, match="code has changed"):
        js.sweep(cell, {"period_s": [1]}, 2, 8, out=tmp_path)


class Table:
    def __init__(self, share):
        self.shares = np.array([share])

    def look_up(self, x):
        return self.shares[0] * x


def from_a_global(share):
    names = {"GAINS": {"day": share}, "__name__": "__main__"}
    exec("def helper(): return GAINS['day']\ndef callback(x): return helper() * x", names)
    return calling(names["callback"])


def from_a_module(share):
    settings = types.ModuleType("settings")
    settings.__file__, settings.SHARE = "settings.py", share
    return calling(lambda x: operator.attrgetter("SHARE")(settings) * x)


def with_slope(slope):
    rule = jax.custom_jvp(lambda x: x)
    rule.defjvps(lambda change, _, x: slope * change)
    return spending(lambda self: rule(self.share), share=0.3)


def with_pull_back(slope):
    rule = jax.custom_vjp(lambda x: x)
    rule.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    return spending(lambda self: rule(self.share), share=0.3)


@pytest.mark.core
@pytest.mark.parametrize(
    "cell",
    [
        lambda share: calling(lambda x: share * x),
        lambda share: calling(functools.partial(np.multiply, share)),
        lambda share: calling(Table(share).look_up),
        from_a_global,
        from_a_module,
        with_slope,
        with_pull_back,
    ],
)
def test_a_callback_or_a_custom_derivative_is_known_by_all_that_it_reads(cell):
    assert fingerprint(cell(0.1)) == fingerprint(cell(0.1)) != fingerprint(cell(0.2))


def test_a_callback_that_only_logs_stays_the_same():
    log = []
    cell = spending(lambda _: jax.debug.callback(lambda x: log.append(x), 1.0) or 0.5)
    before, _ = fingerprint(cell), log.append(1)
    assert fingerprint(cell) == before


def test_a_callback_that_counts_or_caches_stays_the_same():
    calls, cache, count = [], {}, [0]

    def remembering(x):
        calls.append(x)
        count[0] += 1
        cache[x] = 0.5 * x
        return cache[x]

    callback = np.vectorize(remembering, otypes="f")
    before, _ = fingerprint(calling(callback)), callback(1.0)
    assert count == [1] and fingerprint(calling(callback)) == before


@pytest.mark.parametrize(
    ("given", "kind"),
    [(3, "i"), ("3", "i"), (np.float64(3), "i"), (1.5, "f"), (50_000, "f"), (np.array([2**20]), "i"), ([2**40], "f")],
)
def test_a_count_is_an_integer_and_a_quantity_cannot_overflow(given, kind):
    assert np.asarray(LOOKUP.set({"policy.pick": given}).policy.pick).dtype.kind == kind


@pytest.mark.slow
def test_keys_half_precision_and_numpy_flags_are_fields_too():
    def share(self):
        return jax.random.uniform(self.key) * self.half[0] if self.flag else 0

    cell = spending(share, key=KEY, half=jnp.full(2, 0.5, jnp.bfloat16), flag=np.True_)
    assert share_spent(js.simulate(cell, 2, 8)) == pytest.approx(float(jax.random.uniform(KEY)) / 2, rel=1e-4)


class Lookup(js.Policy):
    differentiable = True
    order: np.ndarray
    allowed: np.ndarray
    doubled: bool
    pick: int = 0
    scale: float = 1
    repeats: int = dataclasses.field(default=2, metadata={"static": True})

    def init(self, users, seeds):
        return jnp.full(seeds, self.pick)

    def step(self, state, supply):
        shares = jnp.where(~self.allowed, 0, jnp.array([0.05, 0.1, 0.2]))
        share = sum(shares[self.order[self.pick]] for _ in range(self.repeats)) * (2 if self.doubled else 1)
        return self.scale * share * supply.available_w, state / 2


LOOKUP = one_link(1.0).set({"policy": Lookup(np.array([1, 0, 2]), [True, True, False], doubled=True)})


def test_integers_and_flags_keep_their_types_in_sweeps_and_files(tmp_path):
    grid = js.sweep(LOOKUP, {"policy.pick": [0, 1, 2]}, 2, 8, out=tmp_path / "grid")
    np.testing.assert_allclose(share_spent(grid), [0.4, 0.2, 0], atol=1e-5)
    js.save_scenario(LOOKUP, tmp_path / "cell.toml")
    for policy in (js.load(tmp_path / "grid").scenario.policy, js.load_scenario(tmp_path / "cell.toml").policy):
        kinds = [np.asarray(x).dtype.kind for x in (policy.order, policy.allowed, policy.pick, policy.scale)]
        assert policy == LOOKUP.policy and kinds == list("ibif") and policy.doubled is True


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["autodiff", "differences"])
def test_a_gradient_passes_by_integers_and_flags(gradient):
    def rate(scale, pick):
        cell = LOOKUP.set({"policy.scale": scale, "policy.pick": pick})
        return js.rollout(cell, KEY, 8, gradient=gradient).min_rate_bps / 1e6

    found = jax.jit(jax.vmap(jax.grad(rate), (None, 0)))(1.0, jnp.arange(2))
    np.testing.assert_allclose(found, np.array([4 / 5, 2 / 3]) / np.log(2), rtol=0.01)


def test_a_traced_number_that_sets_a_shape_is_told_to_be_static():
    with pytest.raises(TypeError) as raised:
        js.simulate(spending(lambda self: jnp.ones(self.count).mean(), count=3), 2, 8)
    assert "metadata={'static': True}" in str(raised.value.__notes__)


def equinox_network(seed=0):
    import equinox as eqx

    net = eqx.nn.Sequential([eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(seed)), eqx.nn.Lambda(jax.nn.sigmoid)])
    return net, lambda net: net(jnp.ones(2))


def flax_network():
    import flax.linen as nn

    net = nn.Sequential([nn.Dense(4), nn.tanh, nn.Dense(1), nn.sigmoid])
    return net.init(KEY, jnp.ones(2)), lambda weights: net.apply(weights, jnp.ones(2))[0]


@pytest.mark.slow
@pytest.mark.parametrize("network", [equinox_network, flax_network])
@pytest.mark.filterwarnings("ignore:tune has not converged")
def test_a_network_is_a_field_that_runs_and_learns(network):
    import equinox as eqx

    net, apply = network()
    cell = spending(lambda self: apply(self.net), net=net)
    found = eqx.filter_grad(lambda x: js.simulate(cell.set({"policy.net": x}), 2, 8).min_rate_bps.mean())(net)
    expected = eqx.filter_grad(lambda x: 1e6 * jnp.log2(1 + 10 * apply(x)))(net)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1), found, expected)
    tuning = js.tune(cell, "min_rate", ["policy.net"], 2, 8, steps=5)
    assert apply(tuning.parameters["policy.net"]) > apply(net) + 0.02 and "policy.net" in str(tuning)


@pytest.mark.slow
def test_a_file_keeps_the_arrays_of_a_module(tmp_path):
    net, apply = equinox_network()
    result = js.simulate(spending(lambda self: apply(self.net), net=net), 2, 8)
    assert share_spent(result) == pytest.approx(float(apply(net)), rel=1e-4)
    result.save(tmp_path / "run.npz")
    cell = js.load(tmp_path / "run.npz").scenario
    with pytest.raises(ValueError, match=r"saved.into\(yours\)"):
        js.simulate(cell, 2, 8)
    assert apply(cell.policy.net.into(equinox_network(seed=1)[0])) == apply(net)
