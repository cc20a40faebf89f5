import numpy as np
import pytest

import jaxsched as js


@pytest.fixture
def grid(paper):
    return paper.set({"harvest": js.Grid()})


def test_few_seeds_still_make_a_large_sample(grid):
    few, usual = js.optimum(grid, 64), js.optimum(grid)
    assert abs(few.min_rate_bps - usual.min_rate_bps) < few.ci95 + usual.ci95 < 0.01 * usual.min_rate_bps


def test_the_interval_matches_the_spread_between_samples(grid):
    bounds = [js.optimum(grid, 64, 256, seed=seed) for seed in range(30)]
    spread = np.std([x.min_rate_bps for x in bounds], ddof=1)
    assert np.mean([x.ci95 for x in bounds]) == pytest.approx(2 * spread, rel=0.3)
    assert js.optimum(grid.set({"backhaul.capacity_bps": 5e5}), 64, 256).ci95 == 0
