"""The look that all figures share, on a page, on a phone or on the user's own axes."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from textwrap import fill
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sae_bridge.errors import InputError, counted

INK, GREY, PALE = "#1d2733", "#6b7682", "#b9c0c7"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED = "#0072b2", "#d55e00"
COLOURS = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", INK)
DASHES = ("-", "--", "-.", ":")
WIDTH = 8.0
# A phone shows this many inches at about their true size.
_NARROW, _NARROW_NAME = 3.8, 22
#: With more points than this, a layer is drawn as pixels, which keeps a page small.
MANY_POINTS = 1500

_SETTINGS: dict[Any, Any] = {
    # A name such as $x$ is text, not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": PALE,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "figure.titlesize": 11,
    "figure.titleweight": "bold",
    "figure.labelsize": 9,
    "grid.color": "#e7eaed",
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "xtick.color": PALE,
    "ytick.color": PALE,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    # The browser sets the text, so names appear in any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "sae-bridge",
}


class Host:
    """Stands in for a figure under `plot(ax=...)`, so that nothing is drawn outside the given axes."""

    def __init__(self, given: Any) -> None:
        self.axes = list(np.ravel(np.array(given, object)))
        if not self.axes or not all(isinstance(axes, Axes) for axes in self.axes):
            raise InputError(f"ax= takes Matplotlib axes, or a list of them, not a {type(given).__name__}.")
        self.figure = self.axes[0].figure.figure

    def panels(self, count: int, columns: int, sharex: bool = False, sharey: bool = False) -> list[Axes]:
        """One given axes is divided where the plot has several panels."""
        first, place = self.axes[0], self.axes[0].get_subplotspec()
        if len(self.axes) == 1 < count and place is not None:
            cells = place.subgridspec(math.ceil(count / columns), columns)
            first.set_subplotspec(cells[0])
            shared = {"sharex": first if sharex else None, "sharey": first if sharey else None}
            self.axes += [first.figure.add_subplot(cells[k], **shared) for k in range(1, count)]
            for axes in self.axes if sharey else ():
                axes.tick_params(labelleft=axes in self.axes[::columns])
        if len(self.axes) != count:
            raise InputError(
                f"This plot has {counted(count, 'panel')}, and ax= has {len(self.axes)}. Give one "
                "for each panel, or a single subplot to be divided."
            )
        for axes in self.axes:
            axes.set_axisbelow(True)
        return self.axes

    def legend(self, *entries: Any, **options: Any) -> None:
        options = {name: value for name, value in options.items() if name not in ("loc", "ncols")}
        holder = self.axes[0]
        if not holder.axison:  # a map has no free corner
            options |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            holder = self.axes[-1]
        holder.legend(*entries, fontsize=8, **options)

    def colorbar(self, *colours: Any, **options: Any) -> Any:
        return self.axes[0].figure.colorbar(*colours, **options)

    def suptitle(self, text: str, **_: Any) -> None:
        first = self.axes[0]
        side: Any = "center" if first.get_title("center") else "left"
        first.set_title(f"{text}\n{first.get_title(side)}".strip(), loc=side)

    def supxlabel(self, text: str) -> None:
        self.axes[-1].set_xlabel(text)

    def supylabel(self, text: str) -> None:
        self.axes[0].set_ylabel(text)

    def set_figheight(self, _: float) -> None:
        """The size is the user's."""


_narrow: ContextVar[bool] = ContextVar("narrow", default=False)
_host: ContextVar[Host | None] = ContextVar("host", default=None)


class Plot(Figure):
    """A figure that shows in a notebook, with no window and no state in pyplot."""

    # How much taller it gets when its panels are stacked for a phone.
    _stretch = 1.0

    def legend(self, *entries: Any, **options: Any) -> Any:
        if _narrow.get():
            options |= {"loc": "outside lower left", "ncols": 1, "fontsize": 8.5}
        return super().legend(*entries, **options)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=110)


@contextmanager
def house_style() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS):
        yield


def rendered(figure: Figure, form: str, dpi: int = 150) -> bytes:
    content = io.BytesIO()
    with house_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=form, dpi=dpi, metadata={"Date": None} if form == "svg" else None)
    return content.getvalue()


def is_narrow() -> bool:
    return _narrow.get()


def is_hosted() -> bool:
    """Whether the drawing goes on one axes of the user's."""
    return (host := _host.get()) is not None and len(host.axes) == 1


def on_axes(ax: Any, draw: Callable[[], Figure]) -> Figure:
    """Draw on the user's axes, and return their figure."""
    token = _host.set(host := Host(ax))
    try:
        draw()
    finally:
        _host.reset(token)
    return host.figure


def narrow(draw: Callable[[], Figure]) -> Figure:
    """The figure laid out for a phone: its panels stacked, its legend below, and its long labels wrapped."""
    token = _narrow.set(True)
    try:
        figure = draw()
    finally:
        _narrow.reset(token)
    keys = sum(len(legend.texts) for legend in figure.legends)
    figure.set_figheight(figure.get_figheight() * getattr(figure, "_stretch", 1) + 0.17 * keys)
    for text in figure.texts:
        text.set_text(fill(text.get_text(), 44))
    for axes in figure.axes:
        beside = max((len(tick.get_text()) for tick in axes.get_yticklabels()), default=0)
        room = (40 - min(beside, _NARROW_NAME)) // axes.get_gridspec().ncols  # type: ignore[union-attr]
        axes.set_xlabel(fill(axes.get_xlabel(), room + 4))
        axes.set_ylabel(fill(axes.get_ylabel(), 36))
        if title := axes.get_title("left"):
            axes.set_title(fill(title, room), fontsize=9)
    return figure


def single(height: float = 4.2, width: float = WIDTH) -> tuple[Figure, Axes]:
    if host := _host.get():
        return cast(Figure, host), host.panels(1, 1)[0]
    figure = Plot(figsize=(_NARROW if is_narrow() else width, height), layout="constrained")
    return figure, figure.subplots()


def grid(count: int, columns: int = 3, height: float = 2.5, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels, each `height` inches high."""
    columns = 2 if count == 4 and columns == 3 else max(min(count, columns), 1)
    if host := _host.get():
        shared = (bool(sharing.get(name)) for name in ("sharex", "sharey"))
        return cast(Figure, host), host.panels(count, columns, *shared)
    rows = max(math.ceil(count / columns), 1)
    figure = Plot(figsize=(WIDTH, max(rows * height + 0.5, 3.8)), layout="constrained")
    if is_narrow():
        columns = 2 if columns > 3 else 1
        figure.set_figwidth(_NARROW)
        figure._stretch = max(0.8 * math.ceil(count / columns) / rows, 1)
        rows = max(math.ceil(count / columns), 1)
        sharing.pop("width_ratios", None)
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def line_style(number: int) -> dict[str, Any]:
    """Lines differ in their dashes too, for a page printed in grey."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def named_rows(axes: Axes, names: Any) -> None:
    """Label the rows 0, 1, 2, … from the top down."""
    labels = [shortened(name, 44) for name in names]
    if is_narrow():
        labels = [fill(name, _NARROW_NAME) for name in labels]
        if (lines := max((name.count("\n") for name in labels), default=0)) and isinstance(axes.figure, Plot):
            axes.figure.set_figheight(
                max(axes.figure.get_figheight(), 1.3 + 0.16 * (lines + 1) * len(labels))
            )
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")


def plain_log(axis: Axis) -> None:
    """Plain numbers on a log axis, once its limits are set."""
    low, high = sorted(axis.get_view_interval())
    steps: tuple[float, ...]
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8)
    if is_narrow() and axis.axis_name == "x":  # type: ignore[attr-defined]
        steps = (1,) if high > 30 * low else (1, 2, 5) if high > 3 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps, numticks=8))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def shortened(name: object, most: int = 30) -> str:
    """On one line, without the control characters that an SVG file can't hold."""
    text = " ".join("".join(c if c >= " " else " " for c in str(name)).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def behind_the_best(names: Any, gaps: Any) -> Figure:
    """How far each model's AIC is above the lowest."""
    figure, axes = single(1.2 + 0.3 * max(len(names), 3))
    bars = axes.barh(range(len(names)), gaps, height=0.55, color=BLUE)
    axes.bar_label(bars, [f"{gap:,.1f}" if gap else "lowest" for gap in gaps], padding=4)
    named_rows(axes, names)
    axes.set(
        xlabel="AIC above the lowest. Under 2 is a slight difference", xlim=(0, max(1.12 * max(gaps), 4))
    )
    return figure
