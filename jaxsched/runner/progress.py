"""A progress bar for terminals and notebooks."""

import sys
import warnings
from typing import Any


def bar(total: int, unit: str, show: bool | None) -> Any:
    """A tqdm bar on standard error. With ``show=None`` it appears after two seconds, if anyone can see it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm warns and falls back to text
        from tqdm.auto import tqdm
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=f" {unit}",
        unit_scale=total > 9999,
        disable=not (watched if show is None else show),
        delay=2 if show is None else 0,
        leave=show is not None,
    )
