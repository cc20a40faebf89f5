"""Whether `EnergyPrice` or the bound is loose when fades are slow and the battery is small.

`optimum` takes the battery as endless. A tighter bound keeps the real battery, and knows every fade in advance, but
no packet. It maximises the bound's own weighted rate, less a price on downtime, by dynamic programming over the charge.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsched as js

CELL = js.scenarios.paper().set(
    {"harvest.probability": 0.45, "policy": js.EnergyPrice(), "scheduler.adaptive": True}
    | {"channel.voice_path_loss_db": []}
)
SEEDS, PERIODS, WARMUP = 16, 50_000, 20_000
QUANTUM_J = 1e-6
"""The step of the charge and of a period's energy. The idle draw is rounded down to it."""
DOWN_PRICES = (1, 2, 4)
"""In units of the bound. Each gives an upper bound, and the least is taken."""


def _weighted_rates_bps(cell: js.Scenario, gain: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``[period, quanta spent on data, seed]``."""
    power, found = cell.power, []
    for quanta in range(int(np.ceil(power.max_traffic_w * cell.period_s / QUANTUM_J)) + 1):
        data_w = min(quanta * QUANTUM_J / cell.period_s, power.max_traffic_w)
        snr = cell.radio.whole_cell_snr(gain / cell.radio.noise_floor_w, data_w, data_w + power.pilot_w)  # type: ignore[attr-defined]
        found.append(np.asarray(js.allocate(weights, snr).rate) @ weights * cell.radio.bandwidth_hz)
    return np.transpose(found, (2, 0, 1))


def _best_mean(cell: js.Scenario, rates_bps: np.ndarray, down_price_bps: float) -> float:
    """The most that the rate less the price of downtime can average, from a full battery."""
    full, packet = (round(cell.get(path) / QUANTUM_J) for path in ("battery.capacity_j", "harvest.packet_j"))
    charge, idle = np.arange(full + 1), int(cell.power.idle_w * cell.period_s / QUANTUM_J)

    def earlier(value: Array, rate_bps: Array) -> tuple[Array, Array]:
        left = value + cell.get("harvest.probability") * (value[np.minimum(charge + packet, full)] - value)
        best = left - down_price_bps
        for spent, rate in enumerate(rate_bps, idle):
            best = best.at[spent:].max(rate + left[:-spent])
        return best - best[-1], best[-1]

    gains = jax.lax.scan(earlier, jnp.zeros((full + 1, SEEDS)), jnp.asarray(rates_bps), reverse=True)[1]
    return float(np.mean(gains, dtype=float))


def foresight() -> None:
    run = js.simulate(CELL, SEEDS, PERIODS, warmup=WARMUP, record="gain")
    bound, gain = js.optimum(run), run.trace["gain"][:, WARMUP:]
    rates_bps, prices = _weighted_rates_bps(CELL, gain, bound.weights), bound.min_rate_bps * np.array(DOWN_PRICES)
    foreseen_bps = min(_best_mean(CELL, rates_bps, x) + x * run.downtime.mean() for x in prices)
    print(f"knowing every fade, on the real battery: at most {foreseen_bps / bound.min_rate_bps:.1%} of the bound")
    for factor in (1, 10):
        cell = CELL.set({"battery.capacity_j": factor * CELL.battery.capacity_j, "battery.initial": 0.5})
        run = js.simulate(cell, SEEDS, PERIODS, warmup=WARMUP)
        print(f"{factor} x the battery: {run.min_rate_bps.mean() / js.optimum(run).min_rate_bps:.1%} of the bound")
