"""A result that cannot fit is refused at once, and a chunk that does not fit the device is halved."""

import tracemalloc

import jax
import numpy as np
import pytest
from conftest import small

import jaxsched as js
from jaxsched.base import backend
from jaxsched.runner import host


@pytest.fixture
def device_holds(monkeypatch):
    """Makes every compiled program of more lanes than given fail, as on a GPU that is full."""
    real, failures = jax.stages.Compiled.__call__, []

    def limit(most_lanes):
        def call(self, batch, *rest):
            if getattr(batch, "lanes", 0) > most_lanes:
                failures.append(batch.lanes)
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
            return real(self, batch, *rest)

        monkeypatch.setattr(jax.stages.Compiled, "__call__", call)
        return failures

    return limit


@pytest.mark.slow
def test_a_run_that_is_out_of_memory_goes_on_in_smaller_chunks(device_holds):
    expected, failures = js.simulate(small(), 100, 70), device_holds(16)
    found = js.resume(js.simulate(small(), 100, 40), 30)
    assert max(failures) > 32 >= min(failures) and host.advance.latest_layout == backend.layout_for("cpu")
    np.testing.assert_allclose(found.rate_bps, expected.rate_bps, rtol=1e-4)


@pytest.mark.slow
def test_so_do_a_sweep_with_its_folder_and_a_gradient(device_holds, tmp_path):
    def slope():
        return jax.grad(lambda x: js.simulate(small({"battery.alpha": x}), 37, 70).sum_rate_bps.mean())(0.3)

    axes = {"battery.alpha": np.linspace(0.1, 0.5, 5)}
    expected, failures = (js.sweep(small(), axes, 16, 70).rate_bps, slope()), device_holds(16)
    np.testing.assert_allclose(js.sweep(small(), axes, 16, 70, out=tmp_path).rate_bps, expected[0], rtol=1e-4)
    assert failures
    failures.clear()
    assert slope() == pytest.approx(float(expected[1]), rel=1e-3) and failures


def test_a_device_that_cannot_hold_one_seed_says_so(device_holds):
    device_holds(0)
    with pytest.raises(MemoryError, match="even for one seed"):
        js.simulate(small(), 1, 40)


@pytest.mark.parametrize(
    "run",
    [
        lambda cell: js.simulate(cell, 2**24, 10),
        lambda cell: js.sweep(cell, {"battery.alpha": [0.1, 0.2]}, 2**24, 10),
        lambda cell: js.tune(cell, "min_rate", {"battery.alpha": (0.1, 1)}, 2**24, 10),
        lambda cell: jax.jit(lambda x: js.simulate(cell.set({"battery.alpha": x}), 2**24, 10))(0.3),
        lambda cell: jax.eval_shape(jax.vmap(lambda key: js.rollout(cell, key, 10)), np.zeros((2**24, 2), "u4")),
    ],
    ids=["simulate", "sweep", "tune", "jit", "vmap"],
)
def test_the_most_users_on_the_most_seeds_are_refused_by_their_memory(run):
    with pytest.raises(ValueError, match=r"seeds = 16,777,216.* 4,096 users gives .* GB .*use at most [\d,]+ seeds"):
        run(small({"channel.data_path_loss_db": [110] * 4096}))


@pytest.mark.slow
def test_a_sweeps_histograms_take_a_few_times_its_result_however_many_chunks_it_has(monkeypatch):
    monkeypatch.setattr(js.runner.chunks, "capacity", lambda *_: 16)
    cell, axes = small({"traffic": "Files"}), {"traffic.rate_per_s": np.linspace(1, 50, 12)}
    js.sweep(cell, axes, 32, 40)  # so that compiling is not counted
    tracemalloc.start()
    try:
        grid = js.sweep(cell, axes, 256, 40)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * sum(x.nbytes for x in (grid.metrics | grid.histograms).values())


def test_a_sweep_whose_histograms_cannot_fit_is_refused_before_its_work(monkeypatch):
    monkeypatch.setattr(js.runner.memory, "room_bytes", lambda: 10**8)
    cell = small({"traffic": "Files", "channel.data_path_loss_db": [110] * 50})
    with pytest.raises(ValueError, match="axes has 40 points, whose histograms .* at most 15 points"):
        js.sweep(cell, {"traffic.rate_per_s": np.linspace(1, 2, 40)}, 32, 10**9)
