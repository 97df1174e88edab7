"""Steps against the same model folded by hand, and a solve with one limit against a plain one."""

import argparse
import itertools
import time
import tracemalloc
from collections import Counter
from functools import partial

import numpy as np
from everyday import yardstick
from scipy import stats
from textbook_models import MODELS

import cvarlp

STEP_BAR, LIMIT_BAR = 1.25, 10


def fleet(buses=8):
    """Worn and poor buses, of which the workshop takes two a month. A service takes 3 crew hours, an overhaul 12."""

    def actions(state):
        return [(i, j) for i in range(min(state[0], 2) + 1) for j in range(min(state[1], 2) + 1) if i + j <= 2]

    def outcomes(state, action):
        good, worn, poor = buses - sum(state), state[0] - action[0], state[1] - action[1]
        laws = [stats.binom.pmf(range(4), n, p) for n, p in ((good, 0.12), (worn, 0.2), (poor, 0.15))]
        found, fixed = Counter(), 4 * action[0] + 16 * action[1] + worn + 2 * poor
        for wear, decay, fail in itertools.product(*map(np.flatnonzero, laws)):
            after = int(worn + wear - decay), int(poor + decay - fail)
            found[after, fixed + 45 * int(fail)] += laws[0][wear] * laws[1][decay] * laws[2][fail]
        return [(after, p / found.total(), cost, 3 * action[0] + 12 * action[1]) for (after, cost), p in found.items()]

    return cvarlp.from_function(outcomes, actions, start=(3, 1), sense="cost", discount=0.95, quantities=["effort"])


def with_effort(mdp):
    """The model with one quantity: 1 for each step that does not take its state's first action."""
    firsts = {state: mdp.actions_at(state)[:1] for state in mdp.states}
    rows = [(*row, float(row[1] not in firsts[row[0]])) for row in mdp.outcomes()]
    settings = {name: getattr(mdp, name) for name in ("discount", "start", "sense", "horizon", "terminal_value")}
    return cvarlp.from_outcomes(rows, quantities=["effort"], goal=mdp.goal and list(mdp.goal), **settings)


def seasonal(steps, size):
    """A shop whose demand follows the season, as a function of the stock, the order and the step."""
    laws = [stats.poisson.pmf(range(12), 4 + 2.5 * np.sin(2 * np.pi * step / steps)) for step in range(steps)]
    laws = [(law / law.sum()).tolist() for law in laws]

    def outcomes(stock, order, step):
        for demand, chance in enumerate(laws[step]):
            sold = min(stock + order, demand)
            yield stock + order - sold, chance, 5.37 * sold - 2.11 * order - 0.23 * stock

    def actions(stock, _):
        return range(0, min(size - stock, 10) + 1, 2)

    def by_step():
        return cvarlp.from_function(outcomes, actions, start=0, horizon=steps, by_step=True)

    def folded():
        return cvarlp.from_function(
            lambda state, a: (((state[0] + 1, s), p, r) for s, p, r in outcomes(state[1], a, state[0])),
            lambda state: actions(state[1], state[0]) if state[0] < steps else [],
            start=(0, 0),
            discount=1,
        )

    return by_step, folded


def seconds(work, repeats):
    best = np.inf
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        best = min(best, time.process_time() - began)
    return best, result


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def steps(repeats):
    print(f"{'steps x stock':<16}{'time':>8}{'memory':>8}   (over the folded model's; the bar is {STEP_BAR})")
    for shape in (26, 30), (52, 60):
        works = [lambda build=build: cvarlp.solve(build(), 0.1, threads=1).policy for build in seasonal(*shape)]
        works[0]()
        own, folded = (seconds(work, repeats)[0] for work in works)
        memory = peak_bytes(works[0]) / peak_bytes(works[1])
        print(f"{shape[0]} x {shape[1]:<11}{own / folded:8.2f}{memory:8.2f}")


def limits(names, repeats, most):
    unit = yardstick()
    print(f"a yardstick is {unit:.2f} s")
    cvarlp.solve(with_effort(cvarlp.gallery.maintenance()), 0.1, mean_at_most={"effort": 1}, tol=0.5)
    print(f"{'model':<14}{'plain':>8}{'limited':>9}{'units':>7}{'gap':>9}   (seconds; the bar is {LIMIT_BAR} units)")
    for name in names:
        mdp = fleet() if name == "fleet" else with_effort(MODELS[name]())
        plain, free = seconds(partial(cvarlp.solve, mdp, 0.1, threads=1), repeats)
        least = cvarlp.solve(mdp.replace(weights={"effort": 1}, sense="cost", terminal_value=None), 1).upper
        usual = cvarlp.simulate(mdp, free.policy, 1000, seed=0).quantities["effort"].mean()
        limit = {"effort": least + 0.7 * (usual - least)}
        try:
            taken, found = seconds(
                partial(cvarlp.solve, mdp, 0.1, mean_at_most=limit, threads=1, time_limit=most), repeats
            )
        except cvarlp.SolveError as error:
            print(f"{name:<14}{plain:8.2f}  {error}")
            continue
        print(f"{name:<14}{plain:8.2f}{taken:9.2f}{taken / (plain + 2 * unit):7.1f}{found.gap / abs(found.upper):9.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=["steps", "fleet", "execution", "sailing", "forest", "admission", "fishery"]
    )
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=120)
    args = parser.parse_args()
    if "steps" in args.models:
        steps(args.repeats)
    limits([name for name in args.models if name != "steps"], args.repeats, args.time_limit)
