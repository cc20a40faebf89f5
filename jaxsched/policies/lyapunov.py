"""A baseline from the literature on Lyapunov optimisation."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import Number, number
from jaxsched.policies.base import AfterCalls, Policy, Supply
from jaxsched.policies.pricing import at_price, track_unit


class Lyapunov(Policy):
    """Huang and Neely's rule (arXiv:1012.1945): the price of energy falls in a straight line as the battery fills.

    The price is in units of what a watt is worth at the power that the harvest affords, so it needs no V.
    """

    differentiable: ClassVar[bool] = True
    empty_price: Number = number(3.0, "", 0, 1e6, "Price of energy in an empty battery")
    free_fill: Number = number(1.0, "", 0.01, 100, "Share of a full battery from which energy is free")

    def init(self, users: int, seeds: int) -> Array:
        return jnp.zeros(seeds)

    def step(self, unit: Array, supply: Supply) -> tuple[AfterCalls, Array]:
        unit = track_unit(unit, supply)
        price = unit * self.empty_price * jnp.maximum(1 - supply.fill / self.free_fill, 0)
        return at_price(price, supply), unit
