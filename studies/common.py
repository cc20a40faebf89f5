"""The flags and the figure files that all studies share."""

import argparse
import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxsched as js


class Study:
    def __init__(self, about: str | None, argv: Sequence[str] | None) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("--quick", action="store_true", help="short runs and few points, for rough numbers")
        parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for figures (default: figures)")
        args = parser.parse_args(argv)
        self.quick, self.out = args.quick, args.out
        self.found: dict[Any, Any] = {}
        """The main numbers by name, which the study's `main` returns."""
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore", js.UnsettledWarning)  # several figures are about the transient

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    @contextlib.contextmanager
    def figure(
        self, name: str, rows: int = 1, columns: int = 1, one_legend: bool = False, **options: Any
    ) -> Iterator[Any]:
        """Axes in a flat array, saved as ``name``.png on leaving. ``one_legend`` moves the first one aside."""
        figure = Figure(figsize=(2.5 + 3.3 * columns, 1.4 + 2.3 * rows), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False, **options).ravel()
        if one_legend:
            figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", handlelength=3)
            for ax in figure.axes:
                ax.legend().remove()
        figure.savefig(self.out / f"{name}.png", dpi=100)
        print(f"wrote {self.out / name}.png", flush=True)
