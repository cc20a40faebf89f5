"""The offline bound f*: the highest minimum rate that any scheduler could reach on the grid.

By duality, ``f* = min over λ in the simplex of E[max Σ λ r]``, held to the backhaul share. Each λ tried
gives an upper bound and a vector of average rates; the best mix of those vectors gives a lower bound.
"""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.allocation import exact
from jaxsched.base.checks import whole
from jaxsched.base.numerics import as_floats
from jaxsched.engine import period
from jaxsched.engine.batch import Batch
from jaxsched.engine.plan import make_plan
from jaxsched.engine.rules import rule_for
from jaxsched.engine.seeds import seed_keys
from jaxsched.engine.sources import sources
from jaxsched.model.draws import BLOCK
from jaxsched.model.harvest import Grid
from jaxsched.scenario.scenario import Scenario

_GAP = 1e-4
_MOST_CUTS = 400
_MOST_GAINS = 10**8


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The bound on one sample of channels."""

    min_rate_bps: float
    """f*."""
    radio_rate_bps: float
    """What f* would be with unlimited backhaul."""
    weights: np.ndarray
    """The optimal λ, scaled to sum to 1."""
    gap: float
    """The relative distance to a rate that is known to be reachable on the sample."""


def optimum(scenario: Scenario, seeds: int | None = None, periods: int | None = None, *, seed: int = 0) -> Optimum:
    """The best minimum rate of a grid-powered scenario, whatever its scheduler.

    The channels are those that `simulate` draws for the same ``seeds``, ``periods`` and ``seed``. The
    default is many short runs, or the whole of a `GainSeries`.
    """
    make_plan(scenario, 1, 1)
    if not isinstance(scenario.harvest, Grid):
        raise ValueError(
            f"harvest = {type(scenario.harvest).__name__} has no offline bound here: use "
            "scenario.set({'harvest': Grid()}), which bounds every harvest."
        )
    users, recorded = scenario.channel.users, getattr(scenario.channel.fading, "gain", None)
    usual = (2**18 // users, BLOCK) if recorded is None else (1, len(recorded))
    seeds = whole("seeds", usual[0] if seeds is None else seeds, 1, 2**21 // users)
    periods = whole("periods", usual[1] if periods is None else periods, 1, _MOST_GAINS // (users * seeds))
    make_plan(scenario, seeds, periods)
    keys = seed_keys(seed, seeds)
    snr = jax.jit(_sample_snr, static_argnums=2)(as_floats(scenario), keys, periods)
    weights, upper, lower = _solve_dual(snr)
    gap = 1 - lower / upper if upper > 0 else 0.0
    if gap > 10 * _GAP:
        warnings.warn(f"The bound is valid but may be up to {gap:.1%} above the optimum.", stacklevel=2)
    radio_bps = upper * scenario.radio.bandwidth_hz
    return Optimum(min(radio_bps, scenario.share_bps), radio_bps, weights, max(gap, 0.0))


def _sample_snr(scenario: Scenario, keys: Array, periods: int) -> Array:
    """``[user, sample]``: the data users' SNRs once voice is served."""
    rule, channel, seeds = rule_for(scenario, False), scenario.channel, keys.shape[1]
    fading = sources(Batch(scenario, keys[:, None]), relaxed=False)["fading"]
    fixed = fading.prepare()

    def draw_block(state: object, block: Array) -> tuple[object, Array]:
        fade, state = fading.step(fixed, state, block)
        return state, jnp.broadcast_to(fade, (BLOCK, channel.users, seeds))

    _, fade = jax.lax.scan(draw_block, fading.init(), jnp.arange(math.ceil(periods / BLOCK), dtype="int32"))
    fade = fade.reshape(-1, channel.users, seeds)[:periods].swapaxes(0, 1).reshape(channel.users, -1)
    none = jnp.zeros(fade.shape[1])
    draw = period.make_draw(scenario, channel.mean_snr_per_w(scenario.radio.noise_w) * fade, none)
    calls = period.admit_voice(scenario, period.power_budget(scenario, none, rule.gates), draw, rule.gates)
    return period.data_cell(scenario, calls, draw, rule).snr


@jax.jit
def _rates(weights: Array, snr: Array) -> Array:
    return exact.solve(jnp.broadcast_to(weights[:, None], snr.shape), snr).rate


def _solve_dual(snr: Array) -> tuple[np.ndarray, float, float]:
    """The best weights, with an upper and a lower bound in bit/s/Hz."""
    from scipy import optimize, special  # slow to import

    alone = np.log2(1 + np.asarray(snr, float)).mean(1)
    users, unit = len(alone), alone.min()
    if unit < 1e-15:  # a user who can never be served
        return np.eye(users)[alone.argmin()], 0.0, 0.0
    tried: list[np.ndarray] = []
    cuts: list[np.ndarray] = []

    def evaluate(weights: np.ndarray) -> float:
        tried.append(weights)
        cuts.append(np.asarray(_rates(as_floats(weights), snr)).mean(1, dtype=float) / unit)
        return float(weights @ cuts[-1])

    def smooth(logits: np.ndarray) -> tuple[float, np.ndarray]:
        value = evaluate(special.softmax(logits))
        return np.log(value), tried[-1] * (cuts[-1] / value - 1)

    # A quasi-Newton descent gets close; cutting planes finish, and cope with a dual that has kinks.
    optimize.minimize(smooth, -np.log(alone), jac=True, method="L-BFGS-B", options={"maxfun": 60, "ftol": 1e-6})
    while True:
        values = np.einsum("ij,ij->i", tried, cuts)
        best = tried[values.argmin()]
        plane = optimize.linprog(
            np.r_[np.zeros(users), 1],
            A_ub=np.c_[cuts, -np.ones(len(cuts))],
            b_ub=np.zeros(len(cuts)),
            A_eq=[np.r_[np.ones(users), 0]],
            b_eq=[1],
        )
        if plane.fun >= values.min() * (1 - _GAP) or len(cuts) >= _MOST_CUTS:
            return best, float(values.min() * unit), float(plane.fun * unit)
        reach = (0.01, 0.1, 0.5)[len(cuts) % 3]  # short steps from the best point tighten the bound fastest
        evaluate(best + reach * (plane.x[:-1] - best))
