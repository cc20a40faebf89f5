"""What a system costs: to buy, or over a project's life."""

from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.parts import Number, Part, number


class Lifetime(Part):
    """The terms of a lifetime cost. The defaults are examples, not a quote.

    A part is bought again whenever its life runs out, and the life that it has left at the end is sold in
    proportion. The battery's life is the shorter of its two.

    >>> Lifetime(years=20, discount_rate="8%").discount_rate
    0.08
    """

    years: Number = number(25.0, "", 1, 100, "Years of the project")
    discount_rate: Number = number(0.05, "", 0, 0.9, "Real discount rate, each year")
    battery_years: Number = number(10.0, "", 0.1, 100, "Calendar life of the battery")
    battery_cycles: Number = number(1500.0, "", 1, 1e9, "Cycle life of the battery, in cycles of its whole capacity")
    battery_fade: Number = number(0.2, "", 0, 0.9, "Share of the capacity lost by the end of the battery's life")
    panel_years: Number = number(25.0, "", 0.1, 100, "Life of the panel")
    upkeep: Number = number(0.0, "", 0, 0.9, "Share of the first cost that is paid again each year")

    def battery_life_after(self, cycles_per_year: Any) -> Any:
        return np.minimum(self.battery_years, self.battery_cycles / np.maximum(cycles_per_year, 1e-9))

    def _per_first_cost(self, life_years: Any) -> Any:
        """The present cost of keeping a part that costs 1 and lasts ``life_years``."""
        bought = np.ceil(self.years / life_years)
        salvage = (bought - self.years / life_years) * self._discount(self.years)
        upkeep = self.upkeep * self._discount(1) * self._series(every_years=1, payments=self.years)
        return self._series(every_years=life_years, payments=bought) - salvage + upkeep

    def _discount(self, years: Any) -> Any:
        return (1 + self.discount_rate) ** -years

    def _series(self, every_years: Any, payments: Any) -> Any:
        """The present value of payments of 1, of which the first is now."""
        log_ratio = -max(np.log1p(self.discount_rate), 1e-15) * every_years
        return np.expm1(payments * log_ratio) / np.expm1(log_ratio)


class Prices(NamedTuple):
    per_w: float
    per_wh: float
    lifetime: Lifetime | None = None

    def first_cost(self, panel_w: Any, battery_wh: Any) -> Any:
        return self.per_w * panel_w + self.per_wh * battery_wh

    def cost(self, panel_w: Any, battery_wh: Any, cycles_per_year: Any) -> Any:
        """The lifetime cost if there is a `Lifetime`, and else the first cost."""
        if (terms := self.lifetime) is None:
            return self.first_cost(panel_w, battery_wh)
        return self.first_cost(
            panel_w=panel_w * terms._per_first_cost(terms.panel_years),
            battery_wh=battery_wh * terms._per_first_cost(terms.battery_life_after(cycles_per_year)),
        )
