"""Any policy that a user may pass, numbered for one model."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cvarlp.evaluation._policy_array import rule_from_array
from cvarlp.evaluation.distribution._plan import Fault, Plan, plan_of
from cvarlp.model._labels import index_of
from cvarlp.model._mdp import MDP, find_state, label_at, model_of, places_of, without_steps
from cvarlp.model._probabilities import check_sums, rescaled
from cvarlp.model._remainders import zero_remainders
from cvarlp.model._table import NO_ACTION, owners
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller, Rule
from cvarlp.policy._folding import folded
from cvarlp.policy._policy import Policy, parts_of
from cvarlp.support import _arguments
from cvarlp.support._arguments import show, show_some
from cvarlp.support._errors import ModelError
from cvarlp.support._ragged import ranges


def plan_for(mdp: MDP, policy: Any) -> Plan:
    """Match a policy to a model by labels, so that it may come from another model or an environment."""
    model = model_of(mdp)
    if not isinstance(policy, Policy):
        rule, stepwise = _from_user(without_steps(mdp), policy)
        controller = Controller(0.0, rule, Tracker.unrounded(model), mdp.horizon if stepwise else None)
        return plan_of(model, folded(mdp, controller))
    controller, naming = parts_of(policy)
    if naming.sign != model.sign:
        raise ModelError("the policy and the model differ in sense: one has rewards, the other costs")
    if controller.horizon not in (None, mdp.horizon):
        raise ModelError(f"the policy is for a horizon of {controller.horizon}, but the model's is {mdp.horizon}")
    rule, layers = controller.rule, controller.horizon or 1
    theirs = np.array([naming.states.get(label, -1) for label in mdp.states])
    row = (np.arange(layers)[:, None] * len(naming.states) + np.maximum(theirs, 0)).ravel()
    count = np.diff(rule.rows)[row]
    rows, entry = np.append(0, np.cumsum(count)), ranges(rule.rows[row], count)
    state, index = owners(rows) % len(mdp.states), index_of(mdp.actions)
    action = np.array([*(index.get(label, NO_ACTION) for label in naming.actions), NO_ACTION])[rule.action[entry]]
    renamed = Rule(rows, rule.threshold[entry], np.where(theirs[state] < 0, NO_ACTION, action), rule.probability[entry])
    return plan_of(model, folded(mdp, controller._replace(rule=renamed)))


@contextmanager
def in_labels(mdp: MDP) -> Iterator[None]:
    """Say in the user's terms how a policy fails."""
    try:
        yield
    except Fault as fault:
        raise _explained(mdp, fault) from None


def stuck(mdp: MDP, state: int) -> ModelError:
    """The error for a policy that reaches a state in which it has no action."""
    label, step = label_at(mdp, state), int(places_of(mdp)[0][state]) if mdp.by_step else None
    choices, when = show_some(mdp.actions_at(label, step)), "" if step is None else f" at step {step}"
    return ModelError(f"the policy reaches state {show(label)}{when}, but takes none of its actions there: {choices}")


def _explained(mdp: MDP, fault: Fault) -> ModelError:
    state, goal = show(label_at(mdp, fault.state)), show_some(mdp.goal or ())
    paying = "gaining" if fault.kind == "earning" else "paying" if mdp.sense == "cost" else "losing"
    loop = f"it can reach state {state} and then go round for ever"
    never = f"the policy may never arrive at {goal}" if goal else "the policy may never arrive"
    text = {
        "stuck": str(stuck(mdp, fault.state)),
        "dead end": f"the policy may never arrive at {goal}: it can end in state {state}, which is no goal",
        "idle": f"{never}: {loop}",
    }.get(fault.kind, f"{never}: {loop}, {paying} as it goes")
    doubt = ", unless its budget rules that out, and it has too many budgets to tell; simulate can play it"
    return ModelError(text if fault.certain else text + doubt)


def tabulated(mdp: MDP, policy: Any) -> Any:
    """A function of the state as a dict. Any other policy is returned as it is."""
    if not callable(policy):
        return policy
    try:
        inspect.signature(policy).bind(None)
    except TypeError:
        raise ModelError(
            "a policy that is a function takes the state alone; for a rule by step give a list of dicts, "
            "and for one by the total so far, give read_policy a table"
        ) from None
    except ValueError:  # A built-in function may have no signature.
        pass
    return {state: policy(state) for state in mdp.states if mdp.actions_at(state)}


def _from_user(mdp: MDP, policy: Any) -> tuple[Rule, bool]:
    """The rule of a policy that is given as a dict, a list, an array or a function, and whether it is by step."""
    if hasattr(policy, "index") and hasattr(policy, "to_dict"):  # pandas, which goes by its labels.
        if not policy.index.is_unique or (policy.ndim == 2 and not policy.columns.is_unique):
            raise ModelError("the policy's table lists a state or an action twice")
        policy = policy.to_dict("index") if policy.ndim == 2 else policy.dropna().to_dict()
    policy = tabulated(mdp, policy)
    if hasattr(policy, "policy"):
        raise ModelError(f"give the policy itself, which is the .policy of {show(policy)}")
    listed = isinstance(policy, Sequence) and not isinstance(policy, str | bytes)
    if isinstance(policy, Mapping) or (listed and any(isinstance(layer, Mapping) for layer in policy)):
        if listed and not all(isinstance(layer, Mapping) for layer in policy):
            raise ModelError("a policy that lists its steps needs a dict for each of them")
        return _from_mappings(mdp, policy, listed), listed
    if listed or getattr(policy, "ndim", 0) > 0:
        return rule_from_array(mdp, policy)
    raise ModelError(
        "a policy is a Policy, a dict {state: action} or {state: {action: probability}}, "
        f"a list of such dicts by step, or an array, not {show(policy)}"
    )


def _from_mappings(mdp: MDP, policy: Any, stepwise: bool) -> Rule:
    if stepwise and len(policy) != mdp.horizon:
        raise ModelError(f"the policy lists {len(policy)} steps, but the model's horizon is {mdp.horizon}")
    index, counts, actions, chances = index_of(mdp.actions), [], [], []
    for layer in policy if stepwise else [policy]:
        for state in layer:
            find_state(mdp, state)
        for state in mdp.states:
            choice, available = layer.get(state), mdp.actions_at(state)
            options = list(choice.items()) if isinstance(choice, Mapping) else [(choice, 1.0)]
            if choice is None or not available or not options:
                actions.append(NO_ACTION)
                chances.append(1.0)
                counts.append(1)
                continue
            for action, chance in options:
                chances.append(
                    _arguments.number(f"the chance of {show(action)} in state {show(state)}", chance, -1e-6, 1)
                )
                if action not in available and chance:
                    raise ModelError(f"state {show(state)} has no action {show(action)}, only {show_some(available)}")
                actions.append(index.get(action, NO_ACTION))
            counts.append(len(options))
    rows = np.append(0, np.cumsum(counts))

    def place(entry: int) -> str:
        return f"the policy in state {show(mdp.states[owners(rows)[entry] % len(mdp.states)])}"

    probability = zero_remainders(np.array(chances), rows, place)
    if (probability < 0).any():
        entry = int((probability < 0).argmax())
        raise ModelError(f"{place(entry)} has the chance {probability[entry]:g}, which is negative")
    check_sums(probability, rows, lambda row: place(rows[row]))
    kept = probability > 0
    rows = np.append(0, np.cumsum(kept))[rows]
    return Rule(rows, np.full(rows[-1], -np.inf), np.array(actions)[kept], rescaled(probability[kept], rows))
