"""Which estimates a policy's figure is most in doubt from, to first order.

The figure moves as the mean of an influence f(R) of the return does. Its slope in the chance p of one outcome is
``g = E[f(R) (N / p - M)]``, where an episode has that outcome N times among its M uses of the pair. Under a Dirichlet
law whose parameters sum to A, the pair then adds the variance ``sum(p g ** 2) / (A + 1)``. The slopes are found twice,
from the two halves of a sample, since the square of one estimate would count its noise as spread.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvarlp.evaluation._given_policy import plan_for, stuck
from cvarlp.evaluation._missing import model_to_play
from cvarlp.evaluation.distribution._ending import with_idling
from cvarlp.evaluation.distribution._rollouts import LOGGED_STEP, MAX_RECORDED, Rollouts, play, stage_of
from cvarlp.model._counts import concentration, pairs_of
from cvarlp.model._mdp import MDP, model_of, with_rows
from cvarlp.model._rows import Counts
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.support._task import Task
from cvarlp.support._types import Floats

_STEPS = 3_000_000  # In the sample.
_SUMMING = 1e-12  # Of a level: what adding up the rewards may lose.
_PILOT, _MOST = 20, 400_000  # Episodes.
_FADED, _LONGEST = 1e-3, 20_000  # The discount, or else the step, at which an episode is cut.


def shares(
    mdp: MDP, counts: Counts, policy: Any, objective: CVaR | Target | VaR, rng: np.random.Generator, task: Task
) -> Floats:
    """By pair, in the order of `pairs_of`, its share of the variance. All are 0 if there is none. Raises `Stop`."""
    shape, pair = concentration(counts), pairs_of(counts.listed)[1]
    total = np.bincount(pair, shape)
    chance = shape / total[pair]
    # Each outcome that is in doubt carries its number through the model's merging and folding, as a quantity.
    number = np.where(chance < 1, np.arange(len(pair)) + 1.0, 0.0)
    central = with_rows(mdp, replace(counts.listed, probability=chance, quantities={"number": number}))
    model = model_to_play(model_of(central), policy)[0]
    plan, episodes = with_idling(model, plan_for(central, policy), task), _PILOT
    fading = math.log(_FADED) / math.log(max(mdp.discount, _FADED)) if mdp.discount < 1 else 0
    stage = stage_of(model, math.ceil(min(fading or mdp.horizon or _LONGEST, 5 * _LONGEST)))
    stage = stage._replace(arrived=stage_of(model_of(central), 1).arrived)  # A dead end is no arrival.
    for _ in range(2):  # The first sample tells how long an episode is.
        played, log = Rollouts.room(episodes, model.size), np.empty(0, LOGGED_STEP)
        while played.counts[0]["episodes"] < episodes:
            task.check()
            state, log = play(stage, plan, rng, played, episodes, log)
            if state >= 0:
                raise stuck(central, state)
        episodes = int(np.clip(_STEPS * episodes // (played.counts[0]["steps"] + 1), _PILOT, _MOST))
    log = log[: min(played.counts[0]["logged"], MAX_RECORDED)]
    log = log[log["outcome"] >= 0]
    row = model.amounts[0, log["outcome"]].astype(np.int64) - 1
    episode, row = log["episode"][row >= 0], row[row >= 0]
    effect = _influence(np.where(played.cut & (mdp.discount == 1), -np.inf, played.returns), objective, model.sign)
    slopes = []
    for half in 0, 1:
        own = episode % 2 == half
        met = np.bincount(row[own], effect[episode[own]] - effect[half::2].mean(), len(pair))
        slopes.append(met / np.maximum(chance, 1e-300) - np.bincount(pair, met)[pair])
    variance = np.maximum(np.bincount(pair, chance * slopes[0] * slopes[1]), 0.0) / (total + 1)
    return variance / (variance.sum() or 1.0)


def _influence(returns: Floats, objective: CVaR | Target | VaR, sign: float) -> Floats:
    """By episode, what the objective moves with. Returns are in rewards, and -inf if the episode never arrives.

    For a target that is whether it is met; for a VaR, whether the return is above it; for a CVaR, the shortfall.
    """
    if isinstance(objective, Target):
        return 1.0 * (returns >= sign * objective.level - _SUMMING * max(abs(objective.level), 1.0))
    if not np.isfinite(returns).any():
        return np.zeros(len(returns))
    quantile = np.quantile(returns, objective.alpha, method="inverted_cdf")
    if isinstance(objective, VaR):  # On an atom, the side whose chance is nearer to alpha is the one that may tip.
        sides = 1.0 * (returns < quantile), 1.0 * (returns <= quantile)
        return min(sides, key=lambda side: abs(side.mean() - objective.alpha) if 0 < side.mean() < 1 else 1.0)
    returns = np.maximum(returns, returns[np.isfinite(returns)].min())
    short = np.minimum(returns - max(quantile, returns.min()), 0.0) / (objective.alpha or 1.0)
    return objective.mean_weight * returns + (1 - objective.mean_weight) * short
