"""Draws the plots. The only module that imports matplotlib, and only when it draws."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KEPT = "#1f5fa8"
_DROPPED = "#9aa0a6"
_MARK = "#c2410c"
_MOST_LABELS = 30
_MOST_LEVEL = 6  # more names than this are turned upright
_MOST_BARS = 150
_DODGE = 0.25  # of the gap between two places, over which their intervals are spread
_FEW_DECADES = 20  # a logarithmic axis that spans less than this has all ticks labelled


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or this package's 'plot' extra."
        ) from error
    return pyplot.subplots(*shape, layout="constrained", **options)


def _axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    return _subplots(figsize=size)[1] if ax is None else ax


def _finished(ax: Axes, title: str, x: str, y: str, legend_columns: int = 4) -> Any:
    from matplotlib.transforms import ScaledTranslation

    ax.set(title=title, xlabel=_plain(x), ylabel=_plain(y))
    if ax.get_legend_handles_labels()[0]:
        # Below the axis and its labels, where it covers no data.
        dpi = ax.figure.dpi_scale_trans
        labels: Any = ax.xaxis.get_tightbbox()
        depth = (ax.bbox.y0 - labels.y0) / ax.figure.dpi
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes + ScaledTranslation(0, -depth, dpi),
            ncols=legend_columns,
            frameon=False,
            fontsize="small",
        )
    figure: Any = ax.figure
    return getattr(figure, "figure", figure)


def _plain(name: Any) -> str:
    text = str(name)
    text = text if len(text) <= 28 else f"{text[:14]}...{text[-11:]}"
    return text.replace("$", r"\$")


def _name_ticks(axis: Any, names: Sequence[Any], **style: Any) -> None:
    count = len(names) if len(names) <= _MOST_LABELS else 12
    positions = np.unique(np.linspace(0, len(names) - 1, count).round().astype(int))
    axis.set_ticks(
        positions, [_plain(names[i]) for i in positions], fontsize="small", **style
    )


def _by_status(kept: pd.Series) -> list[tuple[Array, str, str]]:
    marks = kept.to_numpy()
    sets = (~marks, _DROPPED, "dropped"), (marks, _KEPT, "kept")
    return [(np.flatnonzero(m), colour, label) for m, colour, label in sets if m.any()]


def four_panels() -> tuple[Figure, list[Axes]]:
    figure, axes = _subplots(2, 2, figsize=(10, 8), gridspec_kw={"hspace": 0.08})
    return figure, list(axes.flat)


def trace(values: Array, burn_in: int, limit: float, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    for chain in np.where(np.isfinite(values), values, np.nan):
        ax.plot(chain, linewidth=0.7, color=_KEPT if len(values) == 1 else None)
    if np.isfinite(limit):
        ax.axhline(limit, color=_MARK, linestyle="--", label="control limit")
    if burn_in:
        ax.axvspan(0, burn_in, color=_DROPPED, alpha=0.2, linewidth=0, label="burn-in")
    return _finished(ax, "Trace", "sweep", "criterion")


def frequencies(
    values: pd.Series, kept: pd.Series, threshold: float, ax: Axes | None
) -> Figure:
    ax = _axes(ax)
    for positions, colour, label in _by_status(kept):
        heights = values.to_numpy()[positions]
        if len(values) <= _MOST_BARS:
            ax.bar(positions, heights, color=colour, label=label)
        else:
            ax.plot(positions, heights, ".", markersize=3, color=colour, label=label)
    ax.axhline(
        threshold, color=_MARK, linestyle="--", label=f"threshold {threshold:.2f}"
    )
    ax.set_ylim(-0.02, 1.03)
    _name_ticks(ax.xaxis, values.index, rotation=90 if len(values) > _MOST_LEVEL else 0)
    return _finished(ax, "Inclusion frequencies", "term", "frequency")


def by_sweep(
    sweeps: Array, values: Array, title: str, quantity: str, ax: Axes | None
) -> Figure:
    ax = _axes(ax)
    ax.plot(
        sweeps,
        np.where(np.isfinite(values), values, np.nan),
        color=_KEPT,
        drawstyle="steps-post",
    )
    return _finished(ax, title, "sweep", quantity)


def spread(estimates: Array, name: str, selected: float, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    low = min(estimates.min(), selected)
    high = max(estimates.max(), selected)
    margin = 0.05 * max(high - low, 1e-3 * abs(selected)) or 0.5
    ax.hist(estimates, bins=30, range=(low - margin, high + margin), color=_KEPT)
    ax.axvline(selected, color=_MARK, linestyle="--", label="selected")
    ax.locator_params(axis="x", nbins=5)
    return _finished(ax, "Estimates over sampled compositions", name, "sweeps")


def forest(
    estimates: pd.Series,
    margins: pd.Series,
    kept: pd.Series,
    joint: Sequence[float],
    ax: Axes | None,
) -> Figure:
    ax = _axes(ax, (6.4, min(2.6 + 0.2 * len(estimates), 8)))
    crowded = len(estimates) > _MOST_BARS
    if crowded:  # in the order of the terms, thousands of intervals are a blur
        order = np.argsort(estimates.to_numpy())
        estimates = estimates.iloc[order]
        margins = margins.iloc[order]
        kept = kept.iloc[order]
    for positions, colour, label in _by_status(kept):
        centre = estimates.to_numpy()[positions]
        margin = margins.to_numpy()[positions]
        ax.hlines(
            positions,
            centre - margin,
            centre + margin,
            color=colour,
            linewidth=0.3 if crowded else 1.3,
            alpha=0.3 if crowded else 1,
        )
        ax.plot(
            centre,
            positions,
            "o",
            markersize=1 if crowded else 4,
            color=colour,
            label=label,
        )
    ax.axvline(joint[0], color=_MARK, linestyle="--", label="joint estimate")
    ax.axvspan(joint[1], joint[2], color=_MARK, alpha=0.12, linewidth=0)
    if not crowded:
        _name_ticks(ax.yaxis, estimates.index)
    ax.set_ylim(len(estimates) - 0.5, -0.5)
    return _finished(
        ax,
        "Each term's own estimate",
        str(estimates.name),
        "terms, by estimate" if crowded else "",
    )


def intervals(
    frame: pd.DataFrame,
    across: int,
    null: float | None,
    is_ratio: bool,
    texts: tuple[str, str],
    ax: Axes | None,
) -> Figure:
    """Draw estimates along one level of their index, with a colour for each of the others'.

    The `texts` are the title and the name of the quantity.
    """
    ax = _axes(ax)
    index = frame.index
    codes, values = pd.factorize(index.get_level_values(across))
    is_numeric = values.dtype.kind in "iuf"
    places = np.asarray(values, float) if is_numeric else np.arange(len(values))
    # A number, or True, says nothing without its variable's name.
    others = [
        ", ".join(
            _plain(own if isinstance(own, str) else f"{index.names[j]} = {own}")
            for j, own in enumerate(labels)
            if j != across
        )
        for labels in index
    ]
    series, names = pd.factorize(pd.Series(others))
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1
    shifts = (np.arange(len(names)) - (len(names) - 1) / 2) * gap * _DODGE / len(names)
    for number, name in enumerate(names):
        own = frame[series == number]
        ax.errorbar(
            places[codes[series == number]] + shifts[number],
            own.coef.to_numpy(),
            np.abs([own.coef - own.ci_lower, own.ci_upper - own.coef]),
            fmt="o-" if is_numeric or index.nlevels > 1 else "o",
            capsize=3,
            label=name or None,
        )
    if null is not None:
        ax.axhline(null, color=_DROPPED, linewidth=0.8)
    if is_ratio:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        low, high = ax.get_ylim()
        ax.yaxis.set_minor_formatter("{x:g}" if high < _FEW_DECADES * low else "")
    if len(values) <= _MOST_LABELS:
        labels = [f"{own:.4g}" if is_numeric else _plain(own) for own in values]
        is_crowded = len(values) > _MOST_LEVEL and not is_numeric
        ax.set_xticks(places, labels, rotation=90 if is_crowded else 0)
    ax.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    return _finished(ax, texts[0], str(index.names[across]), texts[1])


def _heat_map(
    matrix: pd.DataFrame, title: str, quantity: str, ax: Axes | None, **style: Any
) -> Figure:
    ax = _axes(ax, (6.4, 5.4))
    image = ax.imshow(matrix.to_numpy(), interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=quantity)
    _name_ticks(ax.xaxis, matrix.columns, rotation=90)
    _name_ticks(ax.yaxis, matrix.index)
    return _finished(ax, title, "", "")


def correlation_map(matrix: pd.DataFrame, ax: Axes | None) -> Figure:
    return _heat_map(
        matrix, "Correlation", "correlation", ax, cmap="RdBu_r", vmin=-1, vmax=1
    )


def frequency_map(matrix: pd.DataFrame, ax: Axes | None) -> Figure:
    return _heat_map(
        matrix,
        "Inclusion frequencies of pairs",
        "frequency",
        ax,
        cmap="viridis",
        vmin=0,
        vmax=1,
    )


def by_distance(tables: list[pd.DataFrame], ax: Any) -> Figure:
    """A panel for each table, whose index has the distances and the name of the axis."""
    if ax is None:
        size = max(6.4, 4.6 * len(tables)), 3.8
        ax = _subplots(1, len(tables), figsize=size, sharey=True)[1]
    axes = np.ravel(ax)
    if len(axes) != len(tables):
        raise ValueError(
            f"The correlogram has {len(tables)} panel(s), so give as many axes as ax, or none."
        )
    for own, table in zip(axes, tables):
        own.axhline(0, color=_DROPPED, linewidth=0.8)
        if table.index.nlevels == 1:
            own.plot(table.index, table["fitted"], color=_KEPT, label="fitted")
            own.plot(
                table.index, table["empirical"], "o", color=_MARK, label="empirical"
            )
            for name, dashes in zip(table.columns[2:], cycle(["--", ":", "-."])):
                own.plot(table.index, table[name], dashes, color=_DROPPED, label=name)
        else:
            for direction, rows in table.groupby(level=0, sort=False):
                distances = rows.index.get_level_values(1)
                (line,) = own.plot(distances, rows["fitted"], label=_plain(direction))
                own.plot(distances, rows["empirical"], "o", color=line.get_color())
        own.set_xlim(left=0)
        name = str(table.index.names[-1])
        title = f"Correlation by {name.partition(' in ')[0]}"
        figure = _finished(own, title, name, "correlation", legend_columns=2)
    return figure  # type: ignore[no-any-return]


def caterpillars(modes: pd.DataFrame, margins: pd.DataFrame, ax: Axes | None) -> Figure:
    """A panel for each column, with the rows in the order of the first."""
    if ax is None:
        size = 1.6 + 3.2 * modes.shape[1], 4.2
        axes = _subplots(1, modes.shape[1], figsize=size, sharey=True, squeeze=False)[
            1
        ][0]
    else:
        axes = [ax]
    order = np.argsort(modes.iloc[:, 0].to_numpy(), kind="stable")
    places = np.arange(len(order))
    for own, name in zip(axes, modes):
        values, margin = (table[name].to_numpy()[order] for table in (modes, margins))
        own.hlines(
            places, values - margin, values + margin, color=_DROPPED, linewidth=1
        )
        own.plot(
            values,
            places,
            "o",
            color=_KEPT,
            markersize=4 if len(places) <= _MOST_BARS else 1,
        )
        own.axvline(0, color=_MARK, linestyle="--", linewidth=1)
        _name_ticks(own.yaxis, modes.index[order])
        level = modes.index.name if own is axes[0] else ""
        figure = _finished(own, _plain(name), "predicted effect", level)
    return figure
