"""Fan charts: the median of a path, inside central bands."""

from collections.abc import Hashable, Iterable
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from toricrisk.arithmetic import Number
from toricrisk.distribution.law import as_array, exact_level
from toricrisk.plotting import axes, entitle, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BANDS = ("0.5", "0.9", "0.99")


def band_levels(bands: Iterable[Number]) -> list[Fraction]:
    """Return the rising levels of the median and of the edges of central bands of these probabilities."""
    upper = {(1 + exact_level(band)) / 2 for band in as_array(bands).flat}
    return sorted({Fraction(1, 2), *upper, *(1 - level for level in upper)})


def plot_fan(
    quantiles: np.ndarray, name: Hashable, *, is_pd: bool, ax: "Axes | None", label: str | None
) -> "Axes":
    """Draw quantiles, a row for each of `band_levels` and a column for each period; return the axes."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax, middle = axes(ax), len(quantiles) // 2
    periods = np.arange(1.0, quantiles.shape[1] + 1)
    if len(periods) == 1:  # one point has no width
        periods, quantiles = np.array([0.75, 1.25]), np.repeat(quantiles, 2, axis=1)
    (median,) = ax.plot(periods, quantiles[middle], label=None if label is None else plain_text(label))
    for low, high in zip(quantiles[:middle], quantiles[:middle:-1], strict=True):
        ax.fill_between(periods, low, high, color=median.get_color(), alpha=0.16, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if is_pd:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("periods ahead")
    ax.set_ylabel(f"PD of {plain_text(name)}" if is_pd else plain_text(name))
    entitle(ax, "The median path, within bands of quantiles")
    ax.grid(True, alpha=0.3)
    if label is not None:
        ax.legend()
    return ax
