"""The scenarios whose results a release has corrected. Work from before a correction is not mixed with later work."""

from collections.abc import Mapping

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.engine.meters.kinds import BIN_WIDTH, BINS, BINS_PER_DOUBLING
from jaxsched.engine.meters.waits import DELAYS
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.scenario.scenario import Scenario

FIRST_VERSION = "0.1.0"
"""What both releases before 0.3.0 called themselves."""


def corrected_since(versions: Mapping[str, str], scenario: Scenario) -> str:
    """What has been corrected in ``scenario`` since the release in ``versions``, or ""."""
    if versions.get("jaxsched") != FIRST_VERSION:
        return ""
    own_policy = type(scenario.policy) is not FixedFraction
    changed = {
        "finite traffic": scenario.has_queues,
        "policies with off hours": own_policy and scenario.power.has_off_hours,
        "policies with the paper's solver": own_policy and getattr(scenario.scheduler, "solver", None) == "paper",
    }
    return " and ".join(name for name, applies in changed.items() if applies)


def with_waits_past_latency(state: dict[str, np.ndarray], scenario: Scenario) -> dict[str, np.ndarray]:
    """A stored final state. If it is of release 0.3, its waits past the latency are made from its whole delays."""
    whole, past = (f"waits.histograms.{histogram.name}" for histogram in (DELAYS, DELAYS.past_offset))
    if not scenario.has_latency or whole not in state or past in state:
        return state
    warn(
        f"This run began with an earlier release, which kept its delays only to {BIN_WIDTH:.1%}, latency included. Its "
        "percentiles of delay may be off by that much, whatever their intervals say: run it anew for finer ones."
    )
    middles_s = DELAYS.lowest * 2 ** (np.arange(BINS) / BINS_PER_DOUBLING)
    bins = DELAYS.bin_of(np.maximum(middles_s - scenario.backhaul.latency_s, scenario.period_s), np).astype(int)
    counts = np.zeros_like(state[whole])  # [user, bin, seed]
    np.add.at(counts.swapaxes(0, 1), bins, state[whole].swapaxes(0, 1))
    return state | {past: counts}
