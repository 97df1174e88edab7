"""Solving for a target or a quantile, with refusals in the user's labels."""

from cvarlp.model._deadline import deadline_goals
from cvarlp.model._mdp import MDP, model_of
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solvers.targets._answer import TargetAnswer
from cvarlp.solvers.targets._prove import prove
from cvarlp.solvers.targets._shape import Unsuited
from cvarlp.support._arguments import show
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task


def by_layers(mdp: MDP, objective: Target | VaR, tol: float | None, task: Task) -> TargetAnswer:
    model = model_of(mdp)
    try:
        return prove(model, objective, deadline_goals(mdp) if isinstance(objective, Target) else None, tol, task)
    except Unsuited as cause:
        state, action = mdp.states[model.table.pair_state[cause.pair]], mdp.actions[model.table.action[cause.pair]]
        gain = "earn a reward" if model.sign > 0 else "earn a negative cost"
        where = f"by action {show(action)} in state {show(state)}"
        if cause.kind == "earning":
            raise ModelError(f"a policy can go round for ever and {gain} on the way, {where}; give a horizon") from None
        raise ModelError(
            f"a {type(objective).__name__} needs loops that only lose or only gain, but this model's do both: "
            f"they {gain} {where}; give a horizon, or solve for a CVaR and judge that plan with evaluate"
        ) from None
