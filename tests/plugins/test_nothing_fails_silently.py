"""A plug-in's faults, and numbers that are out of range under a transformation, never pass for a result."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import jaxsched as js


class TextbookPF(js.Scheduler):
    def init(self, users, seeds):
        return jnp.zeros((users, seeds))

    def step(self, average, cell):
        grant = cell.allocate(1 / average)
        return grant, 0.99 * average + 0.01 * grant.rate


class HiddenNan(js.Scheduler):
    def init(self, users, seeds):
        return jnp.ones((users, seeds))

    def step(self, peak, cell):
        return cell.allocate(1.0), jnp.maximum(0.99 * peak, jnp.log(cell.snr - 1e9))


class Own(js.Scheduler):
    """An even split, with each of its three arrays scaled."""

    factors: list = js.number((1.0, 1.0, 1.0), ndim=(1,))

    def step(self, state, cell):
        half = jnp.full_like(cell.snr, 0.5)
        shares = (half * self.factors[0], half * self.factors[1], half * jnp.log2(1 + cell.snr) * self.factors[2])
        return js.Allocation(*shares, jnp.ones(cell.snr.shape[1], bool)), state


class Fixed(js.Scheduler):
    scale: float = js.number(1.0)

    def step(self, state, cell):
        return cell.allocate(self.scale * jnp.array([-jnp.inf, 1.0])), state


class Flash(js.Harvest):
    def step(self, fixed, state, draws):
        return jnp.where(draws.period == 3, jnp.inf, 2e-5)[:, None], state


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scheduler": TextbookPF()}, "scheduler = TextbookPF gave a weight .* NaN or infinite"),
        ({"scheduler": HiddenNan()}, "scheduler = HiddenNan held NaN"),
        ({"scheduler": Own([1.1, 1, 1])}, "scheduler = Own .* breaks the limits"),
        ({"scheduler": Own([1, 1.1, 1])}, "scheduler = Own .* breaks the limits"),
        ({"scheduler": Own([1, 1, 1.01])}, "scheduler = Own .* breaks the limits"),
        ({"scheduler": Own([1, 1, -1])}, "scheduler = Own .* breaks the limits"),
        ({"harvest": Flash()}, "harvest = Flash gave a value that is NaN, infinite"),
    ],
)
def test_a_fault_is_announced_with_the_plug_ins_name_even_in_the_warm_up(changes, message):
    with pytest.warns(RuntimeWarning) as seen:
        js.simulate(small(changes), 3, 50, warmup=40)
    assert seen[0].filename == __file__ and re.search(f"In 100% of the runs, {message}", str(seen[0].message))


@pytest.mark.slow
def test_a_sweep_announces_it_again_from_its_folder(tmp_path):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="In 50% of the runs, scheduler = Own"):
            js.sweep(small(), {"scheduler": [js.MaxMin(), Own(), Own([2, 1, 1])]}, 3, 50, out=tmp_path)


def test_under_jit_a_fault_gives_nan_and_the_reader_is_told():
    result = jax.jit(lambda x: js.simulate(small({"scheduler": Own(), "scheduler.factors": x}), 3, 50))(
        jnp.full(3, 2.0)
    )
    assert np.isnan(result.min_rate_bps).all()
    with pytest.warns(RuntimeWarning, match="scheduler = Own failed"):
        result.summary()


@pytest.mark.filterwarnings("error", "ignore:The run is too short")
@pytest.mark.parametrize("seeds", [1, 2, 3])
def test_a_vector_of_weights_is_one_for_each_user_at_any_scale(seeds):
    js.simulate(small({"scheduler": Own()}), 3, 50)
    plain, tiny, huge = (js.simulate(small({"scheduler": Fixed(x)}), seeds, 50).rate_bps for x in (1, 1e-35, 1e37))
    assert not plain[:, 0].any() and plain[:, 1].all()
    np.testing.assert_allclose([tiny, huge], [plain, plain], rtol=1e-5)


@pytest.mark.slow
def test_a_number_out_of_range_gives_nan_under_jit_and_an_error_outside_it():
    def rate(alpha, backhaul_bps=2e6):
        cell = small({"battery.alpha": alpha, "backhaul.capacity_bps": backhaul_bps})
        return js.rollout(cell, jax.random.key(0), 40).downtime

    alphas, backhauls = jnp.array([1.0, 1.5, jnp.nan, -0.1, 0.3]), jnp.array([2e6] * 4 + [1e5])
    for found in jax.jit(jax.vmap(jax.value_and_grad(rate)))(alphas, backhauls):
        assert np.isnan(found).tolist() == [False, True, True, True, True]
    with pytest.raises(ValueError, match=r"battery.alpha\[1\] = 1.5 is out of range"):
        jax.vmap(rate)(alphas)
    with pytest.raises(ValueError, match="backhaul.capacity_bps must exceed voice_bps"):
        jax.vmap(rate)(alphas[:1], backhauls[-1:])


FAVOURITE = np.array([1.0, 0.0])


def edited(body):
    names = {"js": js, "jnp": jnp, "__name__": __name__}
    exec(f"class Edited(js.Scheduler):\n    def step(self, state, cell):\n        {body}", names)
    return small({"scheduler": names["Edited"]()})


@pytest.mark.slow
def test_a_sweep_folder_knows_a_plug_in_by_what_it_computes(tmp_path):
    def run(body):
        return js.sweep(edited(body), {"battery.alpha": [0.3]}, 3, 50, out=tmp_path).rate_bps

    first = run("return cell.allocate(cell.snr ** 2.0), state")
    assert (run("w = cell.snr ** 2.0  # renamed\n        return cell.allocate(w), state") == first).all()
    for body in (
        "return cell.allocate(cell.snr ** 2.01), state",
        "return cell.allocate(cell.snr ** 2.0, cap='sum'), state",
    ):
        with pytest.raises(ValueError, match="code has changed"):
            run(body)
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ValueError, match="code has changed"):
        run("return cell.allocate(1.0), state")


@pytest.mark.slow
def test_a_changed_global_is_not_served_from_an_old_compilation(monkeypatch):
    class Biased(js.Scheduler):
        def step(self, state, cell):
            return cell.allocate(FAVOURITE), state

    assert js.simulate(small({"scheduler": Biased()}), 3, 50).rate_bps.argmax(1).tolist() == [0] * 3
    monkeypatch.setitem(globals(), "FAVOURITE", FAVOURITE[::-1])
    assert js.simulate(small({"scheduler": Biased()}), 3, 50).rate_bps.argmax(1).tolist() == [1] * 3
