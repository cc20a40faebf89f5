"""What a gradient costs, how right it is, and tuning against a grid."""

import functools
from typing import Any

import jax

import jaxsched as js
from benchmarks.timing import in_fresh_process, race, seconds

PAPER = js.scenarios.paper()
RAYLEIGH = PAPER.set({"channel.fading": js.Rayleigh()})
THREE = ["battery.alpha", "scheduler.step_size", "battery.capacity_j"]
TWENTY = [
    *THREE,
    *("harvest.probability", "harvest.packet_j", "backhaul.capacity_bps", "power.max_traffic_w", "power.pilot_w"),
    *("power.circuit_w", "voice.sinr_target", "radio.orthogonality"),
    *("channel.data_path_loss_db", "channel.voice_path_loss_db"),  # nine numbers
]


def cost() -> None:
    def min_rate(values: dict[str, Any], gradient: str = "autodiff") -> Any:
        return js.simulate(PAPER.set(values), 1024, 4096, gradient=gradient).min_rate_bps.mean()

    three, twenty = ({path: PAPER.get(path) for path in paths} for paths in (THREE, TWENTY))
    rivals = {
        "forward run": functools.partial(min_rate, {}),
        "grad, 3 parameters": functools.partial(jax.grad(min_rate), three),
        "grad, 20 parameters": functools.partial(jax.grad(min_rate), twenty),
        "differences, 3 parameters": functools.partial(
            jax.grad(functools.partial(min_rate, gradient="differences")), three
        ),
        "jacfwd, 3 parameters": functools.partial(jax.jacfwd(min_rate), three),
    }
    first = {name: seconds(work) for name, work in rivals.items()}
    for name, took in (times := race(rivals)).items():
        print(f"{name}: {took / times['forward run']:.1f} forward runs (compiling {first[name] - took:.0f} s)")
    run = "js.simulate(paper.set({'channel.data_path_loss_db': a}), 256, 100_000).min_rate_bps.mean()"
    peak = in_fresh_process(f"jax.grad(lambda a: {run})(paper.channel.data_path_loss_db)")[1]
    print(f"reverse mode over 256 seeds x 100,000 periods: {peak:.0f} MB at most")


def tuning() -> None:
    """Each rival has a process of its own, so that all pay for their compiling."""
    setup = f"""
bounds = dict(zip({THREE}, [(0.05, 1.0), (1e-4, 0.3), (4e-5, 1e-3)]))
poor = paper.set({{"channel.fading": "Rayleigh", "harvest.probability": 0.6, "battery.initial": 0}})
poor = poor.set(dict(zip(bounds, [0.9, 2e-4, 5e-5])))
axes = {{path: np.geomspace(*ends, 10) for path, ends in bounds.items()}}
"""
    for seeds, periods in ((32, 6000), (128, 10_000)):
        grid = f"js.sweep(poor, axes, {seeds}, {periods}, warmup={periods // 2})"
        slow, _, best = in_fresh_process(f"{setup}answer = {grid}.min_rate_bps.mean(-1).max()")
        for gradient in ("autodiff", "differences"):
            tune = f"js.tune(poor, 'min_rate', bounds, {seeds}, {periods}, gradient={gradient!r})"
            took, _, found = in_fresh_process(f"{setup}answer = {tune}.after.min_rate_bps.mean()")
            print(
                f"{seeds} seeds x {periods:,}, {gradient}: {found / best:.1%} of a 1,000-point grid's best, "
                f"in {took:.0f} s to {slow:.0f} s ({slow / took:.1f} x)"
            )
