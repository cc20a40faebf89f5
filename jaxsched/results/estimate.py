"""Means over seeds, with 95% intervals."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsched.units import scale_for


class Estimate(NamedTuple):
    """A mean and the half-width of its 95% interval (Student's t). One seed gives an infinite width."""

    mean: Any
    ci95: Any

    def at(self, index: Any) -> "Estimate":
        """One element of an array of estimates."""
        return Estimate(self.mean[index], self.ci95[index])

    def show(self, unit: str = "") -> str:
        """A scalar estimate in readable units, such as ``"139.4 ± 0.21 kbit/s"``."""
        factor, name = scale_for(float(self.mean), unit)
        spread = f" ± {float(f'{self.ci95 / factor:.2g}'):g}" if math.isfinite(self.ci95) else ""
        return f"{float(f'{self.mean / factor:.4g}'):g}{spread} {name}".strip()

    def to_json(self) -> dict[str, Any]:
        """Plain data, with null where JSON has no number."""
        plain = np.frompyfunc(lambda x: float(x) if math.isfinite(x) else None, 1, 1)
        return {key: np.asarray(plain(values)).tolist() for key, values in self._asdict().items()}


def estimate(samples: ArrayLike, axis: int = 0) -> Estimate:
    """The mean of independent ``samples`` along ``axis``."""
    from scipy.special import stdtrit  # it is slow to import, and a run need not wait for that

    values = np.asarray(samples, np.float64)
    count, mean = values.shape[axis], values.mean(axis)
    if count < 2:
        return Estimate(mean, mean * 0 + np.inf)
    return Estimate(mean, stdtrit(count - 1, 0.975) * values.std(axis, ddof=1) / math.sqrt(count))
