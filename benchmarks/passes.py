"""How many passes the allocation's loop makes in a period. The slowest seed of a chunk decides."""

from typing import Any

import jax
import numpy as np

import jaxsched as js
from jaxsched.base import backend
from jaxsched.radio.wcdma import exact


def count_passes(scenario: Any, widths: tuple[int, ...], periods: int = 16_384) -> dict[int, np.ndarray]:
    """For chunks of each width, on 64 periods from all through a run."""
    signals = ["lambda", "mu", "gain", "power_w", "voice_power_w"]
    trace = js.simulate(scenario, max(widths), periods, record=signals, stride=periods // 64).trace
    data_w = trace["power_w"].sum(-1, keepdims=True)
    radiated_w = data_w + trace["voice_power_w"][..., None] + scenario.power.pilot_w
    snr_per_w = trace["gain"][..., : scenario.channel.data_users] / scenario.radio.noise_w
    problems = trace["lambda"] - trace["mu"], scenario.radio.whole_cell_snr(snr_per_w, data_w, radiated_w)
    weights, snr = (np.moveaxis(np.asarray(x, np.float32), 0, -1) for x in problems)
    count = jax.jit(lambda weights, snr: exact._search(exact._eligible_users(weights, snr)[0]).passes)
    return {n: np.array([count(w[:, :n], a[:, :n]) for w, a in zip(weights, snr, strict=True)]) for n in widths}


def passes() -> None:
    unrolled = 1 + backend.layout_for("cuda").unrolled_passes
    for width, counts in count_passes(js.scenarios.paper(), widths=(1, 32, 64, 512, 4096)).items():
        print(
            f"{width} seeds side by side: {counts.mean():.2f} passes a period, the first included, and "
            f"{np.maximum(counts - unrolled, 0).mean():.2f} beyond the {unrolled} that a GPU unrolls"
        )
