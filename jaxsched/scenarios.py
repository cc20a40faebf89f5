"""Ready-made scenarios: `paper` and `village`."""

from jaxsched.scenario.presets import paper, village

__all__ = ["paper", "village"]
