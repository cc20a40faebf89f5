import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy.special import j0

import jaxsched as js
from jaxsched.base.numerics import as_floats
from jaxsched.engine.seeds import seed_keys
from jaxsched.gradients.smoothing import Ramps
from jaxsched.model.calls import Lines
from jaxsched.model.draws import BLOCK, RARE, threefry
from jaxsched.model.gates import Gates
from jaxsched.model.voice import Voice

DOPPLER = 3 * 850e6 / 299_792_458 * 2e-3


def sample(process, periods, seeds=32, first_block=0):
    """``[period, ..., seed]``."""
    draws = js.Draws(jnp.asarray(seed_keys(0, seeds)), jnp.int32(0), jnp.float32(2e-3), 9, Gates(), 0)

    @jax.jit
    def run(process):
        fixed = process.prepare(draws)

        def step(state, block):
            return process.step(fixed, state, dataclasses.replace(draws, block=block))[::-1]

        return jax.lax.scan(step, process.init(draws), first_block + jnp.arange(periods // BLOCK))[1]

    return np.concatenate(np.asarray(run(as_floats(process)), float))


def test_the_generator_is_threefry():
    key, counts = jnp.array([12, 345], jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
    words = threefry_2x32(key, counts)
    np.testing.assert_array_equal(np.concatenate(threefry(key, counts[:5], counts[5:])), words)


@pytest.mark.parametrize("first_block", [0, 2**32 // BLOCK - 300])
@pytest.mark.slow
def test_jakes_has_rayleighs_fades_and_the_doppler_spectrum(first_block):
    power = sample(js.Jakes(), 20_000, first_block=first_block)
    assert power.mean() == pytest.approx(1, abs=0.005) and np.abs(power.mean(0) - 1).max() < 0.08
    for depth in (0.01, 0.1):
        assert (power < depth).mean() == pytest.approx(1 - np.exp(-depth), rel=0.05)
    centred, lags = (power - power.mean()) / power.std(), np.arange(1, round(1 / DOPPLER) + 1)
    correlation = np.array([(centred[lag:] * centred[:-lag]).mean((0, 2)) for lag in lags])
    assert np.abs(correlation - j0(2 * np.pi * DOPPLER * lags[:, None]) ** 2).max() < 0.06
    between = np.einsum("tus,tvs->uv", centred, centred) / centred[:, 0].size
    assert np.abs(between - np.diag(np.diag(between))).max() < 0.03
    assert np.abs(np.diff(power, axis=0)).max() < 2  # no seam between blocks, or where the counter wraps


@pytest.mark.parametrize(("speed_m_s", "tones"), [(3, 16), (150, 32)])
def test_jakes_is_the_sum_of_its_tones(speed_m_s, tones):
    """At the higher speed a tone turns by more than half a cycle in each period."""
    draws = js.Draws(jnp.asarray(seed_keys(0, 2)), jnp.int32(0), jnp.float32(2e-3), 9, Gates(), 0)
    phase = 2 * np.pi * np.asarray(draws.uniform_once(9, 2, tones), float)
    shift = np.outer(np.arange(1, 10) * (5**0.5 - 1) / 2 % 1, [0.25, -0.25])[..., None]
    turns = DOPPLER * speed_m_s / 3 * np.cos(np.pi / 2 * (np.arange(tones) + 0.5 + shift) / tones)
    waves = np.cos(2 * np.pi * np.multiply.outer(np.arange(64), turns)[..., None] - phase)
    expected = (waves.sum(3) ** 2).sum(2) / tones
    np.testing.assert_allclose(sample(js.Jakes(speed_m_s, tones=tones), 64, 2), expected, atol=3e-4)


def test_rayleigh_is_exponential_and_white():
    power = sample(js.Rayleigh(), 3200)
    np.testing.assert_allclose(np.quantile(power, [0.01, 0.5, 0.99]), -np.log([0.99, 0.5, 0.01]), rtol=0.03)
    for axis in range(3):
        assert abs(((power - 1) * (np.roll(power, 1, axis) - 1)).mean()) < 0.005


def test_a_profile_follows_the_time_of_day_after_50_days():
    day = js.Bernoulli([0.0, 0.25, 1.0, 0.5], packet_j=1)
    for quarter, chance in enumerate(day.probability):
        block = int((50 + (quarter + 0.5) / 4) * 86400 / 2e-3 / BLOCK)
        assert sample(day, 640, first_block=block).mean() == pytest.approx(chance, abs=0.015)


def test_markov_spells_last_as_long_as_asked():
    sunny = sample(js.Markov(to_sunny=0.1, to_dark=0.05, packet_j=1), 3200, seeds=256)
    assert sunny.mean() == pytest.approx(2 / 3, abs=0.01) and sunny[0].mean() == pytest.approx(2 / 3, abs=0.1)
    assert sunny[1:][sunny[:-1] == 1].mean() == pytest.approx(0.95, abs=0.003)
    assert sunny[1:][sunny[:-1] == 0].mean() == pytest.approx(0.1, abs=0.003)


def words_with_a_step_of(step, seeds, monkeypatch):
    """Make the generator give the numbers of one coarse step, evenly. So a rare event needs no long run."""
    first = np.tile((np.arange(seeds) * (2**32 / seeds)).astype(np.uint32), (BLOCK, 1))

    def words(keys, block, offset, shape, family, stream, *, once):
        own = jnp.asarray(first[0] if once else first.reshape(BLOCK, *[1] * len(shape), -1))
        return own, own ^ np.uint32(step << 9)

    monkeypatch.setattr(js.model.draws, "_words", words)
    return js.Draws(jnp.zeros((2, seeds), jnp.uint32), jnp.int32(0), jnp.float32(1e-3), 1, Gates(), 0, 1)


@pytest.mark.parametrize("chance", [5e-9, 5.6e-8, 2.8e-7])
@pytest.mark.parametrize("kind", ["Bernoulli", "Files", "Markov"])
def test_a_chance_of_a_few_coarse_steps_or_less_is_kept(kind, chance, monkeypatch):
    def share_of_events(draws):
        if kind == "Markov":  # a sky that was dark turns sunny for one period
            return js.Markov(chance, 1.0, packet_j=1).step(None, jnp.zeros(draws.keys.shape[1]), draws)[0][1].mean()
        process = js.Bernoulli(chance, packet_j=1) if kind == "Bernoulli" else js.Files(chance / 1e-3, 1)
        return as_floats(process).step(None, None, draws)[0].mean()

    by_step = [share_of_events(words_with_a_step_of(step, 2048, monkeypatch)) for step in range(4)]
    assert sum(by_step) / 2**23 == pytest.approx(chance, rel=0.02)


@pytest.mark.parametrize(("lines", "erlangs"), [(5, 0.02), (100, 0.01)])
def test_rare_calls_begin_at_their_rate(lines, erlangs, monkeypatch):
    voice = as_floats(Voice(load_erlangs=erlangs))
    periods_a_call = 120 / 1e-3
    begun = 0
    for step in int(lines / periods_a_call * 2**23) + np.arange(-1, 4):
        draws = words_with_a_step_of(step, 512, monkeypatch)
        first_period = Lines(voice).step(None, jnp.zeros((lines, 512)), draws)[0][1]
        begun += first_period.sum(0).mean() / 2**23
    assert begun == pytest.approx(erlangs / periods_a_call, rel=0.02)


def test_only_the_smallest_numbers_differ_from_the_coarse_ones():
    draws = js.Draws(jnp.asarray(seed_keys(0, 4096)), jnp.int32(0), jnp.float32(2e-3), 9, Gates(), 0)
    fine, coarse = np.asarray(draws.uniform(9)), np.asarray(draws.uniform(9, fine_below=0))
    np.testing.assert_array_equal(fine != coarse, coarse < RARE)
    assert 0 < np.abs(fine - coarse).max() <= 2**-24


def test_series_replay_their_arrays():
    values = np.arange(1.0, 8)
    np.testing.assert_array_equal(sample(js.EnergySeries(values, True), 64)[:, 0], np.resize(values, 64))
    late = sample(js.EnergySeries(values, True), 32, first_block=2**28)[:, 0]
    np.testing.assert_array_equal(late, values[(2**33 + np.arange(32)) % 7])
    np.testing.assert_allclose(
        sample(js.PowerSeries(values, 0.01), 32)[:, 0], np.repeat(values, 5)[:32] * 2e-3, rtol=1e-6
    )
    gain = np.arange(360.0).reshape(40, 9)
    np.testing.assert_array_equal(sample(js.GainSeries(gain), 32)[..., 0], gain[:32])


def test_a_series_that_is_too_short_is_refused(paper):
    for path, part in [("harvest", js.EnergySeries([1e-5] * 10)), ("channel.fading", js.GainSeries(np.ones((10, 9))))]:
        with pytest.raises(ValueError, match=f"more than the 10 that {path} holds"):
            js.simulate(paper.set({path: part}), 1, 11)


@pytest.mark.parametrize("probability", [0.0, 0.3, 1.0])
def test_a_relaxed_chance_keeps_its_mean_and_slope(probability):
    uniform = (jnp.arange(100_000) + 0.5) / 100_000
    mean, slope = jax.value_and_grad(lambda p: Ramps(0.09).chance(uniform, p).mean())(probability)
    assert (mean, slope) == (pytest.approx(probability, abs=1e-4), pytest.approx(1, abs=0.01))


def test_path_losses_match_published_values():
    hata, rma = js.path_loss.hata, js.path_loss.rma
    assert hata(2000, 869e6, 30, 1, "large_city") == pytest.approx(137.93, abs=0.01)
    assert hata("2000 m", "869 MHz", 30, 1, "small_city") == pytest.approx(137.88, abs=0.01)
    clear = rma([10, 100, 1000, 10_000], 5e9, line_of_sight=True)
    np.testing.assert_allclose(clear, [77.3784, 87.2965, 108.5577, 140.3896], atol=0.002)
    np.testing.assert_allclose(rma([10, 100, 1000, 5000], 5e9), [77.3784, 95.7718, 133.5223, 160.5169], atol=0.002)
    for model, distance in ((hata, 500), (rma, 6000)):
        with pytest.warns(UserWarning, match=f"distance_m = {distance} is outside"):
            model(distance)


def test_earth_presets_draw_their_published_power():
    micro = js.Power.earth("micro")
    assert micro.full_w == pytest.approx(2 * (56 + 2.6 * 6.3))
    assert micro.drawn_w(0, 0) == 78
