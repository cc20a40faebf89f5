"""Size a village cell on the example year that pvlib ships."""

from collections.abc import Sequence

import jaxsched as js
from jaxsched import plots
from studies.common import Study


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, argv)
    weather = js.read_weather()
    if study.quick:
        weather = js.Weather(weather.ghi_w_m2[: 24 * 10], weather.step_s)
    sizing = js.size(js.scenarios.village(), weather, min_rate_bps="100 kbps", periods=study.pick(100_000, 6000))
    print(sizing)
    with study.figure("site", 2, 2) as axes:
        plots.year(sizing, axes[:3])
        plots.cost(sizing, axes[3])


if __name__ == "__main__":
    main()
