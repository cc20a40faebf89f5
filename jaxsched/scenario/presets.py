"""Ready-made scenarios."""

from collections.abc import Callable

from jaxsched.model import path_loss
from jaxsched.model.fading import Jakes
from jaxsched.model.power import Power
from jaxsched.model.rural_macro import RuralMacro
from jaxsched.radio.ofdma.radio import Ofdma
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.max_min import MaxMin
from jaxsched.units import HOUR_S


def paper() -> Scenario:
    """The scenario of Rubio, Muñoz and Pascual-Iserte (2015): 6 data and 3 voice users on a 410 µJ battery."""
    return Scenario()


def village() -> Scenario:
    """An example of a real site: an EARTH pico cell on a 20 m mast, with users up to 2.5 km away.

    Path losses are 3GPP RMa without line of sight at 850 MHz, less 10 dB of antenna gain. The battery
    holds 1 kWh and is spent over a horizon of 2 hours; the harvest stands for a steady 20 W.
    """
    return paper().set(
        {
            "power": Power.earth("pico"),
            "channel.data_path_loss_db": path_loss.rma([600, 900, 1200, 1600, 2000, 2500], mast_m=20) - 10,
            "channel.voice_path_loss_db": path_loss.rma([300, 500, 700], mast_m=20) - 10,
            "battery.capacity_j": "1 kWh",
            "battery.alpha": paper().period_s / (2 * HOUR_S),
            "battery.floor": 0.2,
            "battery.charge_efficiency": 0.95,
            "battery.discharge_efficiency": 0.95,
            "battery.self_discharge_per_s": "3 %/month",
            "harvest.probability": 1.0,
            "harvest.packet_j": 20 * paper().period_s,
            "scheduler.step_size": 0.01,
        }
    )


def rural_macro() -> Scenario:
    """One sector of ITU-R M.2412's rural macro cell: 10 MHz of LTE at 700 MHz, with 10 data users dropped by each seed.

    It radiates up to 46 dBm, and draws as a sector of an EARTH macro site does. The users walk at 3 km/h. The battery
    and the steady harvest of 500 W are examples that keep it at full power, and the backhaul limits nothing.
    """
    period_s = 1e-3
    return village().set(
        {
            "period_s": period_s,
            "radio": Ofdma(blocks=50),
            "channel": {"data_path_loss_db": [120] * 10, "voice_path_loss_db": [], "placement": RuralMacro()},
            "channel.fading": Jakes(speed_m_s="3 km/h", carrier_hz=700e6),
            "power": Power.earth("macro", pilot_share=0, one_sector=True),
            "power.max_traffic_w": "46 dBm",
            "backhaul.capacity_bps": 1e9,
            "battery": {"capacity_j": "20 kWh", "alpha": period_s / (2 * HOUR_S)},
            "harvest.packet_j": 500 * period_s,
            "scheduler": MaxMin(adaptive=True),
        }
    )


PRESETS: dict[str, Callable[[], Scenario]] = {"paper": paper, "village": village, "rural_macro": rural_macro}
