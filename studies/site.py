"""Size a village cell and its backhaul terminal for the least lifetime cost, on the example year that pvlib ships."""

import warnings
from collections.abc import Sequence
from typing import Any

import jaxsched as js
from jaxsched import plots
from studies.common import Study

SITE = {
    "power": {"other_w": "25 W", "off_from_s": "23:00", "off_until_s": "04:00"},
    "battery.reconnect": "35 %",
    "traffic": js.SteadyRate("80 kbps", profile=[0, 0.2, 0.8, 1.0, 1.0, 1.5, 2.5, 1.0]),
}


def main(argv: Sequence[str] | None = None) -> dict[Any, Any]:
    study = Study(__doc__, argv)
    weather = js.read_weather()
    if study.quick:
        warnings.filterwarnings("ignore", "The weather")
        weather = js.Weather(weather.ghi_w_m2[: 24 * 10], weather.step_s)
    with study.figure("weather", 1, 1) as (ax,):
        plots.weather(weather, ax)
    sizing = js.size(
        js.scenarios.village().set(SITE),
        weather,
        tilt_deg=study.pick("best", None),
        lifetime=js.Lifetime(),
        periods=study.pick(100_000, 2000),
    )
    study.found["sizing"] = sizing
    print(sizing)
    with study.figure("site", 2, 2) as axes:
        plots.year(sizing, axes[:3])
        plots.cost(sizing, axes[3])
    return study.found


if __name__ == "__main__":
    main()
