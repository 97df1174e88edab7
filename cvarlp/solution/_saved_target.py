"""An answer for a target or a quantile as arrays, and back. `docs/formats.md` describes each array."""

from fractions import Fraction

from cvarlp.model._model import Model
from cvarlp.policy._budget import Tracker
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solution._archive import Archive, Packed
from cvarlp.solution._saved_rule import unpack_controller
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.targets._answer import Certificate, TargetAnswer, may_miss
from cvarlp.solvers.targets._scale import Scale
from cvarlp.support._arguments import whole
from cvarlp.support._task import Task

KIND = "chances"


def pack_target(answer: TargetAnswer) -> Packed:
    scale, rival = answer.certificate
    header = {"certificate": KIND, "unit": [scale.unit.numerator, scale.unit.denominator], "rounded": scale.rounded}
    return header, {"rival_budget": rival}


def unpack_target(archive: Archive, model: Model) -> TargetAnswer:
    header = archive.header
    numerator, denominator = (whole("the unit", part, 1) for part in header["unit"])
    unit = Fraction(numerator, denominator)
    if header["objective"] not in ("target", "var") or model.discount < 1 or not float(unit) > 0:
        raise ValueError("its objective does not fit its model")
    objective = Target(header["level"]) if header["objective"] == "target" else VaR(header["alpha"])
    controller = unpack_controller(archive, model, Tracker.unrounded(model).grid)
    controller = controller._replace(may_miss=may_miss(model, objective))
    # Turning a bracket into the user's units undoes itself.
    ends = archive.number("lower", infinite=True), archive.number("upper", infinite=True)
    bracket = Bracket(*objective.in_units(*ends, model.sign), controller.budget)
    certificate = Certificate(Scale(unit, bool(header["rounded"])), archive.number("rival_budget"))
    return TargetAnswer(model, objective, bracket, controller, certificate, Task().limits)
