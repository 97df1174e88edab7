"""What the plots share: colours, plain numbers, and users' labels as text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvarlp.support import _arguments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Told apart by lightness, and so in greyscale too.
DARK, LIGHT, ACCENT = "#17456b", "#b9d3e8", "#b5541c"
NOISE = 1e-9  # Relative. Numbers this close differ only by rounding.


def axes(ax: Axes | None, height: float = 4.2, width: float = 6.8) -> Axes:
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained").subplots() if ax is None else ax


def text(label: Any) -> str:
    """A label that matplotlib will print as it is, and not as mathematics. A long one keeps both its ends."""
    whole = _arguments.printable(label)
    return (whole if len(whole) <= 32 else f"{whole[:18]}...{whole[-11:]}").replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend. Its labels are set afterwards, since matplotlib may drop one that begins with an underscore."""
    made = ax.legend(handles, ["label"] * len(labels), frameon=False, **options)
    for entry, label in zip(made.get_texts(), labels, strict=True):
        entry.set_text(label)


def payoff(sign: float) -> str:
    return "reward" if sign > 0 else "cost"


def worst(alpha: float) -> str:
    return f"worst {100 * alpha:.6g}%" if alpha else "worst case"


def apart(low: float, high: float) -> tuple[float, float]:
    """The range itself, or one around it if its ends differ only by rounding."""
    size = max(abs(low), abs(high))
    return (low, high) if high - low > NOISE * size else (low - (0.05 * size or 1), high + (0.05 * size or 1))


def number(value: float, width: float) -> str:
    """A value in full, with the decimals that tell apart the numbers in a range of this `width`."""
    if not 1e-9 < width < 1e15:
        return f"{value:.6g}"
    decimals = max(3 - math.floor(math.log10(width)), 0)
    written = f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return (written.rstrip("0").rstrip(".") if decimals else written).replace("-", "\N{MINUS SIGN}")


def plain_scale(ax: Axes, name: str) -> None:
    """Write the numbers of the "x" or "y" axis in full, with no offset or multiplier in a corner."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis = ax.xaxis if name == "x" else ax.yaxis
    low, high = sorted(axis.get_view_interval())
    if (wider := apart(low, high)) != (low, high):
        ax.set(**{f"{name}lim": wider})
    longest = max(len(number(end, 100 * (wider[1] - wider[0]))) for end in wider)
    most = min(9, max(56 // (longest + 2), 2)) if name == "x" else 7
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, float(np.ptp(axis.get_view_interval())))))
