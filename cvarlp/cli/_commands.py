"""cvarlp verify, export, check and info."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cvarlp.checker._check import check
from cvarlp.cli._model import load_model, open_model
from cvarlp.cli._output import print_json, print_table, say
from cvarlp.cli._verify import verify
from cvarlp.lp._export import export_lp
from cvarlp.model._mdp import model_of, notes_of
from cvarlp.model._summary import summary
from cvarlp.readers.prism._contents import Incomplete
from cvarlp.risk._arguments import objective, objectives
from cvarlp.solution._solution import answer_of, load
from cvarlp.support import _arguments
from cvarlp.support._arguments import printable, show, show_some
from cvarlp.support._digits import Digits
from cvarlp.support._errors import ModelError
from cvarlp.support._task import Task


def run_verify(args: argparse.Namespace) -> int:
    mdp = load_model(args)
    with Task(args.time_limit, True, None, args.max_memory * _arguments.GIB) as task:
        runs, claims, answers = verify(model_of(mdp), objectives(args.alpha, 0.0), args.bins, args.solver, task)
    failed, sense = [claim.name for claim in claims if not claim.passed], mdp.sense
    if args.json:
        results = [
            {
                "alpha": a.objective.alpha,
                "lower": a.in_units[0],
                "upper": a.in_units[1],
                "meaning": a.objective.in_words(sense),
            }
            for a in answers
        ]
        checks = [claim._asdict() | {"passed": claim.passed} for claim in claims]
        solvers = [run._asdict() for run in runs]
        print_json(
            {"passed": not failed, "notes": notes_of(mdp), "results": results, "solvers": solvers, "checks": checks}
        )
    else:
        for note in notes_of(mdp):
            print(note)
        timed = [(*run[:2], f"{run.seconds:.3f}", run.iterations, f"{run.error:.1e}") for run in runs]
        print_table(["solver", "rounding", "seconds", "iterations", "error bound"], timed, 2)
        print()
        judged = [(c.name, f"{c.measured:.2e}", f"{c.limit:.2e}", "ok" if c.passed else "FAILED") for c in claims]
        print_table(["check", "measured", "limit", ""], judged, 1)
        print()
        for answer in answers:
            print(f"alpha {answer.objective.alpha:g}: the {answer.objective.in_words(sense)}")
    if failed:
        say(f"{len(failed)} of {len(claims)} checks failed; the first is: {failed[0]}")
    return 1 if failed else 0


def run_export(args: argparse.Namespace) -> int:
    mdp = load_model(args)
    if Path(args.output).resolve() in [Path(name).resolve() for name in (args.model, args.rewards) if name]:
        raise ModelError("the output must not be the model's own file")
    options = {
        "rounding": args.rounding,
        "mean_weight": args.mean_weight,
        "max_memory": args.max_memory * _arguments.GIB,
    }
    names = export_lp(mdp, args.output, args.alpha, args.bins, progress=True, **options)
    for note in notes_of(mdp):
        print(note)
    words = objective(args.alpha, args.mean_weight).in_words(mdp.sense)
    print(f"wrote {printable(args.output)} and {printable(names)}, for the {words}")
    return 0


def run_check(args: argparse.Namespace) -> int:
    result = check(args.file, exact=args.exact, max_memory=args.max_memory * _arguments.GIB, progress=True)
    if args.json:
        print_json(asdict(result))
    else:
        solution = load(args.file, max_memory=args.max_memory * _arguments.GIB)
        print(f"the {answer_of(solution).objective.in_words(solution.mdp.sense)}\n")
        brackets = {name: ends for name, ends in (("stored", result.stored), ("derived", result.derived)) if ends}
        digits = Digits.for_values([end for ends in brackets.values() for end in ends], 17)
        rows = [(name, digits.down(lower), digits.up(upper)) for name, (lower, upper) in brackets.items()]
        print_table(["", "lower", "upper"], rows, 1)
        print(f"\n{'passed' if result else 'FAILED'}: {result.message}")
    return 0 if result else 1


def run_info(args: argparse.Namespace) -> int:
    assumed: set[str] = set()
    try:
        mdp, contents = open_model(args, assumed)
        facts = summary(mdp) | dict.fromkeys(assumed | ({"unreachable"} if "start" in assumed else set()))
    except Incomplete as error:
        facts, contents = {"not_built": error.problem}, error.contents
    if contents is not None:
        facts["labels"], facts["reward_structures"] = list(contents.labels), list(contents.rewards)
        facts["undefined_constants"] = list(contents.constants)
    if args.json:
        print_json(facts)
    else:
        names = [name.replace("reward_range", f"{facts.get('sense')}_range").replace("_", " ") for name in facts]
        for name, (key, value) in zip(names, facts.items(), strict=True):
            print(f"{name:<{max(map(len, names)) + 2}}{printable(_fact(key, value))}")
    return 0


def _fact(name: str, value: Any) -> Any:
    if value is None:
        return "needs a start" if name == "unreachable" else "none given"
    if name == "reward_range":
        return "{:g} to {:g}".format(*value)
    if not isinstance(value, list) or not value:
        return "none" if value == [] else value
    if name == "notes":
        return "; ".join(value)
    if name in ("start", "terminal_value"):
        certain = name == "start" and len(value) == 1
        shown = ", ".join(show(state) + ("" if certain else f" ({number:.4g})") for state, number in value[:8])
        return shown + (f", ... ({len(value):,} in all)" if len(value) > 8 else "")
    return show_some(value, len(value) if name in ("labels", "reward_structures", "undefined_constants") else 8)
