"""Pictures of curves, matrices and laws through time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from toricrisk.plotting import axes, entitle, plain_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LABELLED_STATES = 25
_ANNOTATED_STATES = 12


def curves(frame: "pd.DataFrame", ylabel: str, ax: "Axes | None", *, log: bool) -> "Axes":
    """Draw each column against the index."""
    from matplotlib.ticker import MaxNLocator

    ax = axes(ax)
    log = log and bool((frame.to_numpy() > 0).any())
    for name, column in frame.items():
        values = column.where(column > 0) if log else column
        ax.plot(frame.index, values, marker="." if len(frame) <= 40 else None, label=plain_text(name))
    if log:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    ax.set(xlabel=frame.index.name, ylabel=ylabel)
    entitle(ax, f"The {ylabel} by {frame.index.name}")
    ax.grid(True, alpha=0.3)
    if len(frame.columns) <= _LABELLED_STATES:
        ax.legend(title=frame.columns.name, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def heat_map(frame: "pd.DataFrame", ax: "Axes | None") -> "Axes":
    """Draw probabilities on a logarithmic colour scale; an impossible move stays blank."""
    from matplotlib.colors import LogNorm

    ax, values = axes(ax, (7.0, 5.6)), frame.to_numpy()
    norm = LogNorm(min(max(values[values > 0].min(), 1e-8), 0.1) / 2, 1, clip=True)
    image = ax.imshow(np.ma.masked_equal(values, 0), norm=norm, cmap="Blues", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="probability")
    ticks = range(0, len(values), -(-len(values) // _LABELLED_STATES))
    names = [plain_text(frame.index[i]) for i in ticks]
    ax.set_xticks(ticks, names, rotation=90 if len(values) > _ANNOTATED_STATES else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel="to", ylabel="from")
    entitle(ax, "Migration probabilities")
    for i, j in np.argwhere(values > 0) if len(values) <= _ANNOTATED_STATES else []:
        colour = "white" if norm(values[i, j]) > 0.6 else "black"
        ax.text(j, i, f"{100 * values[i, j]:.3g}%", ha="center", va="center", fontsize=7, color=colour)
    return ax


def surface(frame: "pd.DataFrame", ax: "Axes | None") -> "Axes":
    """Draw a table of periods by grades as a surface."""
    from matplotlib.colors import PowerNorm

    solid: Any = axes(ax, (7.0, 5.4), projection="3d")
    grades, periods = np.meshgrid(frame.columns, frame.index)
    solid.plot_surface(
        grades,
        periods,
        frame.to_numpy(),
        cmap="viridis",
        norm=PowerNorm(0.4),
        rcount=120,
        ccount=120,
        linewidth=0,
        antialiased=False,
    )
    solid.set(xlabel="grade", ylabel="period", zlabel="probability")
    entitle(solid, "The law of the grade through time")
    solid.view_init(elev=28, azim=-50)
    solid.set_box_aspect(None, zoom=0.9)
    return solid
