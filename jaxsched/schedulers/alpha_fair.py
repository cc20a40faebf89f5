"""Long-term α-fairness under the same average backhaul limit as `MaxMin`."""

from jax import Array

from jaxsched.schedulers.dual import DualScheduler


class AlphaFair(DualScheduler):
    """Maximises ``Σ U(average rate)``, where ``U′(r) = r^−fairness``.

    A fairness of 1 is proportional fairness and 0 is the sum rate. Each user has a target of its own,
    ``s_k = (U′)⁻¹(λ_k)``, up to what the backhaul could give it.
    """

    def target(self, lam: Array, share: Array) -> Array:
        return self.demand(lam, share * (len(lam) if self.pooled else 1))
