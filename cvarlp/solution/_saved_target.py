"""A solution for a target or a quantile as arrays, and back. `docs/formats.md` describes each array."""

from fractions import Fraction

from cvarlp.model._mdp import MDP, model_of
from cvarlp.policy._budget import Tracker
from cvarlp.policy._controller import Controller
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solution._archive import Archive, Packed
from cvarlp.solution._saved_model import pack_model, unpack_model
from cvarlp.solution._saved_rule import pack_rule, unpack_rule
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.targets._answer import Certificate, TargetAnswer, may_miss
from cvarlp.solvers.targets._scale import Scale
from cvarlp.support._task import Task

KIND = "chances"


def pack_target(mdp: MDP, answer: TargetAnswer) -> Packed:
    header, arrays = pack_model(mdp)
    controller, (scale, rival) = answer.controller, answer.certificate
    header |= answer.objective.for_header() | {"certificate": KIND}
    header |= {"unit": [scale.unit.numerator, scale.unit.denominator], "rounded": scale.rounded}
    arrays["lower"], arrays["upper"] = answer.in_units
    arrays |= {"initial_budget": controller.budget, "budget_range": [controller.tracker.low, controller.tracker.high]}
    return header, arrays | {"rival_budget": rival} | pack_rule("policy", controller.rule)


def unpack_target(archive: Archive) -> tuple[MDP, TargetAnswer]:
    header, mdp = archive.header, unpack_model(archive)
    model, unit = model_of(mdp), Fraction(*header["unit"])
    if header["objective"] not in ("target", "var") or model.discount < 1 or not float(unit) > 0:
        raise ValueError("its objective does not fit its model")
    objective = Target(header["level"]) if header["objective"] == "target" else VaR(header["alpha"])
    lower, upper = (float(archive.array(end, float, infinite=True)) for end in ("lower", "upper"))
    # Turning a bracket into the user's units undoes itself.
    ends = objective.in_units(lower, upper, model.sign)
    budget, rule = float(archive.array("initial_budget", float)), unpack_rule(archive, "policy", model)
    tracker = Tracker(Tracker.unrounded(model).grid, *archive.pair("budget_range"))
    controller = Controller(budget, rule, tracker, model.horizon, may_miss(model, objective))
    certificate = Certificate(Scale(unit, bool(header["rounded"])), float(archive.array("rival_budget", float)))
    return mdp, TargetAnswer(model, objective, Bracket(*ends, budget), controller, certificate, Task().limits)
