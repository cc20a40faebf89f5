"""Path loss in dB from distances, which may be traced. Each model warns of concrete values outside its range."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsched.base.checks import is_traced, one_of, warn
from jaxsched.base.numerics import numpy_for
from jaxsched.base.ranges import Range
from jaxsched.base.settings import model_settings

__all__ = ["hata", "rma"]


def _read(model: str, **given: tuple[ArrayLike, float, float]) -> list[Any]:
    values = []
    for name, (value, low, high) in given.items():
        unit = "Hz" if name.endswith("_hz") else "m"
        array = Range(unit, 1e-3, ndim=(0, 1, 2)).read(name, value)
        known = np.asarray([] if is_traced(array) else array)
        if (outside := known[(known < low) | (known > high)]).size:
            message = f"{name} = {outside[0]:g} is outside {model}'s range of {low:g} to {high:g} {unit}"
            warn(f"{message}: the loss is extrapolated.")
        values.append(array)
    return values


@model_settings
def hata(
    distance_m: ArrayLike,
    carrier_hz: float = 850e6,
    mast_m: float = 30.0,
    handset_m: float = 1.5,
    area: str = "open",
) -> Any:
    """The Okumura-Hata model (Hata 1980). ``area`` is "large_city", "small_city", "suburban" or "open".

    >>> round(float(hata(2000, 869e6, mast_m=30, handset_m=1, area="large_city")), 2)
    137.93
    """
    distance, carrier, mast, handset = _read(
        "Hata",
        distance_m=(distance_m, 1e3, 20e3),
        carrier_hz=(carrier_hz, 150e6, 1500e6),
        mast_m=(mast_m, 30, 200),
        handset_m=(handset_m, 1, 10),
    )
    xp = numpy_for((distance, carrier, mast, handset))
    log_f = xp.log10(carrier / 1e6)
    small_city = (1.1 * log_f - 0.7) * handset - (1.56 * log_f - 0.8)
    relief = {
        "large_city": xp.where(
            carrier < 300e6, 8.29 * xp.log10(1.54 * handset) ** 2 - 1.1, 3.2 * xp.log10(11.75 * handset) ** 2 - 4.97
        ),
        "small_city": small_city,
        "suburban": small_city + 2 * xp.log10(carrier / 28e6) ** 2 + 5.4,
        "open": small_city + 4.78 * log_f**2 - 18.33 * log_f + 40.94,
    }
    one_of("area", area, relief)
    slope = 44.9 - 6.55 * xp.log10(mast)
    return 69.55 + 26.16 * log_f - 13.82 * xp.log10(mast) + slope * xp.log10(distance / 1e3) - relief[area]


@model_settings
def rma(
    distance_m: ArrayLike,
    carrier_hz: float = 850e6,
    mast_m: float = 35.0,
    handset_m: float = 1.5,
    *,
    line_of_sight: bool = False,
    building_m: float = 5.0,
    street_m: float = 20.0,
) -> Any:
    """The rural macro model of 3GPP TR 38.901, Table 7.4.1-1. ``distance_m`` is along the ground."""
    ground, carrier, mast, handset, building, street = _read(
        "RMa",
        distance_m=(distance_m, 10, 10e3 if line_of_sight else 5e3),
        carrier_hz=(carrier_hz, 0.5e9, 30e9),
        mast_m=(mast_m, 10, 150),
        handset_m=(handset_m, 1, 10),
        building_m=(building_m, 5, 50),
        street_m=(street_m, 5, 50),
    )
    clear, blocked = rma_formulas(ground, carrier, mast, handset, building, street)
    return clear if line_of_sight else numpy_for(blocked).maximum(clear, blocked)


def rma_breakpoint_m(carrier_hz: Any, mast_m: Any, handset_m: Any) -> Any:
    return 2 * np.pi * mast_m * handset_m * carrier_hz / 3e8


def rma_formulas(ground: Any, carrier: Any, mast: Any, handset: Any, building: Any = 5.0, street: Any = 20.0) -> Any:
    """The standard's two losses, with line of sight and without it, from unchecked SI numbers."""
    xp = numpy_for((ground, carrier, mast, handset, building, street))
    direct, ghz, knee = xp.hypot(ground, mast - handset), carrier / 1e9, rma_breakpoint_m(carrier, mast, handset)

    def near(d: Any) -> Any:
        clutter = xp.minimum(0.03 * building**1.72, 10) * xp.log10(d) - xp.minimum(0.044 * building**1.72, 14.77)
        return 20 * xp.log10(40 * np.pi * d * ghz / 3) + clutter + 0.002 * xp.log10(building) * d

    clear = xp.where(ground <= knee, near(direct), near(knee) + 40 * xp.log10(direct / knee))
    blocked = (
        161.04
        - 7.1 * xp.log10(street)
        + 7.5 * xp.log10(building)
        - (24.37 - 3.7 * (building / mast) ** 2) * xp.log10(mast)
        + (43.42 - 3.1 * xp.log10(mast)) * (xp.log10(direct) - 3)
        + 20 * xp.log10(ghz)
        - (3.2 * xp.log10(11.75 * handset) ** 2 - 4.97)
    )
    return clear, blocked
