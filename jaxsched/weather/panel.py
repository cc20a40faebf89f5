"""What a panel makes of the weather, by pvlib's models."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from jaxsched.weather import sun

_USUAL_AIR_C, _USUAL_WIND_M_S = 25.0, 1.0
_PER_KELVIN = -0.004


class Sky(NamedTuple):
    """Where each step's light comes from. Irradiance is in W/m², and angles in degrees."""

    zenith: np.ndarray
    azimuth: np.ndarray
    equator_azimuth: float
    above_air: np.ndarray
    ghi: np.ndarray
    dni: np.ndarray
    dhi: np.ndarray

    @staticmethod
    def of(
        middles_utc: np.ndarray,
        *,
        latitude: float,
        longitude: float,
        ghi: np.ndarray,
        dni: np.ndarray | None,
        dhi: np.ndarray | None,
    ) -> "Sky":
        """Erbs's model splits the light where the file does not."""
        where = sun.position(middles_utc, latitude, longitude)
        day = pd.DatetimeIndex(middles_utc).day_of_year.to_numpy()
        if dni is None or dhi is None:
            split = pvlib.irradiance.erbs(ghi, where["zenith"].to_numpy(), day)
            dni, dhi = split["dni"], split["dhi"]
        above_air = pvlib.irradiance.get_extra_radiation(day)
        return Sky(
            zenith=where["apparent_zenith"].to_numpy(),
            azimuth=where["azimuth"].to_numpy(),
            equator_azimuth=180 if latitude >= 0 else 0,
            above_air=above_air,
            ghi=ghi,
            dni=np.minimum(dni, above_air),
            dhi=dhi,
        )

    def on_plane(self, tilt_deg: float) -> np.ndarray:
        """The light on a plane that faces the equator, by the Perez model."""
        with np.errstate(invalid="ignore", divide="ignore"):
            parts = pvlib.irradiance.get_total_irradiance(
                surface_tilt=tilt_deg,
                surface_azimuth=self.equator_azimuth,
                solar_zenith=self.zenith,
                solar_azimuth=self.azimuth,
                dni=self.dni,
                ghi=self.ghi,
                dhi=self.dhi,
                dni_extra=self.above_air,
                model="perez",
            )
        # Perez has no answer while the sun is down, when a step may still hold some twilight.
        by_day = parts["poa_direct"] + np.nan_to_num(parts["poa_sky_diffuse"])
        twilight = pvlib.irradiance.isotropic(tilt_deg, self.dhi)
        return np.asarray(np.where(self.zenith < 90, by_day, twilight) + parts["poa_ground_diffuse"])


def per_rated_watt(light_w_m2: np.ndarray, air_c: np.ndarray | None, wind_m_s: np.ndarray | None) -> np.ndarray:
    """The cell warms by Faiman's model, and converts by PVWatts."""
    cell_c = pvlib.temperature.faiman(
        light_w_m2,
        temp_air=_USUAL_AIR_C if air_c is None else air_c,
        wind_speed=_USUAL_WIND_M_S if wind_m_s is None else wind_m_s,
    )
    return np.asarray(pvlib.pvsystem.pvwatts_dc(light_w_m2, cell_c, pdc0=1.0, gamma_pdc=_PER_KELVIN))
