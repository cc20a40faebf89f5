"""`Carry`: everything needed to go on with a run, and the names under which a result stores it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.numerics import Sum
from jaxsched.engine.meters.waits import Waits
from jaxsched.engine.state import MeanChannels, State
from jaxsched.engine.tally import Tally
from jaxsched.scenario.leaves import Leaves, by_path


class Carry(NamedTuple):
    """Every array but a histogram has lanes last. Its field names are part of the result file's format."""

    state: State
    sources: dict[str, Any]
    """Each process's state at the start of the current block."""
    tally: Tally
    totals: dict[str, Sum]
    opening: Any
    """The scheduler's state in the block where the warm-up ended."""
    waits: Waits | None = None
    """With queues. Autodiff does without it."""
    drops: MeanChannels | None = None
    """Where each seed places its own users: their channels. They follow from the seed, so a result does not store them.

    The geometry is slow to compile, so it is worked out once, before the first period.
    """

    def named(self) -> Leaves:
        """The arrays, with lanes last, under the names that they have in a result file."""
        return {
            path.removeprefix("sources.").replace("state.history.", "state.books."): np.moveaxis(
                np.asarray(leaf), lane_axis(path, leaf), -1
            )
            for path, leaf in by_path(self._replace(drops=None)).items()
        }

    def restored(self, stored: Leaves) -> "Carry":
        """This fresh carry with ``stored`` arrays in place of its own. What they lack starts afresh."""
        arrays = {name: stored.get(name, fresh) for name, fresh in self.named().items()}
        leaves = [np.moveaxis(np.asarray(x), -1, lane_axis(name, x)) for name, x in arrays.items()]
        structure = jax.tree.structure(self._replace(drops=None))
        return jax.tree.unflatten(structure, leaves)._replace(drops=self.drops)


def lane_axis(path: str, array: Any) -> int:
    """Of the array at this ``path`` of a `Carry`."""
    return 0 if "waits.histograms." in path else np.ndim(array) - 1
