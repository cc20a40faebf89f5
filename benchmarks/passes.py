"""How many passes the allocation's loop makes in a period. The slowest seed of a chunk decides."""

import jax
import numpy as np

import jaxsched as js
from jaxsched.allocation import exact


def mean_passes(scenario: js.Scenario, widths: tuple[int, ...], periods: int = 16_384) -> dict[int, float]:
    """For chunks of each width, on 64 periods from all through a run."""
    signals = ["lambda", "mu", "gain", "power_w", "voice_power_w"]
    trace = js.simulate(scenario, max(widths), periods, record=signals, stride=periods // 64).trace
    data_w = trace["power_w"].sum(-1, keepdims=True)
    radiated_w = data_w + trace["voice_power_w"][..., None] + scenario.power.pilot_w
    snr_per_w = trace["gain"][..., : scenario.channel.data_users] / scenario.radio.noise_w
    problems = trace["lambda"] - trace["mu"], scenario.radio.whole_cell_snr(snr_per_w, data_w, radiated_w)
    weights, snr = (np.moveaxis(np.asarray(x, np.float32), 0, -1) for x in problems)
    count = jax.jit(lambda weights, snr: exact._search(exact._gather_crowd(weights, snr)[0]).passes)
    return {n: float(np.mean([count(w[:, :n], a[:, :n]) for w, a in zip(weights, snr, strict=True)])) for n in widths}


def passes() -> None:
    for width, mean in mean_passes(js.scenarios.paper(), widths=(1, 256, 512, 4096)).items():
        print(f"chunks of {width} seeds: {mean:.2f} passes a period, the first included")
