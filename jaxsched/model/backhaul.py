"""The link behind the cell."""

from typing import Any

from jaxsched.base.checks import is_traced
from jaxsched.base.parts import Number, Part, number
from jaxsched.units import show


class Backhaul(Part):
    """It limits each data user's average rate."""

    capacity_bps: Number = number(2e6, "bit/s", 1, 1e13, "Capacity, R_BH")
    voice_bps: Number = number(
        173e3, "bit/s", 0, 1e13, "Capacity set aside for voice, R_V", label="backhaul kept for voice"
    )
    overhead: Number = number(1.2, "", 1, 100, "Backhaul bits for each data bit, ξ")

    def check(self) -> None:
        if not is_traced(self) and self.capacity_bps <= self.voice_bps:
            raise ValueError(
                f"backhaul.capacity_bps = {self.capacity_bps:g} leaves nothing for data, as voice takes "
                f"{show(self.voice_bps, 'bit/s')}: raise it, or lower backhaul.voice_bps."
            )

    def conflicts(self) -> dict[str, Any]:
        return {"capacity_bps must exceed voice_bps": self.capacity_bps <= self.voice_bps}

    def share_bps(self, data_users: int) -> Number:
        """``c = (R_BH − R_V) / (ξ K)``."""
        return (self.capacity_bps - self.voice_bps) / (self.overhead * data_users)
