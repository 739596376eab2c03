"""Pictures of results. Each function draws on `ax`, or a new one, and returns it."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtmm.labels.frames import series_rank
from jaxtmm.labels.panel import Panel, split_labels, split_panel
from jaxtmm.learning.diagnostics import Diagnostics, diagnose
from jaxtmm.learning.result import FitResult
from jaxtmm.models.arguments import one_of
from jaxtmm.models.names import positions_of
from jaxtmm.runtime.types import AnyArray, Tabular
from jaxtmm.verbs.results import Forecast, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None", rows: int = 1) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxtmm.plot needs matplotlib, which the `plot` extra installs"
        ) from error
    return pyplot.subplots(rows, figsize=(8, 1.6 + 1.6 * rows), sharex=True, layout="constrained")[
        1
    ]


def _positions(index: Any) -> np.ndarray:
    if index.inferred_type == "string":  # each is the label of a tick, where $ starts mathematics
        return np.array([text.replace("$", r"\$") for text in index], object)
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def _times_of(times: Any, series: int) -> Any:
    """Return one series' times. Text is drawn at the times that it stands for."""
    return dataclasses.replace(times, labels=times.values)[series] if times.real else times[series]


class _View:
    """One series of a result, with its times."""

    def __init__(self, result: Result, series: Any, needs: str) -> None:
        if not isinstance(result, Result) or needs not in result.fields:
            raise TypeError(
                f"result: expected one with the field {needs}, got {type(result).__name__}"
            )
        self.batched = bool(series_rank(result))
        labels = result._labels
        if self.batched == (series is None):
            raise ValueError(
                "series: expected the id or number of one series of a batch, and else None"
            )
        series = positions_of("series", series, labels.ids) if self.batched else None
        self.series = series
        field = getattr(result, needs)
        if self.batched and not -len(field) <= series < len(field):
            raise ValueError(f"series: expected a number under {len(field)}, got {series}")
        self.length = (
            labels.steps if labels.lengths is None else int(labels.lengths.flat[series or 0])
        )
        ahead = isinstance(result, Forecast)
        rows = field.shape[self.batched]
        self.steps = rows if ahead or labels.lengths is None else self.length
        times = labels.following(rows) if ahead else labels.times
        index: Any = None if times is None else _times_of(times, series or 0)
        self.labelled = index is not None
        self.times = (
            _positions(index) if self.labelled else np.arange(self.steps) + ahead * self.length
        )
        self.time_name = (index.name or "") if self.labelled else "step"
        self.labels = labels

    def rows(self, array: AnyArray) -> np.ndarray:
        return np.asarray(array[self.series] if self.batched else array)[: self.steps]

    def channel_name(self, channel: int) -> str:
        name = self.labels.columns and self.labels.columns[channel]
        return "y" if name is None else str(name)

    def draw_data(self, ax: "Axes", y: Tabular | Panel, channel: int, **style: Any) -> None:
        known = self.labels.names()
        series = self.series
        if isinstance(y, Panel):
            values, _, own = split_panel(y, known._replace(inputs=None))
            if known.ids is not None and own.ids is not None:
                if (series := own.ids.positions([key := known.ids.keys[series]])[0]) < 0:
                    raise ValueError(f"y: expected a series with the id {key!r}, got none")
        else:
            values, own = split_labels("y", y, known.columns)
        values = np.asarray(values[series] if values.ndim == 3 else values)
        # The data is drawn at its own times if it has some, and otherwise at those of the result.
        index = None
        if self.labelled and own.dated and self.labels.dated | self.labels.ahead:
            index = _times_of(own.times, series if isinstance(y, Panel) else 0)
        elif self.labelled and self.labels.times is not None:
            index = _times_of(self.labels.times, self.series or 0)
        elif self.labelled:
            raise ValueError("y: expected data with times, to draw beside a forecast from a state")
        length = (self.length or None) if index is None else len(index)
        values = values.reshape(len(values), -1)[:length, channel]
        times = np.arange(len(values)) if index is None else _positions(index)
        name = self.channel_name(channel)
        # A legend leaves out any label that starts with an underscore.
        ax.plot(times, values, color="0.35", label=" " * name.startswith("_") + name, **style)


def _band(
    ax: "Axes", view: _View, result: Result, level: float, of: str, column: int, **style: Any
) -> None:
    low, high = (view.rows(end)[:, column] for end in result.interval(level, of))
    ax.fill_between(view.times, low, high, where=np.isfinite(high - low), linewidth=0, **style)


def _finished(ax: "Axes", x_label: str, y_label: str, legend: bool = True) -> Any:
    """Label the axes. A user's names are drawn as typed, and never as mathematics."""
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    if legend:
        box = ax.legend(
            frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    return ax


def state(
    result: Result,
    y: Tabular | Panel | None = None,
    *,
    component: int = 0,
    channel: int = 0,
    level: float = 0.95,
    series: Hashable = None,
    ax: "Axes | None" = None,
) -> Any:
    """Plot one entry of x with its band, over one channel of the data.

    Args:
        result: from `filter` or `smooth`.
        y: the data to draw beneath, if any.
        component: the entry of x.
        channel: the channel of y.
        level: the probability of the band.
        series: which series of a batch: its id, or its position if that is an integer.
        ax: matplotlib axes.
    """
    view = _View(result, series, "mean")
    ax = _axes(ax)
    if y is not None:
        view.draw_data(ax, y, channel, marker=".", markersize=4, linestyle="")
    name = "filtered" if type(result).__name__ == "FilterResult" else "smoothed"
    (line,) = ax.plot(view.times, view.rows(result.mean)[:, component], label=name)
    _band(
        ax,
        view,
        result,
        level,
        "state",
        component,
        color=line.get_color(),
        alpha=0.25,
        label=f"{100 * level:g}% band",
    )
    return _finished(
        ax, view.time_name, f"x[{component}]" if y is None else view.channel_name(channel)
    )


def components(
    result: Result,
    y: Tabular | Panel | None = None,
    *,
    channel: int = 0,
    level: float = 0.95,
    series: Hashable = None,
    ax: "Axes | None" = None,
) -> Any:
    """Plot each part's share of one channel with its band, in panels that share the time axis.

    Args:
        result: from `filter`, `smooth` or `forecast`, on a linear model from the catalog.
        y: the data, to draw in the first panel.
        channel: the channel of y.
        level: the probability of the bands.
        series: which series of a batch: its id, or its position if that is an integer.
        ax: matplotlib axes, one for each part.

    Returns:
        The axes, as an array.
    """
    view = _View(result, series, "mean")
    parts = result.components()
    axes = np.ravel(_axes(ax, len(parts)))
    if len(axes) != len(parts):
        raise ValueError(f"ax: expected {len(parts)} axes, for {list(parts)}; got {len(axes)}")
    if y is not None:
        view.draw_data(axes[0], y, channel, marker=".", markersize=3, linestyle="")
    for panel, (name, part) in zip(axes, parts.items(), strict=True):
        (line,) = panel.plot(view.times, view.rows(part.mean)[:, channel])
        _band(panel, view, part, level, "state", channel, color=line.get_color(), alpha=0.25)
        _finished(panel, view.time_name * (panel is axes[-1]), name, legend=False)
    return axes


def regimes(
    result: Result, *, of: str = "regime", series: Hashable = None, ax: "Axes | None" = None
) -> Any:
    """Plot the stacked probabilities of the regimes.

    With `of="auxiliary"`, it plots those of the other chain.
    """
    field = f"{one_of('of', of, 'regime', 'auxiliary')}_probs"
    view = _View(result, series, field)
    ax = _axes(ax)
    probs = view.rows(getattr(result, field))
    ax.stackplot(
        view.times,
        probs.T,
        labels=[f"{of} {k}" for k in range(probs.shape[1])],
        step="mid",
        linewidth=0,
        alpha=0.8,
    )
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    return _finished(ax, view.time_name, "probability")


def forecast(
    result: Forecast,
    y: Tabular | Panel | None = None,
    *,
    channel: int = 0,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    series: Hashable = None,
    ax: "Axes | None" = None,
) -> Any:
    """Plot a fan of intervals for one channel, after the data `y` that it follows."""
    view = _View(result, series, "observation_mean")
    ax = _axes(ax)
    if y is not None:
        view.draw_data(ax, y, channel, linewidth=1)
    (line,) = ax.plot(view.times, view.rows(result.observation_mean)[:, channel], label="forecast")
    for i, level in enumerate(levels):
        label = None if i else ", ".join(f"{100 * p:g}%" for p in levels)
        _band(
            ax,
            view,
            result,
            level,
            "observation",
            channel,
            color=line.get_color(),
            alpha=0.18,
            label=label,
        )
    return _finished(ax, view.time_name, view.channel_name(channel))


def innovations(
    result: Result,
    *,
    kind: str = "series",
    channel: int = 0,
    series: Hashable = None,
    ax: "Axes | None" = None,
) -> Any:
    """Plot the standardised innovations beside what a right model would give.

    Args:
        result: from `filter` or `diagnose`.
        kind: "series", "autocorrelation" or "histogram".
        channel: the channel of y.
        series: which series of a batch: its id, or its position if that is an integer.
        ax: matplotlib axes.
    """
    one_of("kind", kind, "series", "autocorrelation", "histogram")
    view = _View(result, series, "standardised_innovation")
    ax = _axes(ax)
    white = view.rows(result.standardised_innovation)[:, channel]
    reference = {"color": "0.35", "linewidth": 1}
    seen = white[~np.isnan(white)]
    name = "standardised innovation"
    if kind == "histogram":
        grid = np.linspace(min(-4, seen.min()), max(4, seen.max()), 200)
        ax.hist(seen, bins="auto", density=True, alpha=0.6)
        ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), label="N(0, 1)", **reference)
        return _finished(ax, name, "density")
    if kind == "series":
        ax.plot(view.times, white, linewidth=1)
        limit = 1.96
        labels = (view.time_name, name)
    else:
        tests = result if isinstance(result, Diagnostics) else diagnose(result)  # type: ignore[arg-type]
        values = view.rows(tests.autocorrelation)[:, channel]
        ax.bar(np.arange(1, len(values) + 1), values, width=0.4)
        limit = 1.96 / np.sqrt(len(seen))
        labels = ("lag", "autocorrelation")
    ax.axhline(limit, linestyle="--", label="95% limits", **reference)
    ax.axhline(-limit, linestyle="--", **reference)
    return _finished(ax, *labels)


def history(result: FitResult, *, ax: "Axes | None" = None) -> Any:
    """Plot the objective of a fit at each step. A `PerSeries` fit has a line for each series."""
    if not isinstance(result, FitResult):
        raise TypeError(f"result: expected that of fit, got {type(result).__name__}")
    ax = _axes(ax)
    ax.plot(np.asarray(result.history).T, marker=".", markersize=3, linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _finished(ax, "step of the fit", "log-likelihood", legend=False)


def ess(result: Result, *, series: Hashable = None, ax: "Axes | None" = None) -> Any:
    """Plot the effective sample size of a Monte Carlo filter at each step."""
    view = _View(result, series, "ess")
    ax = _axes(ax)
    ax.plot(view.times, view.rows(result.ess), linewidth=1)
    ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    return _finished(ax, view.time_name, "effective sample size", legend=False)
