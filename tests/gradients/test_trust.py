"""A gradient is right or it warns, and differences serve what autodiff cannot."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import FULL_SIZE, one_link, reference, small

import jaxsched as js
from benchmarks import survey

DESIGN = survey.PATHS[:3]
MANY = (*DESIGN, "harvest.packet_j", "power.circuit_w")


@pytest.mark.slow
def test_no_regime_of_the_stored_survey_is_off_by_10_percent_without_a_warning(rayleigh):
    verdicts = []
    for case in reference("survey"):
        band = np.transpose(
            [[case[name][path] for path in survey.PATHS] for name in ("min_rate_bps", "downtime")], (2, 0, 1)
        )
        verdicts.append(survey.judge(rayleigh.set(case["settings"]), band))
    errors, warned, _ = map(np.array, zip(*verdicts, strict=True))
    assert np.median(errors) <= 0.03 and errors[~warned].max() <= 0.1 and warned.mean() <= 1 / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The queue", "ignore:Data user")
@pytest.mark.parametrize("name", survey.FAMILIES)
def test_in_each_family_of_the_survey_a_slope_is_right_or_warns(name):
    family = survey.FAMILIES[name] if FULL_SIZE else survey.FAMILIES[name]._replace(regimes=3, seeds=128)
    verdicts = survey.verdicts_for(family, seed=1)
    unwarned = [verdict.error for verdict in verdicts if not verdict.warned]
    assert unwarned, "every regime warned"
    assert sum(error > 0.1 for error in unwarned) <= family.regimes // 12  # the manual reports 4 such in 120


@pytest.mark.slow
def test_a_slope_that_is_far_off_warns_even_if_its_own_noise_explains_that(rayleigh):
    cell = rayleigh.set({"scheduler.adaptive": True, "policy": "Lyapunov", "harvest.probability": 0.42})

    def min_rate(shift):
        few_packets = cell.set({"battery.capacity_j": 120e-6 * jnp.exp(shift)})
        return js.simulate(few_packets, 256, 3000, warmup=1000).min_rate_bps.mean()

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", js.GradientWarning)
        slope = jax.grad(min_rate)(0.0)
    secant = (min_rate(0.04) - min_rate(-0.04)) / 0.08
    assert any(x.category is js.GradientWarning for x in seen) or slope == pytest.approx(secant, rel=0.3)


@pytest.mark.slow
def test_with_files_autodiff_lies_between_the_secants():
    cell = small({"harvest.probability": 0.65, "battery.capacity_j": 2.4e-4, "battery.alpha": 0.14})
    cell = cell.set({"traffic": js.Files(10, 4e3), "scheduler.step_size": 0.07})
    band = js.estimate(survey.secants(cell, 128), axis=2)
    verdict = survey.judge(cell, band.mean, band.ci95[0], 128)
    assert verdict.error < 0.07 and not verdict.warned


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsched.GradientWarning")  # here the slope of the downtime is noisy
def test_a_price_on_energy_has_the_slope_of_its_rate_where_the_backhaul_binds():
    cell = small({"harvest.probability": 0.65, "battery.capacity_j": 2e-3, "backhaul.capacity_bps": 9e5})
    cell = cell.set({"policy": "EnergyPrice", "scheduler.step_size": 0.003})
    found = js.estimate(jax.jacfwd(lambda x: survey.outcomes(cell, x, 128))(jnp.zeros(4))[0])
    expected = survey.secants(cell, 128)[0, 0].mean(0)
    assert np.linalg.norm((found.mean - expected)[:3]) < 0.05 * np.linalg.norm(expected[:3])
    assert abs(found.mean[3] - expected[3]) < found.ci95[3]  # a few seeds carry the small slope against p


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsched.GradientWarning")
def test_it_has_that_slope_where_the_power_is_nearly_always_none_or_all(rayleigh):
    cell = rayleigh.set({"policy": "EnergyPrice", "harvest.probability": 0.55, "scheduler.step_size": 0.01})
    cell = cell.set({"channel.data_path_loss_db": cell.channel.data_path_loss_db + 6})
    found = jax.jacfwd(lambda x: survey.outcomes(cell, x, 128))(jnp.zeros(4))[0].mean(0)
    np.testing.assert_allclose(found[1::2], survey.secants(cell, 128)[0, 0].mean(0)[1::2], rtol=0.1)


def slopes(scenario, metric, paths=DESIGN, mode=jax.grad, **options):
    def mean(x):
        moved = scenario.set({path: scenario.get(path) * jnp.exp(x[i]) for i, path in enumerate(paths)})
        return getattr(js.simulate(moved, **{"seeds": 64, "periods": 6000} | options), metric).mean()

    return mode(mean)(jnp.zeros(len(paths)))


@pytest.mark.parametrize(
    ("mode", "paths", "passes"),
    [
        (jax.jacfwd, DESIGN, []),
        (jax.grad, DESIGN, [False]),
        (jax.grad, MANY, [True]),
    ],
    ids=["forward", "grad of few numbers", "reverse"],
)
@pytest.mark.slow
def test_a_biased_gradient_names_its_cause_and_the_mend(rayleigh, mode, paths, passes, reverse_passes):
    large_step = rayleigh.set(reference("survey")[9]["settings"])
    worst = r"ln\(power.circuit_w\) is 0.0" if paths == MANY else r"ln\(battery.alpha\)"
    with pytest.warns(js.GradientWarning, match=f"{worst}.*step size is large.*differences") as seen:
        slopes(large_step, "downtime", paths, mode=mode)
    assert seen[0].filename == __file__ and reverse_passes == passes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("width", [0.09, 0.045, 0.01])
def test_a_narrow_width_does_not_blow_up(rayleigh, width):
    case = reference("survey")[4]
    expected = np.mean([case["min_rate_bps"][path] for path in DESIGN], axis=1)
    found = slopes(rayleigh.set(case["settings"] | {"relaxation_width": width}), "min_rate_bps")
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


class Unstable(js.Scheduler):
    """Claims a sound gradient, but tells the allocation nothing of its strong feedback."""

    differentiable = True

    def init(self, users, seeds):
        return jnp.ones((users, seeds))

    def step(self, weights, cell):
        grant = cell.allocate(weights)
        return grant, weights + 0.3 * (grant.rate.mean(0) - grant.rate)


@pytest.mark.parametrize("periods", [300, 20_000])
@pytest.mark.slow
def test_a_wild_or_infinite_slope_is_never_quiet(periods):
    with pytest.warns(js.GradientWarning, match="wild seeds|not finite"):
        slopes(small({"scheduler": Unstable()}), "min_rate_bps", ["battery.alpha"], seeds=16, periods=periods)


@pytest.mark.slow
def test_reverse_mode_for_many_numbers_is_checked_and_compiles_once(compilations, reverse_passes):
    paths = MANY
    cell = small({"scheduler.step_size": 0.01, "battery.capacity_j": 1e-4})
    with warnings.catch_warnings(action="error", category=js.GradientWarning):
        found, before = slopes(cell, "min_rate_bps", paths, periods=3000), compilations()
        slopes(cell, "min_rate_bps", paths, periods=4500)
    assert compilations() == before
    differences = slopes(cell, "min_rate_bps", paths, periods=3000, gradient="differences")
    assert np.linalg.norm(found - differences) < 0.05 * np.linalg.norm(differences)
    with pytest.warns(js.GradientWarning, match="wild seeds|not finite"):
        slopes(small({"scheduler": Unstable()}), "min_rate_bps", [paths[0], *paths[2:], "power.pilot_w"], periods=3000)
    assert reverse_passes == [True] * 3


def test_a_gradient_of_few_numbers_compiles_once_for_all_lengths(rayleigh, compilations):
    slopes(rayleigh, "min_rate_bps", periods=1000)
    before = compilations()
    assert np.any(np.asarray(slopes(rayleigh, "min_rate_bps", periods=1777))) and compilations() == before


@pytest.mark.parametrize("case", reference("gradients"))
def test_differences_match_the_float64_models(rayleigh, case):
    expected = np.array([case["d_min_rate_bps_per_log"][path] for path in DESIGN])
    options = {"periods": case["periods"], "gradient": "differences", "gradient_step": 0.08}
    found = slopes(rayleigh.set(case["settings"]), "min_rate_bps", **options)
    assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)


@pytest.mark.slow
def test_differences_keep_to_bounds_and_move_a_zero():
    """With a packet in every period the link spends g = 10 α − Pc, and earns log2(1 + g)."""

    def rate(x):
        cell = one_link(1.0).set({"battery.alpha": x[0], "power.circuit_w": x[1], "channel.data_path_loss_db": x[2:]})
        return js.rollout(cell, jax.random.key(0), 8, gradient="differences", gradient_step=0.004).min_rate_bps / 1e6

    expected = np.array([10, -1, -np.log(10)]) / 11 / np.log(2)
    for transform in (jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))):
        np.testing.assert_allclose(transform(rate)(jnp.array([1.0, 0.0, 0.0])), expected, rtol=0.01)


class Own(js.Scheduler):
    def step(self, state, cell):
        return cell.allocate(1.0), state


@pytest.mark.parametrize(
    ("changes", "path", "metric"),
    [
        ({"scheduler": js.ProportionalFair("user")}, "backhaul.capacity_bps", "sum_rate_bps"),
        pytest.param({"scheduler.solver": "paper"}, "harvest.packet_j", "sum_rate_bps", marks=pytest.mark.slow),
        ({"scheduler": Own()}, "backhaul.capacity_bps", "buffer_bits"),
        ({"channel.fading": js.Jakes()}, "channel.fading.speed_m_s", "sum_rate_bps"),
    ],
)
@pytest.mark.slow
def test_differences_serve_what_autodiff_refuses(changes, path, metric):
    cell = small(changes)
    up, down = (js.simulate(cell.set({path: cell.get(path) * x}), 8, 200).metrics[metric].mean() for x in (1.06, 0.94))
    found = slopes(cell, metric, [path], seeds=8, periods=200, gradient="differences")
    assert found[0] == pytest.approx((up - down) / 0.12, rel=0.01) and found[0]


def test_a_bad_estimator_is_refused(paper):
    with pytest.raises(ValueError, match="Did you mean 'differences'"):
        js.simulate(paper, gradient="difference")
