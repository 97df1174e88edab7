"""cvarlp beside QuantEcon, mdpsolver and cold HiGHS, on the same models at the same accuracy.

    python benchmarks/compare.py [MODEL:BINS ...]

The peers get the paper's two matrices ready built. cvarlp starts from the model. It exits 1 if
answers disagree or a bar is missed. inventory2 takes 8 GiB.
"""

import sys
import tempfile
from functools import partial

import numpy as np
import peers
from common import ALPHA, MIB, STARTS, Report, measure, model, once, process, require
from tabulate import tabulate

import cvarlp

CASES = ["crater:500", "crater:5000", "20x20:1000", "inventory1:2000", *(f"{name}:5000" for name in STARTS)]
VI_BARS = {"crater:5000": 10, "20x20:1000": 10, "inventory1:2000": 2}
NARROWER = dict.fromkeys(["crater", *STARTS], 10_000) | dict.fromkeys(["inventory1", "population", "inventory2"], 1000)
ROUNDINGS = "lower", "upper"


def peer_runs(case, both):
    """Methods that take minutes beyond the crater, and never win, run on the crater alone. Large matrices get
    modified policy iteration only.
    """
    crater, large = case.startswith("crater"), both[0].nbytes > 2**27
    yield from peers.quantecon(both, [5, 10, 20, 40] + ["vi"] * (not large) + ["pi"] * crater)
    if not large:
        slower = [("mpi", "standard", True), ("mpi", "gs", False), ("vi", "gs", False), ("pi", "standard", True)]
        yield from peers.mdp_solver(both, [("vi", "standard", True)] + slower * crater)
    if crater:
        yield from peers.cold_highs(both, time_limit=30)


def compare(case, report):
    name, bins = case.split(":")[0], int(case.split(":")[1])
    if (mdp := model(name)) is None:
        return
    built, both = once(lambda: [peers.Matrices(mdp, bins, rounding) for rounding in ROUNDINGS])
    held = sum(matrices.nbytes for matrices in both)
    ours = [cvarlp.augment(mdp, bins, rounding).solve().values.ravel() for rounding in ROUNDINGS]
    rows, times = [], {}

    def record(label, setup, seconds, memory, remark):
        rows.append([label, "" if setup is None else f"{setup:.3f}", f"{seconds:.3f}", f"{memory / MIB:,.0f}", remark])
        times[label] = seconds

    for label, setup, seconds, memory, values in peer_runs(case, both):
        if any(value is None for value in values):
            record(label, setup, seconds, memory, "did not finish")
            continue
        apart = max(np.abs(a - b).max() for a, b in zip(ours, values, strict=True)) / both[0].accuracy
        require(apart <= 10, f"{label} on {case} is {apart:.3g} times the accuracy away")
        record(label, setup, seconds, memory, f"within {apart * 1e-8:.0e} of the span")
    peer = min(seconds for label, seconds in times.items() if label.startswith("QuantEcon"))

    def run(label, **options):
        seconds, memory, solution = measure(partial(cvarlp.solve, mdp, ALPHA, **options))
        record(f"cvarlp {label}", None, seconds, memory, f"[{solution.lower:.7f}, {solution.upper:.7f}]")
        return seconds, memory, solution

    seconds, memory, grid = run("vi", bins=bins)
    report.add(f"{case} vi, times faster", seconds, peer, peer / seconds, at_least=VI_BARS.get(case))
    if case in VI_BARS:
        sizes = f"{memory / MIB:.1f} MiB", f"{held / MIB:.0f} MiB"
        report.add(f"{case} vi, memory over the matrices'", *sizes, memory / held, at_most=0.1)
    for method in ["pi", "lp"] * (name == "crater"):
        seconds, _, other = run(method, method=method, bins=bins)
        require(abs(other.lower - grid.lower) + abs(other.upper - grid.upper) <= 20 * both[0].accuracy / ALPHA, method)
        if bins == 5000 and method == "pi":
            slow = times["QuantEcon pi"]
            report.add(f"{case} pi, times faster than its pi", seconds, slow, slow / seconds, at_least=30)
        elif bins == 5000:
            report.add(f"{case} warm lp, times as long", seconds, peer, seconds / peer, at_most=20)
    if bins == 5000 and name in NARROWER:
        seconds, _, curve = run("curve", tol=grid.gap / NARROWER[name])
        require(curve.lower <= grid.upper and grid.lower <= curve.upper, f"curves and the grid on {case}")
        label = f"{name} curve, {NARROWER[name]:,} times narrower, times faster"
        report.add(label, seconds, peer, peer / seconds, at_least=1)
    print(f"\n{case}: the peers' matrices take {held / MIB:,.0f} MiB and {built:.2f} s to build")
    print(tabulate(rows, ["", "set-up s", "solve s", "peak MiB", ""], disable_numparse=True), flush=True)


def warm_up():
    """Compile everything here, and time a first call in processes that have no cache."""
    crater = cvarlp.gallery.crater()
    for options in {}, {"bins": 20}, {"bins": 20, "method": "pi"}, {"bins": 20, "method": "lp"}:
        cvarlp.solve(crater, ALPHA, **options)
    list(peers.quantecon([peers.Matrices(crater, 2, "lower")], [20, "vi", "pi"]))
    scripts = {
        "cvarlp vi": "import cvarlp; cvarlp.solve(cvarlp.gallery.crater(), 0.05, bins=20)",
        "cvarlp curve": "import cvarlp; cvarlp.solve(cvarlp.gallery.crater(), 0.05, tol=1)",
        "QuantEcon": "import quantecon; quantecon.markov.random_discrete_dp(3, 2, sparse=True).solve('mpi')",
    }
    for label, script in scripts.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (process(sys.executable, "-c", script, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        print(f"{label}: a tiny solve in a new process takes {cold:.1f} s with JIT, then {warm:.1f} s from the cache")


if __name__ == "__main__":
    warm_up()
    report = Report()
    for case in sys.argv[1:] or CASES:
        compare(case, report)
    report.finish()
