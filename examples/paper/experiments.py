"""The paper's experiments on the crater: tables on standard output, and figures in a folder."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import figures
import numpy as np
from claims import CRATER, action_values
from tabulate import tabulate

import cvarlp

CRATER_CELL, GOAL, START, MAX_STEPS = 12, 19, 15, 150
QUICK = {"seeds": 2, "episodes": 3000, "rollouts": 2000, "bins": 500, "alphas": [0.05, 0.3, 0.6, 1.0]}
FULL = {"seeds": 10, "episodes": 75_000, "rollouts": 10_000, "bins": 5000}
FULL["alphas"] = [0.0, 0.01, 0.05, *(tenths / 10 for tenths in range(1, 11))]


def learn(seeds, episodes, bins):
    """Each seed's values, and its mean and largest error against value iteration at each checkpoint."""
    augmented = cvarlp.augment(CRATER, bins)
    truth = action_values(augmented, augmented.solve().values).T.reshape(len(CRATER.states), bins + 1, -1)
    safe = [state for state in CRATER.states if state not in (CRATER_CELL, GOAL)]

    def one(seed):
        largest = []

        def monitor(learned):
            error = np.abs(learned.q - truth)
            largest.append(np.nanmax(error))
            return np.nanmean(error)

        restart = dict.fromkeys(safe, 1 / len(safe))
        learned = cvarlp.q_learning(CRATER, bins, episodes, seed=seed, restart=restart, monitor=monitor, progress=True)
        return learned, [[point.score for point in learned.curve], largest]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = cvarlp.sweep(one, [{"seed": seed} for seed in range(seeds)], pool)
    for run in runs:
        if run.error:
            raise run.error
    return [run.result[0] for run in runs], np.array([run.result[1] for run in runs])


def main(seeds, episodes, rollouts, bins, alphas, out):
    learned, errors = learn(seeds, episodes, bins)
    grid, exact = cvarlp.solve(CRATER, alphas, bins=bins), cvarlp.solve(CRATER, [*alphas, 0.01])
    policies = {
        "value iteration": [[grid.at(alpha).policy] * seeds for alpha in alphas],
        "Q-learning": [[values.at(alpha).policy for values in learned] for alpha in alphas],
        "risk-neutral": [[grid.at(1).policy] * seeds for _ in alphas],
    }
    played = {
        name: [
            [
                cvarlp.simulate(CRATER, policy, rollouts, seed=seed, max_steps=MAX_STEPS)
                for seed, policy in enumerate(row)
            ]
            for row in rows
        ]
        for name, rows in policies.items()
    }
    entries = {
        name: np.array([[run.visits[CRATER_CELL] for run in row] for row in rows]) for name, rows in played.items()
    }

    table = []
    for i, alpha in enumerate(alphas):
        judged = {
            name: [cvarlp.evaluate(CRATER, policy, alpha, tol=2e-3).lower for policy in dict.fromkeys(rows[i])]
            for name, rows in policies.items()
        }
        theirs = judged["Q-learning"]
        table.append(
            [alpha, exact.at(alpha).upper, *judged["value iteration"], np.mean(theirs), min(theirs), max(theirs)]
        )
        table[-1] += [*judged["risk-neutral"], *(entries[name][i].mean() for name in ("value iteration", "Q-learning"))]
        first = policies["value iteration"][i][0]
        upward = sum(policy.action(START, policy.initial_budget) == "up" for policy in policies["Q-learning"][i])
        table[-1] += [first.action(START, first.initial_budget), upward]
    headers = ["alpha", "optimum", "VI", "QL mean", "QL worst", "QL best", "risk-neutral", "VI entries", "QL entries"]
    print(
        tabulate(table, [*headers, "VI first move", "QL seeds up"], "github", floatfmt=["g"] + [".3f"] * 8), end="\n\n"
    )
    marks = [point.episodes for point in learned[0].curve]
    rows = [[marks[i], *errors[:, :, i].mean(axis=0)] for i in (0, 9, 32, 66, 99)]
    print(tabulate(rows, ["episodes", "mean error of q", "largest error"], "github", floatfmt=".3f"))

    out.mkdir(parents=True, exist_ok=True)
    drawn = {
        "returns": figures.distributions(alphas, played),
        "policies": figures.comparison(alphas, played, entries, exact),
        "training": figures.training(marks, errors),
        "bounds": figures.bounds(exact),
    }
    for name, figure in drawn.items():
        figure.savefig(out / f"paper-{name}.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="use the paper's sizes")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for the figures")
    args = parser.parse_args()
    main(**(FULL if args.full else QUICK), out=args.out)
