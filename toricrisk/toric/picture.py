"""A picture of a fitted graph."""

from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from toricrisk.arithmetic import Number
from toricrisk.distribution.law import exact_level
from toricrisk.errors import InputError, LimitError, listed
from toricrisk.plotting import axes, entitle, plain_text
from toricrisk.toric.firms import FirmGraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LAID_OUT = 2000
_LABELLED = 25
_POSITIVE, _NEGATIVE = "0.45", "tab:blue"


def _points(graph: FirmGraph, positions: Any) -> np.ndarray:
    if positions is not None:
        if missing := [firm for firm in graph.firms if firm not in positions]:
            raise InputError(f"positions has no point for {listed(missing)}.")
        return np.array([positions[firm] for firm in graph.firms], dtype=float)
    if len(graph) > MAX_LAID_OUT:
        raise LimitError(f"Up to {MAX_LAID_OUT:,} firms are laid out automatically. Pass positions=.")
    bare = graph.by_position()
    if nx.density(bare) > 0.5:
        layout = nx.circular_layout(bare)
    elif nx.is_connected(bare) and len(bare) <= 600:
        layout = nx.kamada_kawai_layout(bare)
    else:
        layout = nx.spring_layout(bare, seed=0)
    return np.array([layout[firm] for firm in bare])


def _widths(couplings: Any, strongest: float) -> Any:
    return 0.2 + 2.3 * np.minimum(np.abs(np.nan_to_num(couplings)), strongest) / strongest


def draw_graph(
    graph: FirmGraph,
    pd: np.ndarray,
    couplings: np.ndarray,
    shares: np.ndarray,
    level: Number,
    positions: Any,
    ax: "Axes | None",
) -> "Axes":
    """Draw firms and links, naming all firms of a small graph and the largest contributors of a large one."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm
    from matplotlib.lines import Line2D
    from matplotlib.ticker import FuncFormatter, LogLocator

    points, ax = _points(graph, positions), axes(ax, size=(7.5, 6.5))
    strongest = np.abs(couplings[np.isfinite(couplings)]).max(initial=0) or 1.0
    colours = [_NEGATIVE if coupling < 0 else _POSITIVE for coupling in couplings]
    ax.add_collection(
        LineCollection(
            [points[list(link)] for link in graph.links],
            linewidths=_widths(couplings, strongest),
            colors=colours,
            alpha=0.6,
        )
    )
    largest_area = 900 if len(graph) <= _LABELLED else 300
    areas = largest_area * (0.02 + shares / (shares.max() or 1.0))
    low = pd[pd > 0].min(initial=1.0)
    scale = LogNorm(low / 1.5, min(max(pd.max(), low) * 1.5, 1.0), clip=True)
    dots = ax.scatter(
        points[:, 0],
        points[:, 1],
        s=areas,
        c=np.maximum(pd, low / 1.5),
        norm=scale,
        cmap="YlOrRd",
        edgecolors="0.2",
        linewidths=0.5,
        zorder=2,
    )
    is_narrow = scale.vmax < 100 * scale.vmin  # type: ignore[operator]
    ticks, percent = (
        LogLocator(subs=(1, 2, 5) if is_narrow else (1,)),
        FuncFormatter(lambda x, _: f"{100 * x:g}%"),
    )
    ax.figure.colorbar(dots, ax=ax, label="PD", shrink=0.7, ticks=ticks, format=percent).minorticks_off()
    for firm in np.argsort(-shares, kind="stable")[: _LABELLED if len(graph) <= _LABELLED else 6]:
        offset = (0, areas[firm] ** 0.5 / 2 + 2)
        ax.annotate(
            plain_text(graph.firms[firm]),
            points[firm],
            offset,
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )
    share = f"largest share of the shortfall at {float(100 * exact_level(level)):.10g}%: "
    share += f"{shares.max() / (shares.sum() or 1.0):.1%}"
    keys = [
        Line2D(
            [], [], marker="o", markersize=12, color="0.2", markerfacecolor="white", linestyle="", label=share
        ),
    ]
    for side, colour in ((1, _POSITIVE), (-1, _NEGATIVE)):
        if np.any(own := side * couplings > 0):
            extreme = side * np.abs(couplings[own]).max()
            label = f"strongest {'positive' if side > 0 else 'negative'} coupling: {extreme:.3g}"
            keys.append(Line2D([], [], color=colour, linewidth=_widths(extreme, strongest), label=label))
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        fontsize=8,
        frameon=False,
    )
    entitle(ax, "PDs, couplings and shares of the shortfall")
    ax.margins(0.08)
    ax.set_axis_off()
    return ax
