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


def entitle(ax: "Axes", title: str) -> None:
    """Give axes a title, unless they have one."""
    if not ax.get_title():
        ax.set_title(title)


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
    is_large = x.max(initial=0) >= 1e5
    if is_large or (steps and np.all(x == np.round(x))):
        ax.xaxis.set_major_locator(
            MaxNLocator(nbins=5 if is_large else "auto", steps=[1, 2, 5, 10], integer=True)
        )
    if is_large and x.max() < 1e15:
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(f"{plain_text(quantity)}, x")
    ax.set_ylabel(f"P({plain_text(quantity)} > x)")
    ax.grid(True, alpha=0.3)
    if label is not None:
        ax.legend()
    return ax


def frame_tail(ax: "Axes", quantity: str, least: float) -> None:
    """Give a tail a title, and show it down to `least`; a tail that starts lower shows four decades."""
    entitle(ax, f"The tail of the {plain_text(quantity)}")
    tails = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    if len(tails := tails[tails > 0]):
        top = tails.max()
        ax.set_ylim(max(tails.min() / 2, min(least, top / 1e4)), min(top * 2, 1.3))


def mark_risk(ax: "Axes", figures: list[float], level: float, texts: list[str] | None) -> None:
    """Mark the value at risk and the shortfall of the last curve, at the height of their level."""
    colour, labels = ax.lines[-1].get_color(), ax.get_legend_handles_labels()[1]
    for k, (name, marker) in enumerate([("Value at risk", "o"), ("Expected shortfall", "D")]):
        label = f"{name}, {100 * level:.10g}%"
        if texts:
            label += f": {texts[k]}"
        elif label not in labels:
            ax.scatter([], [], marker=marker, color="0.4", s=30, label=label)
        style: dict[str, Any] = {
            "marker": marker,
            "color": colour,
            "edgecolors": "white",
            "s": 50,
            "zorder": 3,
        }
        ax.scatter([figures[k]], [1 - level], label=label if texts else None, **style)
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(
        *zip(*sorted(zip(handles, labels, strict=True), key=lambda x: x[0] not in ax.lines), strict=True)
    )
