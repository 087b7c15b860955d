"""Pictures of arrays. Nothing here knows a model or changes Matplotlib's settings."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None" = None, size: tuple[float, float] = (7.0, 4.2), **subplot: Any) -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot(**subplot)


def plain_text(name: object) -> str:
    """Escape a user's name, so that Matplotlib neither typesets it nor hides it from a legend."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def plot_tail(
    x: np.ndarray,
    tail: np.ndarray,
    *,
    quantity: str,
    steps: bool,
    ax: "Axes | None" = None,
    label: str | None = None,
) -> "Axes":
    """Draw P(quantity > x) on a logarithmic scale, and return the axes."""
    from matplotlib.ticker import MaxNLocator

    ax = axes(ax)
    visible = np.where(tail > 0, tail, np.nan)
    if steps and len(x) > 1:  # a step lasts until the next point, also where that one's tail is 0
        x, visible = np.repeat(x, 2)[1:], np.repeat(visible, 2)[:-1]
    ax.plot(x, visible, label=None if label is None else plain_text(label))
    if np.any(tail > 0):
        ax.set_yscale("log")
    if steps and np.all(x == np.round(x)):
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    ax.set_xlabel(f"{quantity}, x")
    ax.set_ylabel(f"P({quantity} > x)")
    ax.grid(True, alpha=0.3)
    if label is not None:
        ax.legend()
    return ax
