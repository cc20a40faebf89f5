"""What a panel makes of the weather, by pvlib's models."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pvlib

from jaxsched.units import HOUR_S
from jaxsched.weather import sun

if TYPE_CHECKING:
    from jaxsched.weather.weather import Weather

_USUAL_AIR_C, _USUAL_WIND_M_S = 25.0, 1.0
_PER_KELVIN = -0.004


def middles_utc(weather: "Weather") -> np.ndarray:
    assert weather.times is not None and weather.longitude is not None
    offset_s = HOUR_S * round(weather.longitude / 15) if weather.utc_offset_s is None else weather.utc_offset_s
    return weather.times + np.timedelta64(round(weather.step_s / 2 - offset_s), "s")


def on_plane(weather: "Weather", tilt_deg: float) -> np.ndarray:
    """W/m² on a plane that faces the equator, by the Perez model. Erbs splits the light where the file does not."""
    assert weather.latitude is not None and weather.longitude is not None
    middles, ghi = middles_utc(weather), weather.ghi_w_m2
    where, day = (
        sun.position(middles, weather.latitude, weather.longitude),
        pd.DatetimeIndex(middles).day_of_year.to_numpy(),
    )
    zenith, space = where["apparent_zenith"].to_numpy(), pvlib.irradiance.get_extra_radiation(day)
    dni, dhi = weather.dni_w_m2, weather.dhi_w_m2
    if dni is None or dhi is None:
        split = pvlib.irradiance.erbs(ghi, where["zenith"].to_numpy(), day)
        dni, dhi = split["dni"], split["dhi"]
    facing, azimuth = 180 if weather.latitude >= 0 else 0, where["azimuth"].to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = pvlib.irradiance.get_total_irradiance(
            tilt_deg, facing, zenith, azimuth, np.minimum(dni, space), ghi, dhi, dni_extra=space, model="perez"
        )
    # Perez has no answer while the sun is down, when a step may still hold some twilight.
    sky = np.where(zenith < 90, np.nan_to_num(parts["poa_sky_diffuse"]), pvlib.irradiance.isotropic(tilt_deg, dhi))
    return np.asarray(np.where(zenith < 90, parts["poa_direct"], 0) + sky + parts["poa_ground_diffuse"])


def per_rated_watt(weather: "Weather", light_w_m2: np.ndarray) -> np.ndarray:
    """The cell warms by Faiman's model, and converts by PVWatts."""
    air_c = _USUAL_AIR_C if weather.air_c is None else weather.air_c
    cell_c = pvlib.temperature.faiman(
        light_w_m2, air_c, _USUAL_WIND_M_S if weather.wind_m_s is None else weather.wind_m_s
    )
    return np.asarray(pvlib.pvsystem.pvwatts_dc(light_w_m2, cell_c, 1.0, _PER_KELVIN))
