"""The paper's own inner solver: its Table I, steps 7 to 14, and its appendix.

Power and code updates alternate inside a supergradient ascent on the prices of power (β) and codes (φ).
Three things are added, without which it gives no usable answer:

- The printed fixed-point form of the code update repels (its slope at the root is 1 + SNR), so the
  same equation is solved by Newton's method.
- The Lagrangian is linear along rays, so shares are kept within [0, 1].
- The iterates flip between users, so they are averaged and the average is scaled to the limits.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import BITS_PER_NAT, Allocation, eligible
from jaxsched.base.logarithm import log, log1p
from jaxsched.base.users import best, largest, total

MAX_STEPS = 200
MAX_SWEEPS = 12
_GAP = 0.01
_FIRST_STEP = 0.1


def _snr_per_code(code_price: Array) -> Array:
    """The y at which ``ln(1 + y) − y / (1 + y)``, the worth of one more code, equals ``code_price``."""
    u = jnp.sqrt(2 * code_price) + code_price  # ln(1 + y), from above
    for _ in range(2):
        u -= (u + jnp.expm1(-u) - code_price) / -jnp.expm1(-u)
    return jnp.expm1(u)


def _respond(w: Array, a: Array, power_price: Array, code_price: Array) -> tuple[Array, Array]:
    """The codes and powers that the two prices call for."""
    power_per_code = jnp.maximum(w / power_price - 1 / a, 0)
    codes_per_power = a / _snr_per_code(jnp.clip(code_price / jnp.maximum(w, 1e-20), 1e-9, 40))

    def alternate(state: tuple) -> tuple:
        sweeps, codes, _, _ = state
        power = jnp.minimum(codes * power_per_code, 1)
        # A problem that has converged stands still, so it does not depend on the rest of the batch.
        proposal = jnp.minimum(power * codes_per_power, 1)
        moving = largest(jnp.abs(proposal - codes)) > 1e-3
        return sweeps + 1, jnp.where(moving, proposal, codes), power, moving

    start = (jnp.int32(0), jnp.full_like(w, 1 / len(w)), 0 * w, jnp.ones_like(power_price, bool))
    return jax.lax.while_loop(lambda s: (s[0] < MAX_SWEEPS) & s[3].any(), alternate, start)[1:3]


def _feasible(codes: Array, power: Array, a: Array) -> tuple[Array, Array, Array]:
    codes = jnp.where(power > 0, codes, 0)
    codes, power = (x / jnp.maximum(total(x), 1e-30) for x in (codes, power))
    return codes, power, codes * log1p(a * power / jnp.maximum(codes, 1e-20))


def solve(weights: Array, snr: Array) -> Allocation:
    """A feasible allocation. It has converged if it is within 1% of a dual bound."""
    active = eligible(weights, snr)
    w, a = jnp.where(active, weights, 0), jnp.where(active, snr, 1)
    w = w / jnp.maximum(largest(w * log1p(a)), 1e-30)

    def ascend(state: tuple) -> tuple:
        steps, (beta, phi), sums, bound, done = state
        codes, power = _respond(w, a, beta, phi)
        z = jnp.maximum(w * a / beta, 1)
        bound = jnp.minimum(bound, beta + largest(w * (log(z) - 1 + 1 / z)))
        count = (steps + 1).astype(w.dtype)
        sums = tuple(jnp.where(done, s, s + count * x) for s, x in zip(sums, (codes, power), strict=True))
        over_power, over_codes = total(power) - 1, total(codes) - 1
        size = _FIRST_STEP / jnp.sqrt(count * (over_power**2 + over_codes**2) + 1e-12)
        prices = jnp.maximum(beta + size * over_power, 1e-3), jnp.maximum(phi + size * over_codes, 0)
        return (
            steps + 1,
            prices,
            sums,
            bound,
            done | (total(w * _feasible(sums[0], sums[1], a)[2]) >= (1 - _GAP) * bound),
        )

    beta = jnp.maximum(best(w * log1p(a), w * a / (1 + a)), 1e-3)
    start = (jnp.int32(0), (beta, 1 - beta), (0 * w, 0 * w), jnp.full_like(beta, jnp.inf), largest(w) == 0)
    _, _, (codes, power), _, done = jax.lax.while_loop(lambda s: (s[0] < MAX_STEPS) & ~s[4].all(), ascend, start)
    codes, power, nats = _feasible(codes, power, a)
    return Allocation(codes, power, BITS_PER_NAT * nats, done)
