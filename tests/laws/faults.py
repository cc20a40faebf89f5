"""Faults that jaxsched once had, each with a case and the law that must catch it.

In `tests`, ``python -m laws.faults [NAME]`` puts each back, and fails unless its laws break. Each needs a process of
its own, as compiled programs would outlive the patch.
"""

import dataclasses
import subprocess
import sys
import warnings
from unittest.mock import patch

import jax.numpy as jnp

import jaxsched as js
from jaxsched.design import env
from jaxsched.engine import deciding, period
from jaxsched.model.backhaul import Backhaul
from jaxsched.radio import allocation, base
from laws import laws

QUICK = {"channel.fading": "Rayleigh", "harvest": "Bernoulli", "scheduler": "ProportionalFair"}
NIGHTS = QUICK | {"power.off_from_s": "on"}
STREAMS = QUICK | {"traffic": "SteadyRate"}
optimum, step = js.optimum, period.step


def blind_to_off_hours():
    def supply(**fields):
        return js.Supply(**fields | {"on": 1.0, "share_on": 1.0})

    return patch.object(deciding, "Supply", supply)


def one_user_a_period():
    def fill(solve, weights, queued, alone, in_turn):
        grant = solve(weights)
        return allocation.trim(grant, jnp.minimum(queued / (grant.rate + 1e-15), 1))

    return patch.object(base, "fill", fill)


def endless_backhaul():
    return patch.object(Backhaul, "crossing_bits", lambda self, waiting_bits, time_s: waiting_bits)


def bound_without_terms():
    return patch.object(js, "optimum", lambda run, *size: optimum(run.scenario, *size))


def env_weights(change):
    def changed(scenario, state, inputs, spec, action):
        return step(scenario, state, inputs, spec, action._replace(weights=change(action.weights)))

    return patch.object(env, "step", changed)


def env_with_the_exact_solver():
    def exact(scenario, *rest):
        scheduler = dataclasses.replace(scenario.scheduler, solver="exact")
        return step(dataclasses.replace(scenario, scheduler=scheduler), *rest)

    return patch.object(env, "step", exact)


def env_blind_to_queues():
    def within_queues(self, solve, weights, in_turn, **caps):
        if self.imposed_weights is None:
            return as_it_is(self, solve, weights, in_turn, **caps)
        return self.trimmed(solve(self.imposed_weights))

    as_it_is = js.Cell.within_queues
    return patch.object(js.Cell, "within_queues", within_queues)


def reward_without_prices():
    return patch.object(env, "_read_reward", lambda *_: lambda info: info["least_served_mbit"])


FAULTS = {
    "price in off hours": (
        blind_to_off_hours,
        NIGHTS | {"policy": "EnergyPrice"},
        [laws.off_hours_cost_no_more_than_their_share],
    ),
    "constant power in off hours": (
        blind_to_off_hours,
        NIGHTS | {"policy": "ConstantPower"},
        [laws.a_plain_loop_agrees],
    ),
    "idling": (
        one_user_a_period,
        STREAMS,
        [laws.no_resource_idles_while_a_permitted_bit_waits, laws.a_stable_load_is_carried_in_full],
    ),
    "backhaul": (endless_backhaul, QUICK | {"traffic": "Files"}, [laws.no_bit_is_faster_than_the_backhaul]),
    "bound": (bound_without_terms, QUICK, [laws.the_bound_is_not_beaten]),
    "Env's queues": (env_blind_to_queues, STREAMS, [laws.env_agrees]),
    "Env's weight of 0": (lambda: env_weights(lambda weights: weights + 1e-6), STREAMS, [laws.env_agrees]),
    "Env's solver": (
        env_with_the_exact_solver,
        QUICK | {"scheduler": "MaxMin", "scheduler.solver": "paper"},
        [laws.env_agrees],
    ),
    "Env's day": (lambda: patch.object(env, "_day_s", lambda _: 86_400), NIGHTS, [laws.env_agrees]),
    "Env's reward": (reward_without_prices, NIGHTS, [laws.env_agrees]),
}

if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(max([subprocess.call([sys.executable, "-m", "laws.faults", name]) for name in FAULTS]))
    warnings.simplefilter("ignore")
    put_back, case, catching = FAULTS[sys.argv[1]]
    with put_back():
        broken = laws.broken_laws(case, catching)
    print(f"{sys.argv[1]}: breaks {', '.join(broken) or 'no law'}")
    sys.exit(len(broken) < len(catching))
