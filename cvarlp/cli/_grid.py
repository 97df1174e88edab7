"""cvarlp verify and export: the two commands that work on a grid, and print its bracket."""

import argparse
import math
from pathlib import Path

from cvarlp.cli._model import limit_options, load_model
from cvarlp.cli._output import print_json, print_table, say
from cvarlp.cli._verify import verify
from cvarlp.lp._export import export_lp
from cvarlp.model._mdp import model_of, notes_of
from cvarlp.risk._arguments import objective, objectives
from cvarlp.risk._cvar import CVaR
from cvarlp.solution._solution import answer_of
from cvarlp.solvers._answer import Answer
from cvarlp.solvers.grid._proof import GridProof
from cvarlp.support._arguments import printable
from cvarlp.support._digits import Digits
from cvarlp.support._errors import ModelError, SolveError
from cvarlp.support._task import Task
from cvarlp.tradeoffs._solve import solve

_WIDE = 0.05  # Of the answer's size.
_NEGLIGIBLE = 1e-3  # Of a step of the grid: a gap that is only rounding, about an answer of 0.


def run_verify(args: argparse.Namespace) -> int:
    mdp = load_model(args)
    with Task(args.time_limit, True, None, args.max_memory) as task:
        runs, claims, answers = verify(
            model_of(mdp), objectives(args.alpha, 0.0), args.bins, args.budgets, args.solver, task
        )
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
        _print_brackets(answers, sense)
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
        "budgets": args.budgets,
        "initial_budget": args.initial_budget,
        "reduced": args.reduced,
        **limit_options(args),
        "max_memory": args.max_memory,
    }
    names = export_lp(mdp, args.output, args.alpha, args.bins, progress=True, **options)
    for note in notes_of(mdp):
        print(note)
    words = objective(args.alpha, args.mean_weight).in_words(mdp.sense)
    print(f"wrote {printable(args.output)} and {printable(names)}, for the {words}")
    if args.mean_at_most or args.mean_at_least:
        return 0  # The bracket would take solving this very LP.
    try:
        grid = {name: options[name] for name in ("mean_weight", "budgets", "max_memory")}
        solution = solve(mdp, args.alpha, bins=args.bins, progress=True, **grid)
    except (ModelError, SolveError) as error:
        say(f"the grid's bracket is left out: {error}")
    else:
        _print_brackets([answer_of(solution)], mdp.sense)
    return 0


def _print_brackets(answers: list[Answer[CVaR]], sense: str) -> None:
    """Print each bracket from a grid, and what would narrow the widest if it is wide."""
    digits = Digits.for_brackets([answer.in_units for answer in answers])
    for answer in answers:
        (lower, upper), chosen = answer.in_units, answer.objective
        print(f"alpha {chosen.alpha:g}: the {chosen.in_words(sense)} is in [{digits.down(lower)}, {digits.up(upper)}]")
    for answer in sorted(answers, key=lambda answer: -answer.gap):
        if isinstance(answer.proof, GridProof) and answer.source == "proof":
            if answer.gap > _WIDE * max(map(abs, answer.in_units)) + _NEGLIGIBLE * answer.proof.grid.step:
                print(f"the grid's bracket is wide; {_remedy(answer.proof)}")
            return


def _remedy(proof: GridProof) -> str:
    """What would narrow this grid's bracket."""
    if not proof.grid.fitted:
        return "--budgets fitted spends the bins where decisions are made, and more --bins narrow it too"
    if proof.grid.whole:
        return "no budget is rounded, so it needs a wider range: give --budgets LOW,HIGH, and the --bins to span it"
    if proof.model.discount == 1 and (unit := proof.model.reward_unit) is not None:
        bins = 2 * math.ceil(0.75 * proof.grid.top * proof.grid.step / unit.size)
        return f"more --bins narrow it, and with about {bins:,} no budget is rounded"
    return "more --bins narrow it, and if they do not, a wider range of --budgets"
