"""Plot the gap against the time taken, for each method, on the crater.

python benchmarks/gap_by_time.py FILE
"""

import sys
from functools import partial

import peers
from common import ALPHA, median
from matplotlib.figure import Figure

import cvarlp

CRATER = cvarlp.gallery.crater()
SERIES = {
    "curves": ("o-", "#17456b", [{"tol": 10.0**-digits} for digits in range(1, 8)]),
    "value iteration": ("s-", "#3d85c6", [{"bins": bins} for bins in (500, 5000, 50_000, 500_000)]),
    "policy iteration": ("^--", "#3d85c6", [{"method": "pi", "bins": bins} for bins in (500, 1500, 5000, 15_000)]),
    "LP, warm": ("v:", "#3d85c6", [{"method": "lp", "bins": bins} for bins in (500, 1500, 5000, 15_000)]),
}


def peer(bins):
    both = [peers.Matrices(CRATER, bins, rounding) for rounding in ("lower", "upper")]
    return min(run[2] for run in peers.quantecon(both, [10, 20])), cvarlp.solve(CRATER, ALPHA, bins=bins).gap


if __name__ == "__main__":
    ax = Figure((6.8, 4.2), layout="constrained").subplots()
    for name, (style, colour, settings) in SERIES.items():
        runs = [median(partial(cvarlp.solve, CRATER, ALPHA, **options), 1) for options in settings]
        ax.loglog([seconds for seconds, _ in runs], [run.gap for _, run in runs], style, color=colour, label=name)
    ax.loglog(
        *zip(*map(peer, (500, 5000, 50_000)), strict=True), "x-.", color="#b5541c", label="QuantEcon, modified PI"
    )
    ax.set(xlabel="seconds", ylabel=f"upper - lower, on the crater at alpha {ALPHA}")
    ax.legend()
    ax.figure.savefig(sys.argv[1], dpi=110)
