"""Models of everyday size, in yardsticks.

    python benchmarks/everyday.py [MODEL ...]
    python benchmarks/everyday.py --growth

A yardstick is QuantEcon's modified policy iteration, at its default settings and to 1e-8 of the return
span, on the crater's two 5,000-bin matrices. The script exits 1 if a target is missed.
"""

import sys
import tempfile
from functools import partial

import models
import peers
from common import ALPHA, MIB, median, once, peak, require
from quantecon.markov import DiscreteDP
from tabulate import tabulate

import cvarlp
from cvarlp import gallery

# The model, the most yardsticks, and an estimate of the answer from an even lattice of budgets.
CASES = {
    "pipeline": (models.pipeline, 5, -435.478),
    "savings": (gallery.savings, 5, 276.921),
    "wear": (models.wear, 5, -1172.88),
    "stock": (gallery.shop, 5, 1505.19),
    "season": (partial(gallery.shop, discount=1, horizon=52), 5, 1559.33),
    "scrambled": (models.scrambled, 10, 104.636),
    "queue": (gallery.queues, 20, 881.48),
    "terrain": (models.terrain, 20, -112.79),
    "route": (models.route, 10, -127.309),
    "sepsis": (models.sepsis, 10, 0.75028),
    "vast": (None, 40, None),
}
ALPHAS = {"sepsis": 0.5}  # At 0.05 its whole tail is deaths.
GROWTH = {
    "states, scrambled: 300 to 3,000": [partial(models.scrambled, n, 0.95) for n in (300, 3000)],
    "states, terrain: 10,000 to 100,000": [partial(models.terrain, n, 0.95) for n in (100, 316)],
    "horizon, shop: 13 to 130": [partial(gallery.shop, discount=1, horizon=t) for t in (13, 130)],
    "discount, shop: 0.98 to 0.998": [partial(gallery.shop, discount=g) for g in (0.98, 0.998)],
    "discount, wear: 0.999 to 0.9999": [partial(models.wear, discount=g) for g in (0.999, 0.9999)],
}
EARLY, EARLY_GAP, BUILD, CHECK, AGREEMENT = 4, 0.01, 10, 10, 3e-5


def yardstick():
    both = [peers.Matrices(gallery.crater(), 5000, rounding) for rounding in ("lower", "upper")]
    problems = [DiscreteDP(m.rewards, m.transitions, m.mdp.discount, m.cell, m.action) for m in both]
    return median(lambda: [problem.solve("mpi", epsilon=2 * both[0].accuracy) for problem in problems])[0]


def with_policy(mdp, alpha=ALPHA, **limits):
    solution = cvarlp.solve(mdp, alpha, **limits)
    return solution, solution.policy


def so_far(mdp, alpha, **limits):
    """The solution, or what there is of it when a limit ends the work, which may be None."""
    try:
        return cvarlp.solve(mdp, alpha, **limits)
    except cvarlp.SolveError as error:
        return error.solution


def run(mdp, alpha=ALPHA, **limits):
    work = partial(with_policy, mdp, alpha, **limits)
    memory, (seconds, (solution, _)) = peak(lambda: once(work))
    return seconds if seconds > 5 else median(work)[0], memory, solution


def checking(solution):
    with tempfile.TemporaryDirectory() as folder:
        solution.save(f"{folder}/plan.npz")
        seconds, result = once(partial(cvarlp.check, f"{folder}/plan.npz"))
    require(result, f"the checker says that {result.message}")
    return seconds


def warm_up():
    """Compile every kernel."""
    for small in gallery.crater(), models.wear(4), gallery.shop(capacity=20, demand=5), gallery.savings(years=9):
        checking(with_policy(small)[0])
    for small in models.route(5), gallery.crater().replace(discount=1):
        checking(with_policy(small)[0])


def everyday(names):
    unit, rows = yardstick(), []
    print(f"one yardstick is {unit:.3f} s")
    for name in names:
        make, bar, estimate = CASES[name]
        if make is None:
            table, start = models.terrain_table(1000)
            memory, (seconds, mdp) = peak(lambda: once(partial(cvarlp.read, table, discount=0.95, start=start)))  # noqa: B023
            missed = "time" * (seconds > BUILD * unit)
            rows.append([f"{name}, to build", seconds, seconds / unit, BUILD, memory // MIB, None, None, "", missed])
        seconds, memory, solution = run(mdp := make() if make else mdp, alpha := ALPHAS.get(name, ALPHA))
        early = checked = None
        if make:
            off = max(solution.lower - estimate, estimate - solution.upper)
            require(off <= AGREEMENT * abs(estimate), f"{name} is in {solution}, not about {estimate}")
            early = so_far(mdp, alpha, time_limit=EARLY * unit).gap / abs(estimate)
            checked = checking(solution) / seconds
        misses = {"time": seconds > bar * unit, "early": (early or 0) >= EARLY_GAP, "check": (checked or 0) > CHECK}
        bracket, missed = f"[{solution.lower:.7g}, {solution.upper:.7g}]", " ".join(filter(misses.get, misses))
        rows.append([name, seconds, seconds / unit, bar, memory // MIB, early, checked, bracket, missed])
    headers = (
        "",
        "seconds",
        "yardsticks",
        "target",
        "peak MiB",
        f"gap after {EARLY}",
        "check / solve",
        "bracket",
        "MISSED",
    )
    print(tabulate(rows, headers, floatfmt=".3g"))
    return any(row[-1] for row in rows)


def growth():
    rows = []
    for name, makes in GROWTH.items():
        (before, small, _), (after, large, _) = (run(make()) for make in makes)
        rows.append([name, before, after, after / before, small // MIB, large // MIB])
    print(tabulate(rows, ["", "seconds", "at ten times", "ratio", "peak MiB", "at ten times"], floatfmt=".3g"))


if __name__ == "__main__":
    warm_up()
    raise SystemExit(growth() if sys.argv[1:] == ["--growth"] else everyday(sys.argv[1:] or CASES))
