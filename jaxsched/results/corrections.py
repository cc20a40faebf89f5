"""The scenarios whose results a release has corrected. Work from before a correction is not mixed with later work."""

from collections.abc import Mapping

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
