"""Means over seeds, with 95% intervals."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsched.base.checks import is_traced
from jaxsched.units import scale_for


class Estimate(NamedTuple):
    """A mean and the half-width of its 95% interval (Student's t). One seed gives an infinite width.

    For a share of which nothing was seen, the mean is 0 and ``ci95`` is an upper limit. Where there was nothing to
    measure, such as the delay of a user without data, the mean is 0 and ``ci95`` is infinite.
    """

    mean: Any
    ci95: Any

    def at(self, index: Any) -> "Estimate":
        """One element of an array of estimates."""
        return Estimate(self.mean[index], self.ci95[index])

    def show(self, unit: str = "") -> str:
        """A scalar estimate in readable units, such as ``"139.4 ± 0.21 kbit/s"``."""
        if math.isnan(self.mean):
            return "n/a"
        if self.mean == 0 and self.ci95 == math.inf and unit != "%":
            return "unknown"
        factor, name = scale_for(float(self.mean) or float(self.ci95), unit)
        if self.mean == 0 and 0 < self.ci95 < math.inf and unit == "%":
            return f"0 (below {float(f'{self.ci95 / factor:.2g}'):g} {name})"
        spread = f" ± {float(f'{self.ci95 / factor:.2g}'):g}" if math.isfinite(self.ci95) else ""
        return f"{float(f'{self.mean / factor:.4g}'):g}{spread} {name}".strip()

    def to_json(self) -> dict[str, Any]:
        """Plain data, with null where JSON has no number."""
        plain = np.frompyfunc(lambda x: float(x) if math.isfinite(x) else None, 1, 1)
        return {key: np.asarray(plain(values)).tolist() for key, values in self._asdict().items()}


def student_factor(samples: ArrayLike) -> Any:
    """The half-width of a 95% interval from so many samples, in standard errors."""
    from scipy.special import stdtrit  # it is slow to import, and a run need not wait for that

    return stdtrit(np.maximum(np.asarray(samples) - 1, 1), 0.975)


def estimate(samples: ArrayLike, axis: int = 0) -> Estimate:
    """The mean of independent ``samples`` along ``axis``."""
    values: Any = samples if is_traced(samples) else np.asarray(samples, np.float64)
    count, mean = values.shape[axis], values.mean(axis)
    if count < 2:
        return Estimate(mean, mean * 0 + np.inf)
    spread = (jax.lax.stop_gradient(values) if is_traced(values) else values).std(axis, ddof=1)
    return Estimate(mean, float(student_factor(count)) * spread / math.sqrt(count))
