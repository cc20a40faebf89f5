"""The paper's own inner solver: its Table I, steps 7 to 14, and its appendix.

Power and code updates alternate inside a supergradient ascent on the prices of power (β) and codes (φ).
Three things are added, without which it gives no usable answer:

- The printed fixed-point form of the code update repels (its slope at the root is 1 + SNR), so the
  same equation is solved by Newton's method.
- The Lagrangian is linear along rays, so shares are kept within [0, 1].
- The iterates flip between users, so they are averaged and the average is scaled to the limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.logarithm import log, log1p
from jaxsched.base.users import best, largest, total
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.wcdma.shares import eligible

MAX_STEPS = 200
MAX_SWEEPS = 12
_GAP = 0.01
_FIRST_STEP = 0.1
_LEAST_PRICE = 1e-3
_STILL = 1e-3
"""Codes that move less than this in a sweep have converged."""


def _snr_per_code(code_price: Array) -> Array:
    """The y at which ``ln(1 + y) − y / (1 + y)``, the worth of one more code, equals ``code_price``."""
    u = jnp.sqrt(2 * code_price) + code_price  # ln(1 + y), from above
    for _ in range(2):
        u -= (u + jnp.expm1(-u) - code_price) / -jnp.expm1(-u)
    return jnp.expm1(u)


class _Shares(NamedTuple):
    codes: Array
    power: Array

    def scaled_to_limits(self) -> "_Shares":
        used = _Shares(jnp.where(self.power > 0, self.codes, 0), self.power)
        return _Shares(*(x / jnp.maximum(total(x), 1e-30) for x in used))

    def nats(self, snr: Array) -> Array:
        return self.codes * log1p(snr * self.power / jnp.maximum(self.codes, 1e-20))


class _Alternation(NamedTuple):
    sweeps: Array
    shares: _Shares
    moving: Array


def _respond(w: Array, a: Array, power_price: Array, code_price: Array) -> _Shares:
    """The codes and powers that the two prices call for."""
    power_per_code = jnp.maximum(w / power_price - 1 / a, 0)
    codes_per_power = a / _snr_per_code(jnp.clip(code_price / jnp.maximum(w, 1e-20), 1e-9, 40))

    def alternate(loop: _Alternation) -> _Alternation:
        power = jnp.minimum(loop.shares.codes * power_per_code, 1)
        # A problem that has converged is not updated, so its answer does not depend on the rest of the batch.
        proposal = jnp.minimum(power * codes_per_power, 1)
        moving = largest(jnp.abs(proposal - loop.shares.codes)) > _STILL
        return _Alternation(loop.sweeps + 1, _Shares(jnp.where(moving, proposal, loop.shares.codes), power), moving)

    even = _Shares(codes=jnp.full_like(w, 1 / len(w)), power=0 * w)
    start = _Alternation(jnp.int32(0), even, moving=jnp.ones_like(power_price, bool))
    return jax.lax.while_loop(lambda loop: (loop.sweeps < MAX_SWEEPS) & loop.moving.any(), alternate, start).shares


class _Ascent(NamedTuple):
    steps: Array
    power_price: Array
    code_price: Array
    sums: _Shares
    """Of the iterates, each weighted by its step's number."""
    bound: Array
    done: Array


def solve(weights: Array, snr: Array) -> Allocation:
    """A feasible allocation. It has converged if it is within 1% of a dual bound."""
    active = eligible(weights, snr)
    w, a = jnp.where(active, weights, 0), jnp.where(active, snr, 1)
    w = w / jnp.maximum(largest(w * log1p(a)), 1e-30)

    def ascend(ascent: _Ascent) -> _Ascent:
        shares = _respond(w, a, ascent.power_price, ascent.code_price)
        z = jnp.maximum(w * a / ascent.power_price, 1)
        bound = jnp.minimum(ascent.bound, ascent.power_price + largest(w * (log(z) - 1 + 1 / z)))
        count = (ascent.steps + 1).astype(w.dtype)
        sums = jax.tree.map(lambda old, new: jnp.where(ascent.done, old, old + count * new), ascent.sums, shares)
        over_power, over_codes = total(shares.power) - 1, total(shares.codes) - 1
        size = _FIRST_STEP / jnp.sqrt(count * (over_power**2 + over_codes**2) + 1e-12)
        return _Ascent(
            steps=ascent.steps + 1,
            power_price=jnp.maximum(ascent.power_price + size * over_power, _LEAST_PRICE),
            code_price=jnp.maximum(ascent.code_price + size * over_codes, 0),
            sums=sums,
            bound=bound,
            done=ascent.done | (total(w * sums.scaled_to_limits().nats(a)) >= (1 - _GAP) * bound),
        )

    price = jnp.maximum(best(w * log1p(a), w * a / (1 + a)), _LEAST_PRICE)
    start = _Ascent(
        steps=jnp.int32(0),
        power_price=price,
        code_price=1 - price,
        sums=_Shares(0 * w, 0 * w),
        bound=jnp.full_like(price, jnp.inf),
        done=largest(w) == 0,
    )
    ascent = jax.lax.while_loop(lambda ascent: (ascent.steps < MAX_STEPS) & ~ascent.done.all(), ascend, start)
    shares = ascent.sums.scaled_to_limits()
    return Allocation(shares.codes, shares.power, rate=BITS_PER_NAT * shares.nats(a), converged=ascent.done)
