"""Lists and tables as users bring them: from pandas, xarray, a masked array or a CSV file."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsched.base import times
from jaxsched.base.checks import warn
from jaxsched.units import DAY_S, HOUR_S, show

MISSING = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "#div/0!", "nan", "<na>", "null", "none"])
"""What logs and spreadsheets write for a reading that is missing, in lower case."""
_MOST_JITTER = 0.3
"""The share of a step by which a time may lie off the even grid."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The cells of a list or a table, with the labels that errors and series need."""

    cells: np.ndarray
    """``[row]`` or ``[row, column]``. They are numbers, unless some cell holds anything else."""
    columns: Sequence[str] = ()
    """Their names, if they have any."""
    times_s: np.ndarray | None = None
    """Each row's time, from the first."""
    first_time_of_day_s: float | None = None
    """Where the times are those of a clock."""
    source: str = ""
    """The file that it was read from."""
    rows_in_source: np.ndarray | None = None
    """Each row's number there, from 0."""
    if_missing: str = "Drop such rows or fill them, as with pandas' dropna() or ffill()."
    if_uneven: str = "Resample it, as with pandas' resample('{step}').mean().ffill()"

    def __repr__(self) -> str:
        return f"<{' x '.join(map(str, self.cells.shape))} cells>"

    def row(self, number: int) -> str:
        """A row in words. Python counts them from 0, and a person who opens a file from 1."""
        number = number if self.rows_in_source is None else self.rows_in_source[number]
        return f"data row {number + 1} of {self.source}" if self.source else f"row {number}"

    def place(self, at: tuple[int, ...]) -> str:
        """A cell in words, such as "row 3, column 'SNR'"."""
        column = at[1] if len(at) > 1 else 0
        if self.columns:
            return f"{self.row(at[0])}, column {self.columns[column]!r}"
        return f"{self.row(at[0])}, column {column}" if len(at) > 1 else self.row(at[0])

    def only(self, kept: np.ndarray) -> "Table":
        """With the rows that are ``kept``."""
        times_s = None if self.times_s is None else self.times_s[kept] - self.times_s[kept][:1]
        rows = None if self.rows_in_source is None else self.rows_in_source[kept]
        return dataclasses.replace(self, cells=self.cells[kept], times_s=times_s, rows_in_source=rows)

    def with_dimensions(self, allowed: tuple[int, ...]) -> "Table":
        """One named column serves as a list or as a table, whichever is ``allowed``."""
        is_one_column = bool(self.columns) and self.cells.shape[1:] in ((), (1,))
        if not is_one_column or self.cells.ndim in allowed:
            return self
        return dataclasses.replace(self, cells=self.cells.reshape((-1, 1) if 2 in allowed else -1))

    def check_times_rise(self, name: str, or_else: str = "") -> None:
        times_s = np.zeros(0) if self.times_s is None else self.times_s
        if np.isnan(times_s).any():
            row = self.row(int(np.isnan(times_s).argmax()))
            raise ValueError(f"{name} has no time that can be read in {row}: mend or drop that row. {or_else}".strip())
        if (np.diff(times_s) < 0).any():
            row = self.row(int((np.diff(times_s) < 0).argmax()) + 1)
            raise ValueError(f"{name} goes back in time at {row}: sort its rows. {or_else}".strip())

    def step_s(self, name: str, step_name: str) -> float | None:
        """The time between rows, if they have times. It raises ValueError if those are uneven."""
        if self.times_s is None or len(self.times_s) < 2:
            return None
        mend = f"Or give {step_name}, and the times are ignored."
        self.check_times_rise(name, or_else=mend)
        gaps_s = np.diff(self.times_s)
        usual_s = float(np.median(gaps_s[gaps_s > 0])) if gaps_s.any() else 1.0
        step_s = self.times_s[-1] / len(gaps_s)
        if step_s > 0 and np.abs(self.times_s - step_s * np.arange(len(self.times_s))).max() <= _MOST_JITTER * step_s:
            return float(f"{step_s:.12g}")
        worst = int(np.abs(gaps_s - usual_s).argmax())
        resample = self.if_uneven.format(step=f"{usual_s:.3g}s" if usual_s < 100 else f"{usual_s:.0f}s")
        raise ValueError(
            f"{name} has uneven times: {self.row(worst + 1)} comes {show(gaps_s[worst], 's')} after the one before it, "
            f"and most come after {show(usual_s, 's')}. {resample}. {mend}"
        )

    def from_midnight(self, name: str, step_s: float) -> "Table":
        """Whole days of rows, turned so that they begin at midnight, as a run does. Any others stay as they are."""
        days = len(self.cells) * step_s / DAY_S
        if self.first_time_of_day_s is None:
            return self
        if abs(days - round(days)) > 1e-6:
            if days * DAY_S >= HOUR_S:  # anything shorter is plainly a day that was shortened on purpose
                warn(
                    f"{name} covers {24 * days:.4g} h, so that is taken as its day, which begins at its first row and "
                    "repeats. For a daily pattern, give whole days."
                )
            return self
        return dataclasses.replace(self, cells=np.roll(self.cells, int(self.first_time_of_day_s // step_s), axis=0))


def as_table(value: Any) -> Table | None:
    """``value`` as a `Table`, or None if it is a plain number, list or array."""
    if isinstance(value, Table):
        return value
    if isinstance(value, np.ma.MaskedArray) and value.ndim:
        cells = np.where(np.ma.getmaskarray(value), np.nan, value.data if value.dtype.kind in "iuf" else value.tolist())
        return Table(cells, if_missing="It is masked: drop such rows, or fill them.")
    # A user who has not imported these libraries cannot have passed one of their objects.
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(value, xarray.DataArray) and value.ndim in (1, 2):
        value = value.to_pandas()
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame):
        return _from_pandas(value, pandas)
    return None


def _from_pandas(value: Any, pandas: Any) -> Table:
    frame = value.to_frame() if isinstance(value, pandas.Series) else value
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        cells = value.to_numpy(float, na_value=np.nan)
    else:
        cells = value.astype(object).where(value.notna(), None).to_numpy(object)
    table = Table(
        cells,
        columns=[str(name) for name in frame.columns],
        if_missing="Drop such rows or fill them, as with dropna() or ffill(). read_csv(na_values='-') makes a '-' NaN.",
    )
    index = value.index.to_timestamp() if isinstance(value.index, pandas.PeriodIndex) else value.index
    if len(index) and times.is_stamp(str(index[0])) and not isinstance(index, pandas.DatetimeIndex):
        # As read_csv leaves it without parse_dates.
        found = times.read("", [str(stamp) for stamp in index]) or times.Times(np.full(len(index), np.nan))
        return dataclasses.replace(table, times_s=found.since_first_s, first_time_of_day_s=found.first_time_of_day_s)
    if len(index) == 0 or not isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        return table
    table = dataclasses.replace(table, times_s=np.asarray((index - index[0]).total_seconds(), float))
    if isinstance(index, pandas.TimedeltaIndex) or pandas.isna(index[0]):
        return table
    return dataclasses.replace(table, first_time_of_day_s=(index[0] - index[0].normalize()).total_seconds())
