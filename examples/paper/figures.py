"""The figures of `experiments.py`. `played[method][alpha][seed]` is a simulation."""

import numpy as np
from claims import CRATER
from matplotlib.figure import Figure

import cvarlp

STYLES = {"value iteration": ("#17456b", "o-"), "Q-learning": ("#6fa8d6", "s-"), "risk-neutral": ("#b5541c", "--")}


def distributions(alphas, played):
    figure = Figure((10, 4), layout="constrained")
    ax = figure.subplots()
    for name, side in ("value iteration", "low"), ("Q-learning", "high"):
        samples = [np.concatenate([run.returns for run in row]) for row in played[name]]
        parts = ax.violinplot(samples, range(len(alphas)), widths=0.9, side=side, showextrema=False, bw_method=0.15)
        for body in parts["bodies"]:
            body.set(facecolor=STYLES[name][0], alpha=1)
        parts["bodies"][0].set_label(name)
        places = np.arange(len(alphas)) + (0.15 if side == "high" else -0.15)
        ax.plot(places, [np.quantile(returns, 0.01) for returns in samples], "k_", markersize=14)
    ax.lines[0].set_label("1% quantile")
    ax.set_xticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
    ax.set(xlabel="alpha of the policy", ylabel="total reward", ylim=(-22, -3))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def comparison(alphas, played, entries, exact):
    figure = Figure((10, 4), layout="constrained")
    tails, visits = figure.subplots(1, 2)
    for name, (colour, style) in STYLES.items():
        cvars = np.array([[run.cvar(a).value for run in row] for a, row in zip(alphas, played[name], strict=True)])
        # Samples say little of the worst case, so alpha 0 is left out of the CVaRs.
        for ax, values, first in (tails, cvars, int(alphas[0] == 0)), (visits, entries[name], 0):
            x, y = alphas[first:], values[first:]
            ax.plot(x, y.mean(axis=1), style, color=colour, label=name, markersize=4)
            ax.fill_between(x, y.min(axis=1), y.max(axis=1), color=colour, alpha=0.25, linewidth=0)
    fine = np.linspace(0.01, 1, 100)
    tails.plot(fine, [exact.at(alpha).upper for alpha in fine], "k:", label="optimum")
    tails.set(xlabel="alpha", ylabel="CVaR of the rollouts")
    visits.set(xlabel="alpha", ylabel="discounted crater entries", ylim=(0, None))
    tails.legend(title="bands span the seeds")
    return figure


def training(episodes, errors):
    figure = Figure((6.8, 3.6), layout="constrained")
    ax = figure.subplots()
    for i, (name, style) in enumerate([("mean over the table", "-"), ("largest", "--")]):
        ax.semilogy(episodes, errors[:, i].mean(axis=0), style, color="#17456b", label=name)
        ax.fill_between(episodes, errors[:, i].min(axis=0), errors[:, i].max(axis=0), color="#b9d3e8")
    ax.set(xlabel="episodes", ylabel="error of q against value iteration")
    ax.legend(title="bands span the seeds")
    return figure


def bounds(exact):
    figure, alphas = Figure((10, 3.2), layout="constrained"), np.linspace(0.01, 1, 100)
    for ax, bins in zip(figure.subplots(1, 4, sharey=True), [100, 500, 1000, 5000], strict=True):
        solution = cvarlp.solve(CRATER, 0.01, bins=bins)
        lower, upper = np.array([(at.lower, at.upper) for at in map(solution.at, alphas)]).T
        ax.fill_between(alphas, lower, upper, color="#b9d3e8", label="the grid's bracket")
        ax.plot(alphas, [exact.at(alpha).upper for alpha in alphas], color="#17456b", label="optimum, by curves")
        ax.set(title=f"{bins:,} bins", xlabel="alpha")
    figure.axes[0].set(ylabel="CVaR")
    ax.legend(loc="upper right")
    return figure
