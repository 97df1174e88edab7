"""Deriving a saved bracket again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvarlp.checker._chances import chance_bounds
from cvarlp.checker._constrained import constrained_bounds
from cvarlp.checker._curves import curve_bounds
from cvarlp.checker._file import Saved, check_offsets
from cvarlp.checker._grid import grid_bounds
from cvarlp.checker._layers import layer_bounds
from cvarlp.checker._state_values import value_bounds
from cvarlp.checker._steps import without_steps
from cvarlp.checker._table import Flaw
from cvarlp.checker._worst_total import worst_bounds
from cvarlp.risk._cvar import CVaR
from cvarlp.solution._archive import read_archive
from cvarlp.solution._solution import answer_of, constraints_of, from_archive
from cvarlp.solvers._answer import Answer
from cvarlp.support import _arguments
from cvarlp.support._task import Task
from cvarlp.support._types import File

_CERTIFICATES = {"curves": curve_bounds, "grid": grid_bounds, "layers": layer_bounds}


@dataclass(frozen=True)
class CheckResult:
    """The verdict of `check`. It is true if the check passed.

    Attributes
    ----------
    passed : bool
        Whether the derived bracket lies within the stored one.
    stored, derived : (lower, upper)
        `derived` is None if the certificate breaks a premise of the proof.
    message : str
    """

    passed: bool
    stored: tuple[float, float]
    derived: tuple[float, float] | None
    message: str

    def __bool__(self) -> bool:
        return self.passed


def check(
    path: File, *, exact: bool = False, max_memory: float = _arguments.MAX_MEMORY, progress: bool = False
) -> CheckResult:
    """Derive a saved solution's bracket again, from its model, certificate and policy.

    It also covers every number that the loaded solution uses at other alphas. The checker shares no code with
    the solvers' kernels. The exception is the policy's end of a constrained plan, which has no certificate. That policy
    is judged again by the code that first judged it, and the `message` says so.

    Parameters
    ----------
    path : file name
        A file that `Solution.save` wrote.
    exact : bool
        Work in fractions, which is far slower, in place of floats with an allowance for their rounding.
    max_memory : float
        The largest file to open, in bytes once unpacked.
    progress : bool
        Show the time taken, if standard error is a terminal.
    """
    archive = read_archive(path, max_memory)
    solution = from_archive(archive)
    stored = solution.lower, solution.upper
    with Task(progress=progress) as task:
        task.show("checking")
        try:
            with np.errstate(all="ignore"):
                contents = without_steps(archive.header, archive.arrays)
                if isinstance(solution.objective, CVaR):
                    saved, answer = Saved(*contents, exact, task.check), answer_of(solution)
                    if (constraints := constraints_of(solution)) is None:
                        lower, upper = _bounds(saved, answer)
                    else:
                        lower, upper = constrained_bounds(saved, answer, constraints, task)
                    lower, upper = (lower, upper) if saved.sign > 0 else (-upper, -lower)
                else:
                    lower, upper = chance_bounds(*contents, exact, max_memory, task.check)
        except Flaw as flaw:
            return CheckResult(False, stored, None, f"the certificate is void: {flaw}")
        except ArithmeticError:
            return CheckResult(False, stored, None, "the certificate is void: its numbers are out of range")
    held = {"lower": stored[0] <= lower, "upper": upper <= stored[1]}
    failed = " and ".join(name for name, holds in held.items() if not holds)
    message = f"the certificate does not support the stored {failed} bound" if failed else "the stored bracket holds"
    if not failed and constraints_of(solution) is not None:
        message += "; the policy's end has no certificate, so it was judged again by the code that first judged it"
    return CheckResult(not failed, stored, (float(lower), float(upper)), message)


def _bounds(saved: Saved, answer: Answer) -> tuple[Any, Any]:
    """What the saved policy attains, and what no policy exceeds, in rewards."""
    header, source = saved.header, saved.header["attained_by"]
    is_mean = saved.alpha == 1 or saved.weight == 1
    if (source == "mean" and not is_mean) or (source == "proof" and (is_mean or saved.alpha == 0)):
        raise Flaw("its policy is not one for its alpha")
    bounds: dict[str, Any] = {}
    for name in "mean", "sure":
        offsets = 0, 0
        if name == "sure" and saved.endless:
            bounds[name] = worst_bounds(saved, source == name)
        else:
            *bounds[name], offsets = value_bounds(saved, name, source == name)
        check_offsets(name, saved.arrays[f"{name}_error"], offsets)
    if source == "sure":
        saved.check_clipping(0, 0)
    uppers = [bounds["sure" if saved.alpha == 0 else "mean"][1]]
    if answer.proof is not None:
        # The certificate's own rule serves at other alphas. The saved policy is mostly the same.
        rules = [saved.rule(*answer.proof.rule[:3])]
        if source == "proof" and not all(map(np.array_equal, rules[0], saved.policy)):
            rules.append(saved.policy)
        bounds["proof"] = _CERTIFICATES[header["certificate"]](saved, rules)
        if saved.alpha > 0 and not is_mean:
            # A grid's bracket is reported as the grid has it, even where the best mean is a tighter bound.
            uppers = [bounds["proof"][1], *([] if header["certificate"] == "grid" else uppers)]
    return bounds[source][0], min(uppers)
