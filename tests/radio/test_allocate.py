import jax
import numpy as np
import pytest
from conftest import reference, x64
from jax.test_util import check_grads

import jaxsched as js
from benchmarks.passes import count_passes
from benchmarks.reference import rates_by_pairs
from jaxsched.radio.base import Smoothing
from jaxsched.radio.wcdma import bracket, code_price, knapsacks, relaxed, supergradient


def value(weights, snr, grant):
    """The objective, after checking that the allocation is feasible and delivers its rates."""
    codes, power, rate = (np.asarray(x, float) for x in grant[:3])
    assert min(codes.min(), power.min(), rate.min()) >= 0
    assert max(codes.sum(-1).max(), power.sum(-1).max()) <= 1 + 2e-6
    assert (rate <= codes * np.log1p(snr * power / np.maximum(codes, 1e-300)) / np.log(2) * (1 + 1e-5)).all()
    assert not (codes + power + rate)[np.asarray(weights) <= 0].any()
    return (weights * rate).sum(-1)


def problems(count, users, decades, seed=0):
    """Half have weights that make every user a contender, and some have ties."""
    rng = np.random.default_rng(seed)
    snr = 10 ** rng.uniform(-decades, decades, (count, users))
    weights = rng.uniform(-0.2, 2, snr.shape)
    weights[::2] = rng.uniform(0.7, 1.3, snr[::2].shape) / np.log1p(snr[::2])
    weights[::7, -1], snr[::14, -1] = weights[::7, 0], snr[::14, 0]
    return weights.astype("f4").astype(float), snr.astype("f4").astype(float)


@pytest.mark.parametrize("capped", [pytest.param(False, marks=pytest.mark.core), True])
def test_allocations_reach_the_reference_optima(capped):
    cases = (
        [c for c in reference("allocations") if (c["user_cap"] or c["sum_cap"] or 0) > 0]
        if capped
        else [c for c in reference("allocations") if c["user_cap"] is c["sum_cap"] is None]
    )
    assert len(cases) > 20
    for case in cases:
        weights, snr = np.array(case["weights"]), np.array(case["snr"])
        grant = js.allocate(weights, snr, case["user_cap"], case["sum_cap"])
        assert value(weights, snr, grant) == pytest.approx(case["optimum"], rel=1e-4, abs=1e-8)
        assert grant.converged
        assert grant.rate.max() <= (case["user_cap"] or np.inf) * (1 + 1e-6)
        assert grant.rate.sum() <= (case["sum_cap"] or np.inf) * (1 + 1e-6)


@pytest.mark.parametrize(("users", "decades"), [(1, 6), (6, 1), (6, 6), (15, 6)])
def test_matches_a_search_over_all_pairs(users, decades):
    weights, snr = problems(300, users, decades)
    grant = js.allocate(weights, snr)
    best = [w @ rates_by_pairs(w, a) for w, a in zip(weights, snr, strict=True)]
    np.testing.assert_allclose(value(weights, snr, grant), best, rtol=2e-5)
    assert grant.converged.all()


@pytest.mark.parametrize("caps", [{}, {"user_cap": 0.3}, {"sum_cap": 0.3}])
def test_degenerate_problems_get_feasible_answers(caps):
    for weights, snr in [([0, -1], [1, 2]), ([1, 2], [0, 0]), ([0, 0], [0, 0])]:
        grant = js.allocate(weights, snr, **caps)
        assert not np.any(grant[:3]) and grant.converged
    plain = js.allocate([1, 2], [3, 0.5], **caps).rate
    for scale in (1e-30, 1e30):
        np.testing.assert_allclose(js.allocate([scale, 2 * scale], [3, 0.5], **caps).rate, plain, atol=1e-5)


@pytest.mark.parametrize("caps", [{"user_cap": 0.1}, {"sum_cap": 0.4}, {"user_cap": 0.15, "sum_cap": 0.4}])
def test_caps_match_cvxpy_and_use_least_power(caps):
    cp = pytest.importorskip("cvxpy")
    for weights, snr in zip(*problems(12, 6, 1.5, seed=1), strict=True):
        codes, power, rate = (cp.Variable(6, nonneg=True) for _ in range(3))
        link = [rate * np.log(2) <= -cp.rel_entr(codes, codes + cp.multiply(snr, power)), cp.sum(codes) <= 1]
        limits = [cp.sum(power) <= 1, rate <= caps.get("user_cap", 99), cp.sum(rate) <= caps.get("sum_cap", 99)]
        grant = js.allocate(weights, snr, **caps)
        best = cp.Problem(cp.Maximize(weights @ rate), link + limits).solve(cp.CLARABEL)
        assert value(weights, snr, grant) == pytest.approx(best, rel=1e-4)
        least = cp.Problem(cp.Minimize(cp.sum(power)), [*link, rate >= np.asarray(grant.rate)]).solve(cp.CLARABEL)
        assert grant.power.sum() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(("users", "decades"), [(6, 6), pytest.param(15, 2, marks=pytest.mark.slow)])
def test_a_cap_on_the_sum_agrees_with_the_search_on_its_price(users, decades):
    """A cap on each user that never binds makes `allocate` take that other search."""
    weights, snr = problems(2000, users, decades)
    cap = np.log2(1 + snr.max(1)) * 10 ** np.random.default_rng(1).uniform(-2, 0.3, len(snr))
    grant, other = (js.allocate(weights, snr, user_cap, cap) for user_cap in (None, np.inf))
    np.testing.assert_allclose(value(weights, snr, grant), value(weights, snr, other), rtol=1e-4)
    assert grant.converged.all() and (grant.rate.sum(1) <= cap * (1 + 1e-6)).all()


@pytest.mark.parametrize("weights", [[1.0, 0.3, 0.1], [1.0, 6.5, 0.5]])
@pytest.mark.slow
def test_the_implicit_derivative_matches_differences(weights):
    with x64(True):
        point = np.array(weights), np.array([20.0, 0.5, 2.0])
        assert (js.allocate(*point).codes > 0).sum() == (2 if weights[1] > 1 else 1)
        check_grads(lambda w, a: js.allocate(w, a)[:3], point, order=2, atol=1e-4, rtol=1e-4, eps=1e-4)


def test_derivative_is_finite_everywhere_and_refused_under_caps():
    weights, snr = problems(300, 6, 6)
    weights[:3], snr[3:6] = 0, 0
    slopes = jax.grad(lambda w, a: js.allocate(w, a).rate.sum(), (0, 1))(weights, snr)
    assert np.isfinite(slopes).all()
    with pytest.raises(ValueError, match="no sound gradient"):
        jax.grad(lambda w: js.allocate(w, [1.0, 2.0], user_cap=0.3).rate.sum())(np.ones(2))


def test_relaxed_allocation_tends_to_the_exact_one():
    weights, snr = problems(300, 6, 2)
    best, solve = (
        value(weights, snr, js.allocate(weights, snr)),
        jax.jit(lambda w, a, feedback, width: relaxed.solve(w, a, Smoothing(width, feedback, relaxed=True))),
    )
    rates = [solve(weights.T, snr.T, 0.0, width).rate.T for width in (0.1, 0.01, 0.001)]
    gaps = [np.abs((weights * rate).sum(1) / best - 1).max() for rate in rates]
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2] and gaps[2] < 3e-4


def test_the_papers_solver_is_feasible_and_close():
    weights, snr = problems(300, 6, 1)
    grant = jax.jit(supergradient.solve)(weights.T, snr.T)
    gap = 1 - value(weights, snr, [x.T for x in grant]) / value(weights, snr, js.allocate(weights, snr))
    assert gap.min() > -1e-4 and gap.mean() < 0.01 and gap.max() < 0.05
    assert gap[np.asarray(grant.converged)].max() <= 0.0101


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (([1, np.nan], [1, 1]), r"weights\[1\]"),
        (([1], [-1]), "snr"),
        (([1, 2], [1]), "same"),
        (([1], [1], -1), "user_cap"),
    ],
)
def test_bad_input_is_refused_with_its_cause(args, message):
    with pytest.raises(ValueError, match=message):
        js.allocate(*args)


def test_the_search_under_a_cap_on_each_user_takes_few_trials(monkeypatch):
    rng = np.random.default_rng(0)
    weights, snr = rng.uniform(0.5, 2, (6, 64)).astype("f4"), rng.exponential(0.1, (6, 64)).astype("f4")
    monkeypatch.setattr(bracket, "MAX_TRIALS", 7)
    solve = jax.jit(lambda w, a: code_price.solve(w, a, np.float32(0.07), knapsacks.capping_each))
    assert solve(weights, snr).converged.all()


@pytest.mark.slow
def test_a_chunk_of_the_papers_cell_takes_under_three_passes_a_period(paper):
    assert count_passes(paper, widths=(512,), periods=2048)[512].mean() < 3
