import numpy as np
import pytest

import jaxsched as js
from jaxsched.site.calendar import Calendar
from jaxsched.site.year import Operation


def calendar(first, last, step_s=3600):
    times = np.arange(np.datetime64(first, "s"), np.datetime64(last, "s"), np.timedelta64(step_s, "s"))
    return Calendar.of(js.Weather(np.zeros(len(times)), step_s, times))


@pytest.mark.parametrize(
    ("first", "last", "days"),
    [
        ("2019-01-01", "2022-01-01", {"2019": 365, "2020": 366, "2021": 365}),
        ("2018-12-31T23:00", "2020-12-31T23:00", {"2019": 365, "2020": 366}),
        ("2021-07-15", "2023-07-15", {"from 2021-07-15": 365, "from 2022-07-15": 365}),
        ("2021-01-01", "2022-04-01", {"2021": 365, "from 2021-04-01": 365}),
        ("2021-03-01", "2021-03-11", {"from 2021-03-01": 10}),
    ],
)
def test_years_are_twelve_months_long_and_leave_nothing_out(first, last, days):
    steps = calendar(first, last)
    years = steps.years()
    assert {name: (span.stop - span.start) / 96 for name, span in years.items()} == days
    assert len(np.unique(np.r_[*years.values()])) == steps.steps


def test_a_daily_list_is_averaged_over_each_step():
    steps = calendar("2021-01-01T05:50", "2021-01-03T05:50", step_s=600)
    load = steps.daily([1, 4, 2, 0], np.linspace(0, 86_400, 5))
    assert load[:2] == pytest.approx([2, 4]) and load.mean() == pytest.approx(7 / 4)
    on = steps.switched_on(js.Power(off_from_s="06:00", off_until_s="07:00"))
    assert on[:6] == pytest.approx([2 / 3, 0, 0, 0, 1 / 3, 1], abs=1e-6)


def test_the_longest_outage_spans_the_new_year_and_the_off_hours():
    down, on = np.array([0.75, 0, 0.5, 0, 1, 1, 0, 0.25, 1]), np.array([1, 0, 1, 1, 1, 1, 1, 1, 1])
    year = Operation(**dict.fromkeys(Operation._fields))._replace(step_s=3600, down=down, on=on)
    assert year.longest_outage_h() == 2.75 and year.downtime() == 4.5 / 8
    assert year._replace(down=0 * down).longest_outage_h() == 0


def test_months_and_years_keep_their_dates_where_leap_days_are_left_out():
    times = np.arange(np.datetime64("2016-01-01T00"), np.datetime64("2025-01-01T00"))
    times = times[np.char.find(times.astype(str), "-02-29") < 0]
    steps = Calendar.of(js.Weather(np.zeros(len(times)), 3600, times))
    assert [(name, x.stop - x.start) for name, x in steps.years().items()] == [
        (str(y), 35040) for y in range(2016, 2025)
    ]
    assert np.bincount(steps.months())[:2].tolist() == [9 * 31 * 96, 9 * 28 * 96]
