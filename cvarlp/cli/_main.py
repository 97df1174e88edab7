"""The command line: its arguments, and how errors become exit statuses."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from numba.core import event

from cvarlp.cli._check import run_check
from cvarlp.cli._grid import run_export, run_verify
from cvarlp.cli._help import Parser
from cvarlp.cli._info import run_info
from cvarlp.cli._judging import run_evaluate, run_frontier
from cvarlp.cli._model import add_model_options
from cvarlp.cli._output import say
from cvarlp.cli._solve import run_solve
from cvarlp.cli._warmup import run_warmup
from cvarlp.risk._arguments import tail_mass
from cvarlp.solvers.grid._problem import DEFAULT_BINS
from cvarlp.support import _arguments
from cvarlp.support._digits import percent
from cvarlp.support._errors import ConstraintError, ModelError, ModelWarning, SolveError
from cvarlp.support._types import Budgets
from cvarlp.support._version import __version__
from cvarlp.tradeoffs._solve import METHODS


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            say("compiling; this is done once, and later runs use the cache")

    def on_end(self, _: Any) -> None:
        pass


def program() -> int:
    """Run `main` as a process of its own.

    The garbage collector is held back, since going through Numba's many objects would take a quarter of a short run.
    """
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        status = main()
    finally:
        _drop_unwritable()
    gc.freeze()
    return status


def _drop_unwritable() -> None:
    """Discard output that has nowhere to go, which Python would try to write again as it exits."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0 if done, 1 if a check or a solve failed, and 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), event.install_listener("numba:compile", _CompileNotice()):
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            args = _parser().parse_args(argv)
            remark = _set_alpha(args)
            status = int(args.run(args))
            print(end="", flush=True)
            if remark:
                say(remark)
            return status
    except ModelError as error:
        say(error)
        return 2
    except (SolveError, ConstraintError, KeyboardInterrupt, MemoryError) as error:
        say("out of memory" if isinstance(error, MemoryError) else str(error) or "interrupted")
        return 1
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            say(f"cannot write {error.filename or 'the output'}: {error.strerror or error}")
        return 1


def _set_alpha(args: argparse.Namespace) -> str | None:
    """Set alpha from --confidence. Return a remark if the number suggests that one was taken for the other."""
    if "alpha" not in args or (args.alpha is None and args.confidence is None):
        return None
    given, other, figure = "--alpha", "--confidence", "VaR" if getattr(args, "var", False) else "CVaR"
    if args.confidence is not None:
        args.alpha, given, other = tail_mass(None, args.confidence), other, given
    for alpha in args.alpha if isinstance(args.alpha, list) else [args.alpha]:
        if 0.5 < alpha < 1:
            rest = tail_mass(None, alpha)
            typed = alpha if args.confidence is None else rest
            return (
                f"{given} {typed} means the worst {percent(alpha)} of outcomes; "
                f'for the worst {percent(rest)}, or "{percent(alpha)} {figure}", give {other} {typed}'
            )
    return None


def _share(text: str) -> float:
    """A number, or a percentage."""
    try:
        return float(Decimal(text[:-1]) / 100 if text.endswith("%") else text)
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(f"expected a share such as 0.1 or 10%, not {_arguments.show(text)}") from None


def _bytes(gibibytes: str) -> float:
    try:
        return float(gibibytes) * _arguments.GIB
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number of GiB, not {_arguments.show(gibibytes)}") from None


def _budgets(text: str) -> Budgets:
    if text == "fitted":
        return "fitted"
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected fitted or LOW,HIGH, not {_arguments.show(text)}") from None
    return low, high


def _parser() -> argparse.ArgumentParser:
    about = "Plans for the bad cases: from a table, a workbook or a log to the best CVaR, a report and a plan sheet."
    parser = Parser(prog="cvarlp", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cvarlp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    shared: dict[str, dict[str, Any]] = {
        "--mean-weight": {"type": float, "default": 0.0, "metavar": "W", "help": "optimise W mean + (1 - W) CVaR"},
        "--budgets": {
            "type": _budgets,
            "metavar": "RANGE",
            "help": "the grid's range: fitted, or LOW,HIGH (write --budgets=-5,20 if LOW is negative)",
        },
        "--mean-at-most": {"action": "append", "metavar": "NAME=X", "help": "a limit on a quantity's mean total"},
        "--mean-at-least": {"action": "append", "metavar": "NAME=X", "help": "the same, from below"},
        "--solver": {"metavar": "NAME", "help": "a cvxpy solver for the LP, in place of highspy"},
        "--var": {"action": "store_true", "help": "the VaR at alpha, in place of the CVaR"},
        "--compare": {"metavar": "POLICY", "help": "a plan to compare with, such as today's rule"},
        "--draws": {"type": int, "metavar": "N", "help": "judge the plan in N draws of the chances"},
        "--seed": {"type": int, "default": 0, "metavar": "N", "help": "for the draws, default 0"},
        "--tol": {"type": float, "metavar": "T", "help": "the widest gap to accept"},
        "--threads": {"type": int, "metavar": "N", "help": "default all cores"},
        "--time-limit": {"type": float, "metavar": "SECONDS", "help": "default none"},
        "--max-memory": {"type": _bytes, "default": _arguments.MAX_MEMORY, "metavar": "GIB", "help": "default 4"},
        "--json": {"action": "store_true", "help": "print one JSON object"},
    }

    def command(name: str, run: Any, summary: str, options: str, **tail: Any) -> Any:
        """Add a command with some of the `shared` options, and return its `add_argument`.

        With `tail`, it takes --alpha or --confidence, and those are argparse's settings for the two.
        """
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        if name not in ("check", "warmup"):
            add_model_options(sub)
            sub.add_help_all()
        if tail:
            default = tail.pop("default", None)
            either = sub.add_mutually_exclusive_group(required=default is None).add_argument
            what = "the share of worst outcomes; 1 is the mean"
            what += f"; default {' '.join(map(str, default))}" if default else ""
            either("--alpha", type=_share, default=default, metavar="A", help=what, **tail)
            either("--confidence", type=_share, metavar="C", help="1 - alpha: 0.95 for the worst 5%%", **tail)
            if name in ("solve", "evaluate"):
                either("--target", type=float, metavar="X", help="the chance of a total no worse than X")
        for option in options.split():
            sub.add_argument(option, **shared[option])
        return sub.add_argument

    add = command(
        "solve", run_solve, "bracket the best CVaR, VaR or chance, and find its policy", " ".join(shared), nargs="+"
    )
    add("--method", choices=METHODS, help="default curve, or vi with --bins or --budgets")
    add("--bins", type=int, metavar="N", help=f"the grid's intervals, default {DEFAULT_BINS}")
    add("--cvar-limit", type=float, metavar="X", help="the best mean with a CVaR no worse than X")
    add("--cold", action="store_true", help="start pi or lp without value iteration")
    add("--no-baseline", dest="baseline", action="store_false", help="do not evaluate the risk-neutral policy")
    add("--save", metavar="FILE", help="the solution and its proof (.npz)")
    add("--policy", metavar="FILE", help="the plan at the first alpha (.xlsx or .csv)")
    add("--report", metavar="FILE", help="one page that explains that plan (.html)")
    add("--title", metavar="TEXT", help="the heading of the report and the workbook")
    add("--compare-name", metavar="TEXT", help="what the report calls the plan of --compare")
    add("--unit", metavar="TEXT", help="the report's unit, such as £ or days")
    add("--plot", metavar="FILE", help="CVaR against alpha (.png, .pdf or .svg)")

    work = "--tol --threads --time-limit --max-memory --json"
    add = command("evaluate", run_evaluate, "judge a given policy", f"--var --compare --draws --seed {work}", nargs="+")
    add("plan", metavar="POLICY", help="a table of states and actions, or a saved solution")

    add = command("frontier", run_frontier, "list the plans that trade the CVaR for the mean", work, nargs=None)
    add("--plot", metavar="FILE", help="the mean against the CVaR (.png, .pdf or .svg)")

    options = "--budgets --solver --time-limit --max-memory --json"
    add = command(
        "verify", run_verify, "check the solvers against each other", options, nargs="+", default=[0.05, 0.5, 1.0]
    )
    add("--bins", type=int, default=500, metavar="N", help="default 500")

    add = command(
        "export",
        run_export,
        "write the LP for another solver",
        "--mean-weight --budgets --mean-at-most --mean-at-least --max-memory",
        nargs=None,
    )
    add("--bins", type=int, default=DEFAULT_BINS, metavar="N", help=f"default {DEFAULT_BINS}")
    add("--rounding", choices=("lower", "upper"), default="lower")
    add("--initial-budget", type=float, metavar="Z", help="one start weight, for a file that gets rows of your own")
    add("--reduced", action="store_true", help="a smaller file, which takes no rows of your own")
    add("-o", "--output", required=True, metavar="FILE", help=".mps or .lp, then .gz to compress")

    add = command("check", run_check, "derive a saved solution's bracket again", "--max-memory --json")
    add("file", metavar="FILE")
    add("--exact", action="store_true", help="use rational arithmetic")

    command("info", run_info, "describe a model", "--json")
    command("warmup", run_warmup, "compile everything now, so that no later call has to", "")
    return parser
