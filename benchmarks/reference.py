"""The model written plainly, one period at a time in float64, sharing no code with the package.

It is the tests' oracle and the benchmarks' slow baseline.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def rates_by_pairs(weights: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """The optimal rates in bit/s/Hz, by trying every user alone and every pair."""
    users = [k for k in range(len(snr)) if weights[k] > 0 and snr[k] > 0]
    options = [np.zeros(len(snr)), *(np.eye(len(snr))[k] * np.log2(1 + snr[k]) for k in users)]
    own = weights * snr / (1 + snr)

    def profit(k: int, price: float) -> float:
        z = max(weights[k] * snr[k] / price, 1)
        return weights[k] * (np.log(z) - 1 + 1 / z)

    for i, j in itertools.permutations(users, 2):

        def lead(price: float, i: int = i, j: int = j) -> float:
            return profit(i, price) - profit(j, price)

        if own[i] > own[j] and lead(own[j]) > 0 > lead(own[i]):
            price = brentq(lead, own[j], own[i], xtol=1e-300, rtol=1e-14)
            power = np.maximum(weights[[i, j]] / price - 1 / snr[[i, j]], 0)
            share = (1 - power[1]) / (power[0] - power[1])
            options.append(np.zeros(len(snr)))
            options[-1][[i, j]] = [share, 1 - share] * np.log2(1 + snr[[i, j]] * power)
    return max(options, key=lambda rates: weights @ rates)


def cvxpy_solver(users: int) -> Solver:
    """The same by CVXPY, with the problem built once."""
    import cvxpy as cp

    w, a = cp.Parameter(users, nonneg=True), cp.Parameter(users, nonneg=True)
    codes, power, nats = (cp.Variable(users, nonneg=True) for _ in range(3))
    limits = [nats <= -cp.rel_entr(codes, codes + cp.multiply(a, power)), cp.sum(codes) <= 1, cp.sum(power) <= 1]
    problem = cp.Problem(cp.Maximize(w @ nats), limits)

    def solve(weights: np.ndarray, snr: np.ndarray) -> np.ndarray:
        w.value, a.value = np.maximum(weights, 0), snr * (weights > 0)
        problem.solve(solver=cp.CLARABEL)
        return np.asarray(nats.value) / np.log(2)

    return solve


def step(s: Any, state: tuple, gain: np.ndarray, harvest_j: float, solver: Solver = rates_by_pairs) -> tuple:
    """One period of a lossless `MaxMin` scenario: the new (battery, λ, μ), the rates and the calls served."""
    battery, lam, mu = state
    users, pilot, circuit = len(lam), s.power.pilot_w, s.power.circuit_w
    theta, noise, target = s.radio.orthogonality, s.radio.noise_w, s.voice.sinr_target
    budget = min(s.power.max_traffic_w, s.battery.alpha * battery / s.period_s - pilot - circuit)
    rate, served, drawn = np.zeros(users), 0, 0.0
    if budget >= 0:
        voice = np.sort(gain[users:])[::-1]

        def needs(power: float) -> np.ndarray:
            return np.cumsum(target * (theta * (power + pilot) + noise / voice))

        if s.voice.remedy == "raise_alpha":
            ceiling = min(s.power.max_traffic_w, battery / s.period_s - pilot - circuit)
            last = (needs(ceiling) <= ceiling).sum() - 1
            if last >= 0 and needs(budget)[last] > budget:
                budget = brentq(lambda p: needs(p)[last] - p, budget, ceiling, xtol=1e-300) * (1 + 1e-12)
        served = len(voice) if s.voice.remedy == "lower_sinr" else int((needs(budget) <= budget).sum())
        left = max(budget - np.r_[0, needs(budget)][served], 0)
        h = gain[:users]
        snr = s.radio.spreading_factor / s.radio.codes * left * h / (theta * (budget + pilot) * h + noise)
        rate = s.radio.chip_rate_hz * s.radio.codes / s.radio.spreading_factor * solver(lam - mu, snr)
        drawn = s.period_s * (pilot + circuit + budget - (0 if (lam > mu).any() else left))
    share = (s.backhaul.capacity_bps - s.backhaul.voice_bps) / (s.backhaul.overhead * users) / 1e6
    wanted, size = min(lam.sum() ** (-1 / s.scheduler.fairness), share), s.scheduler.step_size
    lam, mu = np.maximum(lam + size * (wanted - rate / 1e6), 0), np.maximum(mu + size * (rate / 1e6 - share), 0)
    return (float(np.clip(battery - drawn + harvest_j, 0, s.battery.capacity_j)), lam, mu), rate, served
