"""The MODEL argument and its options, which most commands share."""

import argparse
import json
import os
from collections.abc import Collection
from typing import Any

from cvarlp import gallery
from cvarlp.cli._labels import typed_label, typed_start, typed_values
from cvarlp.model._mdp import MDP
from cvarlp.readers._gymnasium import from_gymnasium
from cvarlp.readers._read import open_source
from cvarlp.readers._source import Source
from cvarlp.readers.prism._contents import Contents
from cvarlp.readers.prism._read import ModelCheckerSource, model_checker_format
from cvarlp.readers.tables._values import read_number
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label

_GALLERY = ("crater", "inventory", "maintenance", "queues", "savings", "shop")
_FILE_OPTIONS = "column idoutcome sheet encoding rewards constant quantity weight observed prior"
_ANY_DISCOUNT = 0.5


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=f"a file, gym:ID, or one of {', '.join(_GALLERY)}")
    add, either = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    either("--discount", type=float, metavar="G", help="what one step later is worth, such as 0.97")
    either(
        "--discount-rate", type=_discount, dest="discount", metavar="R", help="or the rate for one step, such as 3%%"
    )
    add("--observed", action="store_true", default=None, help="each row is one observation")
    add("--prior", type=float, metavar="P", help="added to each listed outcome's count")
    add("--start", action="append", metavar="S", help="a state; or STATE=PROBABILITY, repeated")
    add("--horizon", type=int, metavar="T", help="the number of decisions")
    add("--goal", action="append", metavar="G", help="an end state, or a checker's label; repeatable")
    add("--terminal-value", action="append", metavar="STATE=VALUE", help="paid when an episode ends there")
    add("--cost", action="store_true", help="the payoffs are costs, to be minimised")
    add("--maximize", action="store_true", help="the payoffs of a checker's file are rewards, not costs")
    add("--rewards", metavar="R", help="a second table, a reward structure, or 1")
    add("--constant", action="append", metavar="NAME=VALUE", help="a constant that PRISM or JANI leaves undefined")
    add("--column", action="append", metavar="ROLE=NAME", help="a column's own name, such as state=Stock")
    add("--quantity", action="append", metavar="NAME", help="a further column or structure to carry")
    add("--weight", action="append", metavar="NAME=W", help="a term of a weighted payoff; repeatable")
    add("--idoutcome", metavar="ID", help="which model to take from an idoutcome column")
    add("--sheet", metavar="NAME", help="which sheet of a workbook")
    add("--encoding", metavar="NAME", help="for text that is not Unicode or Windows-1252")
    add("--env", action="append", metavar="KEY=VALUE", help="an argument of gym:ID, such as is_rainy=true")


def _discount(rate: str) -> float:
    """The discount of a rate, such as 3% or 0.03."""
    try:
        value = read_number(rate)
    except ModelError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if value < 0 or (value >= 1 and "%" not in rate):
        raise argparse.ArgumentTypeError(f"expected a rate of 0 or more, such as 3% or 0.03, not {show(rate)}")
    return 1 / (1 + value)


def load_model(args: argparse.Namespace) -> MDP:
    return open_model(args)[0]


def open_model(args: argparse.Namespace, assumed: set[str] | None = None) -> tuple[MDP, Contents | None]:
    """The model, and the names that a model checker's file offers.

    If `assumed` is a set, a missing discount or start is made up so that the model can be described, and its name is
    added to the set.
    """
    is_gym = args.model.startswith("gym:")
    is_file = not is_gym and (args.model not in _GALLERY or os.path.isfile(args.model))
    for option in ([] if is_file else _FILE_OPTIONS.split()) + ([] if is_gym else ["env"]):
        if getattr(args, option) is not None:
            raise ModelError(f"--{option} does not apply to {printable(args.model)}")
    if args.maximize and (args.cost or not model_checker_format(args.model)):
        raise ModelError("--maximize is for the files of PRISM and Storm, and does not go with --cost")

    def given(states: Collection[Label], goal: list[str] | None) -> dict[str, Any]:
        settings = {
            "discount": args.discount,
            "horizon": args.horizon,
            "sense": "cost" if args.cost else "reward" if args.maximize else None,
            "start": typed_start(args.start, states),
            "goal": goal and [typed_label(text, states) for text in goal],
            "terminal_value": args.terminal_value
            and typed_values("--terminal-value", "value", args.terminal_value, states),
        }
        return {name: value for name, value in settings.items() if value is not None}

    def assume(settings: dict[str, Any], start: Label) -> dict[str, Any]:
        if assumed is not None and all(settings.get(name) is None for name in ("discount", "horizon", "goal")):
            settings["discount"] = _ANY_DISCOUNT
            assumed.add("discount")
        if assumed is not None and settings.get("start") is None and start is not None:
            settings["start"] = start
            assumed.add("start")
        return settings

    if is_gym:
        with _make_env(args.model.removeprefix("gym:"), _pairs("--env", args.env)) as env:
            return from_gymnasium(env, **assume(given((), args.goal), None)), None
    if is_file:
        source = _open_file(args)
        contents = source.contents if isinstance(source, ModelCheckerSource) else None
        settings = source.complete(**given(source.rows.states, None if contents else args.goal))
        initial = source.initial if isinstance(source, ModelCheckerSource) else []
        return source.build(assume(settings, next(iter(initial or source.rows.states), None))), contents
    mdp = getattr(gallery, args.model)()
    changes = given(mdp.states, args.goal)
    return mdp.replace(**changes) if changes else mdp, None


def _open_file(args: argparse.Namespace) -> Source:
    if not os.path.exists(args.model):
        raise ModelError(f"{printable(args.model)} is neither a file nor one of {', '.join(_GALLERY)}")
    constants = _pairs("--constant", [part for item in args.constant or () for part in item.split(",")])
    return open_source(
        args.model,
        goal=args.goal and [_label_or_state(text) for text in args.goal],
        rewards=args.rewards,
        quantities=args.quantity,
        weights=_numbers_by_name("--weight", args.weight),
        constants={name.strip(): value for name, value in constants.items()} or None,
        encoding=args.encoding,
        paid_at_end=bool(args.terminal_value),
        progress=True,
        columns=args.column and _pairs("--column", args.column),
        idoutcome=None if args.idoutcome is None else typed_label(args.idoutcome),
        sheet=args.sheet,
        observed=args.observed,
        prior=args.prior,
    )


def limit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The limits on quantities, as `solve` and `export_lp` take them."""
    return {
        "mean_at_most": _numbers_by_name("--mean-at-most", args.mean_at_most),
        "mean_at_least": _numbers_by_name("--mean-at-least", args.mean_at_least),
    }


def _numbers_by_name(option: str, items: list[str] | None) -> dict[str, float] | None:
    """The values of an option that takes NAME=NUMBER. A name may hold an equals sign."""
    numbers: dict[str, float] = {}
    for item in items or []:
        name, _, text = item.rpartition("=")
        try:
            if not name or name.strip() in numbers:
                raise ValueError(item)
            numbers[name.strip()] = float(text)
        except ValueError:
            raise ModelError(f"{option} takes NAME=NUMBER, once for each name, not {show(item)}") from None
    return numbers or None


def _label_or_state(text: str) -> Label:
    """A goal as it was typed. Text stays as it is, since for a checker's file it may be an expression."""
    return text if isinstance(state := typed_label(text), str) else state


def _make_env(name: str, options: dict[str, str]) -> Any:
    try:
        import gymnasium
    except ImportError:
        raise ModelError("gym: models need Gymnasium; run pip install gymnasium") from None

    def value(text: str) -> Any:
        try:
            return json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            return text

    try:
        return gymnasium.make(name, **{key: value(text) for key, text in options.items()})
    except Exception as error:  # An environment's constructor may raise anything.
        raise ModelError(f"cannot make the environment {show(name)}: {error}") from None


def _pairs(option: str, items: list[str] | None) -> dict[str, str]:
    pairs = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not equals or key in pairs:
            raise ModelError(f"{option} takes KEY=VALUE, once for each key, not {show(item)}")
        pairs[key] = value
    return pairs
