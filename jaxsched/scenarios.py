"""Ready-made scenarios: `paper`, `village` and `rural_macro`."""

from jaxsched.scenario.presets import paper, rural_macro, village

__all__ = ["paper", "rural_macro", "village"]
