"""Run the benchmarks named on the command line, or all of them."""

import argparse
import os
import warnings

import jax

import jaxsched as js
from benchmarks import (
    accelerators,
    adaptive,
    foresight,
    gradients,
    lte,
    passes,
    routes,
    scale,
    speed,
    stages,
    survey,
    versions,
)

PARTS = {
    part.__name__: part
    for part in (
        *(speed.speed, routes.routes, speed.command, speed.schedulers, stages.stages, passes.passes),
        *(gradients.cost, survey.survey, gradients.tuning),
        *(scale.sweeps, scale.growth, scale.users),
        *(lte.lte, lte.sionna, lte.sleep),
        *(adaptive.adaptive, foresight.foresight),
        *(versions.versions, versions.waiting),
        accelerators.accelerators,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
names = parser.parse_args().parts or [name for name in PARTS if name != "accelerators"]  # it needs its own environment
if unknown := set(names) - set(PARTS):
    parser.error(f"{', '.join(unknown)} is not a benchmark: choose from {', '.join(PARTS)}")
warnings.simplefilter("ignore", js.UnsettledWarning)
print(f"device: {jax.device_count()} x {jax.devices()[0].device_kind}, {os.cpu_count()} cores, jax {jax.__version__}")
for name in names:
    print(f"\n[{name}]", flush=True)
    PARTS[name]()
