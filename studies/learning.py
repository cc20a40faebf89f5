"""Train a small network as an energy policy, from a random start: on one link, and on the paper's cell."""

import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched as js
from jaxsched import plots
from studies.common import Study
from studies.policies import CELL, SUN, best_fraction

LINK = js.Scenario().set(
    {
        "period_s": 1,
        "radio": {"chip_rate_hz": 1e6, "spreading_factor": 1, "codes": 1, "orthogonality": 0, "noise_w": 1},
        "channel": {"data_path_loss_db": [0], "voice_path_loss_db": [], "fading": js.NoFading()},
        "power": {"max_traffic_w": 10, "pilot_w": 0, "circuit_w": 0},
        "backhaul.capacity_bps": 1e9,
        "battery.capacity_j": 10,
        "harvest": js.Bernoulli(0.1, packet_j=10),
        "scheduler": js.MaxRate(),
    }
)
"""One user, who earns ½ log2(1 + g) for g joules. A packet refills the battery."""
LINK_OPTIMUM_BPS = 0.346643 * 2e6
"""Shaviv and Özgür (2016)."""


def affine(layer: dict[str, Any], x: Any) -> Any:
    """``w @ x + b``. Spelt out, so small a product stays inside the period's one kernel."""
    return layer["b"] + sum(layer["w"][:, i, None] * row for i, row in enumerate(x))


class Network(js.Policy):
    """Serves the calls, and gives data a share of the power that is left, by the charge and the best channel."""

    differentiable: ClassVar[bool] = True
    layers: list

    def step(self, state: None, supply: js.Supply) -> tuple[Any, None]:
        links, weights = supply.links, supply.weights
        worth = (weights * jnp.log1p(links.snr(links.most_w))).max(0) / (weights.mean(0) + 1e-9)
        x = jnp.stack([4 * supply.fill - 2, jnp.log(worth + 0.01)])
        for layer in self.layers[:-1]:
            x = jnp.tanh(affine(layer, x))
        share = jax.nn.sigmoid(3 * affine(self.layers[-1], x))[0]
        return supply.after_calls(share * links.most_w), state


def random_network(seed: int, sizes: Sequence[int] = (2, 8, 1)) -> Network:
    rng = np.random.default_rng(seed)
    return Network(
        [
            {"w": rng.normal(size=(m, n)) / np.sqrt(n), "b": rng.normal(size=(m, 1)) / 4}
            for n, m in itertools.pairwise(sizes)
        ]
    )


def train(cell: js.Scenario, periods: int, steps: int, limits: Sequence[str] = ()) -> js.Tuning:
    start, fresh = time.process_time(), cell.set({"policy": random_network(0)})
    found = js.tune(fresh, "min_rate", ["policy.layers"], 64, periods, steps, constraints=limits)
    print(f"trained in {time.process_time() - start:.0f} s of CPU time", flush=True)
    return found


def judge(name: str, cell: js.Scenario, seeds: int, periods: int) -> js.Result:
    """The exact model, on seeds that no training has seen."""
    run = js.simulate(cell, seeds, periods, warmup=periods // 3, seed=10**6)
    print(f"  {name}: {run.estimate('min_rate_bps').show('bit/s')}, downtime {run.estimate('downtime').show('%')}")
    return run


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    if study.quick:
        warnings.simplefilter("ignore", UserWarning)  # so few steps may miss a target
    link, size = train(LINK, study.pick(1000, 300), study.pick(200, 60)), study.pick((512, 60_000), (64, 10_000))
    fraction = judge("the best α", LINK.set({"battery.alpha": 0.251}), *size).min_rate_bps.mean()
    learnt = judge("the network", link.scenario, *size).min_rate_bps.mean()
    study.found["one link"] = {"the network": learnt / LINK_OPTIMUM_BPS, "the best α": fraction / LINK_OPTIMUM_BPS}
    print(f"one link: {learnt / LINK_OPTIMUM_BPS:.2%} of the optimum, and the best α {fraction / LINK_OPTIMUM_BPS:.2%}")

    cloudy, size = CELL.set({SUN: 0.5}), study.pick((64, 30_000), (64, 6000))
    cell = train(cloudy, study.pick(3000, 1000), study.pick(150, 20), ["downtime <= 1%"])
    rivals = {
        "the best α": best_fraction(cloudy, np.geomspace(0.03, 0.1, study.pick(48, 8)), 16, size[1]),
        "EnergyPrice": cloudy.set({"policy": js.EnergyPrice()}),
        "the network": cell.scenario,
    }
    low, high, learnt = (judge(name, rival, *size).min_rate_bps.mean() for name, rival in rivals.items())
    study.found["the paper's cell"] = dict(zip(rivals, (low, high, learnt), strict=True))
    print(f"the paper's cell: the network closes {(learnt - low) / (high - low):.0%} of the gap")

    with study.figure("learning", 1, 2) as (left, right):
        for ax, tuning, title in ((left, link, "one link"), (right, cell, "the paper's cell, p = 0.5")):
            rate = -tuning.history["objective"] / 1e3
            plots.band(range(len(rate)), [rate], ax, label="the network, in training")
            ax.set(xlabel="step of training", ylabel="minimum rate (kbit/s)", title=title)
        marks = [(left, LINK_OPTIMUM_BPS, "the optimum", "-"), (left, fraction, "the best α", ":")]
        for ax, level, label, style in [*marks, (right, high, "EnergyPrice", "-"), (right, low, "the best α", ":")]:
            ax.axhline(level / 1e3, color="black", linewidth=1, linestyle=style, label=label)
            ax.legend(fontsize="small")
    return study.found


if __name__ == "__main__":
    main()
