"""How many resource blocks fit a channel, by 3GPP TS 36.101 for LTE and TS 38.101-1 for NR."""

from typing import Any

import numpy as np

from jaxsched.base.numerics import numpy_for

_BLOCKS: dict[tuple[str, int], dict[float, int]] = {
    ("lte", 15): {1.4: 6, 3: 15, 5: 25, 10: 50, 15: 75, 20: 100},
    ("nr", 15): {5: 25, 10: 52, 15: 79, 20: 106, 25: 133, 30: 160, 40: 216, 50: 270},
    ("nr", 30): {5: 11, 10: 24, 15: 38, 20: 51, 25: 65, 30: 78, 40: 106, 50: 133}
    | {60: 162, 70: 189, 80: 217, 90: 245, 100: 273},
}
"""By the standard and the subcarrier spacing in kHz, and then by the bandwidth in MHz."""


def _by_spacing(standard: str | None) -> dict[int, dict[float, int]]:
    tables: dict[int, dict[float, int]] = {}
    for (its, spacing_khz), table in _BLOCKS.items():
        if standard in (None, its):
            tables[spacing_khz] = dict(sorted((table | tables.get(spacing_khz, {})).items()))
    return tables


def check(bandwidth_mhz: float, spacing_khz: float, standard: str | None) -> None:
    """Raise ValueError unless the standard has such a channel."""
    tables, whose = _by_spacing(standard), standard.upper() if standard else "LTE or NR"
    if spacing_khz not in tables:
        raise ValueError(
            f"radio.spacing_khz = {spacing_khz:g} has no table of bandwidths for {whose}: give "
            f"{' or '.join(map(str, tables))}, or give radio.blocks in place of the bandwidth."
        )
    if not np.isclose(bandwidth_mhz, known := list(tables[int(spacing_khz)])).any():
        raise ValueError(
            f"radio.bandwidth_mhz = {bandwidth_mhz:g} is no channel of {whose} at {spacing_khz:g} kHz: give one of "
            f"{', '.join(map(str, known))}, or give radio.blocks in its place."
        )


def blocks_in(bandwidth_mhz: Any, spacing_khz: Any, standard: str | None) -> Any:
    """The numbers may be traced, so it interpolates between the standard's channels."""
    xp, blocks = numpy_for((bandwidth_mhz, spacing_khz)), None
    for its_khz, table in _by_spacing(standard).items():
        its_blocks = xp.interp(bandwidth_mhz, xp.array(list(table), float), xp.array(list(table.values()), float))
        blocks = its_blocks if blocks is None else xp.where(spacing_khz > 0.75 * its_khz, its_blocks, blocks)
    return float(blocks) if xp is np and not np.ndim(blocks) else blocks  # type: ignore[arg-type]
