"""How near the methods that need no tuning come to `optimum`, over cells of very different rates."""

from typing import Any

import numpy as np

import jaxsched as js

GRID = js.scenarios.paper().set({"harvest": js.Grid(), "channel.fading": js.Rayleigh(), "scheduler.adaptive": True})
BACKHAUL = "backhaul.capacity_bps"
WIDE = {"radio": {"chip_rate_hz": 1e8, "orthogonality": 0, "codes": 16}, "power.max_traffic_w": 1}
CELLS: list[tuple[float, float, dict[str, Any]]] = [
    (114.5, 124.5, {}),
    (150, 160, {}),
    (80, 150, {}),
    (114.5, 124.5, WIDE),
]
"""The least and the most path loss, and other changes."""


def _run(cell: js.Scenario) -> js.Result:
    return js.simulate(cell, 16, 20_000, warmup=10_000)


def adaptive() -> None:
    for users in (2, 6, 20, 32, 60):
        ample, binding, over = [], [], []
        for nearest_db, furthest_db, changes in CELLS:
            losses_db = np.linspace(nearest_db, furthest_db, users)
            cell = GRID.set({"channel.data_path_loss_db": losses_db, BACKHAUL: 1e12, **changes})
            best_bps = js.optimum(cell, 256, 256).min_rate_bps
            ample.append(_run(cell).min_rate_bps.mean() / best_bps)
            halved = cell.set({BACKHAUL: cell.backhaul.voice_bps + cell.backhaul.overhead * users * best_bps / 2})
            run = _run(halved)
            binding.append(run.min_rate_bps.mean() / halved.share_bps)
            over.append(run.rate_bps.max() / halved.share_bps)
        print(
            f"{users} users: {min(ample):.1%} to {max(ample):.1%} of the optimum; with half of that in backhaul, "
            f"at least {min(binding):.1%} and at most {max(over):.3f} of the share",
            flush=True,
        )
    run = _run(GRID.set({"channel.fading": js.Jakes()}))
    print(f"the paper's cell with Jakes: {run.min_rate_bps.mean() / js.optimum(run).min_rate_bps:.1%}")
