"""Models from files and tables of any kind."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvarlp.model._mdp import MDP
from cvarlp.readers._source import Source
from cvarlp.readers.prism._read import model_checker_format, open_model_checker_file
from cvarlp.readers.tables._read import open_table
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Label, Sense, Start, TerminalValue


def read(
    source: Any,
    *,
    discount: float | None = None,
    start: Start = None,
    sense: Sense | None = None,
    horizon: int | None = None,
    goal: Any = None,
    terminal_value: TerminalValue = None,
    rewards: Any = None,
    quantities: Sequence[str] | None = None,
    weights: Mapping[str, float] | None = None,
    observed: bool = False,
    prior: float | None = None,
    constants: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    idoutcome: Label = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> MDP:
    """Read a model from a table with one row per outcome, or from a file of PRISM or Storm.

    A table's columns are found by name: state, action, next_state, probability, and reward or cost, or the
    ``idstatefrom`` family. A discount or start that is neither given nor in the table is taken from
    ``parameters.csv`` or ``initial.csv`` beside it; the model's repr then says so.

    Parameters
    ----------
    source : path, open file, data frame or list of dicts
        A table may be CSV, TSV, JSON, xlsx, Parquet or Arrow. A checker's file is given by its path, which ends in
        .umb, .drn, .tra or .pexp; or, with the ``storm`` extra, in .prism, .nm, .pm or .jani. Any file may be
        compressed with gzip, xz or zip.
    discount : float, optional
        In [0, 1]. It defaults to 1 with a horizon or a goal, and for a checker's file.
    start : label or {label: probability}, optional
        For a checker's file, its initial state by default.
    sense : {"reward", "cost"}, optional
        By default, what a table's last column is called; and "cost" for a checker's file.
    horizon : int, optional
        The number of decisions. For a table with steps it defaults to their number.
    goal : label or list of labels, optional
        The states where an episode ends, whatever leaves them. With discount 1 and no horizon, only policies that
        are certain to arrive count. For a checker's file, text names one of its labels, or is an expression
        over its variables, such as ``"x=3 & !broken"``.
    terminal_value : {label: value}, vector by state, or function of the state, optional
        Paid once, when an episode ends: at a terminal state, a goal or the horizon. It is in the model's
        sense, and discounted as the next step's reward would be.
    rewards : optional
        For a table, one number for every step; or a second table or a dict, with the rewards by state, by state and
        action, or by outcome. For a checker's file, the name of a reward structure, or 1 for 1 a step; by default
        the only structure, or 1 if there is none.
    quantities : list of str, optional
        Further columns, or a checker's reward structures, for the outcomes to carry, such as hours or carbon.
    weights : dict, optional
        Makes the reward, or the cost if `sense` says so, a weighted sum of columns or reward structures, such as
        ``{"QALYs": 30_000, "Cost": -1}``. Each is kept as a quantity.
    observed : bool
        Each row is one observation, and the chances are their frequencies. Without this, a column named count can
        stand in for the probability.
    prior : float, optional
        For counts or observations: what is added to the count of each outcome that some row lists.
    constants : dict, optional
        Values for the constants that a PRISM or JANI file leaves undefined, such as ``{"K": 16}``.
    columns : dict, optional
        The table's own names, such as ``{"state": "from", "cost": "EUR"}``. ``{"step": "Age"}`` names a column that
        says when each row applies.
    idoutcome : label, optional
        Which model to take, where an ``idoutcome`` column holds several.
    sheet : str or list of str, optional
        Which sheet to take, where a workbook holds several models; or the sheets that each hold an action's matrix.
    encoding : str, optional
        For text that is not Unicode or Windows-1252.

    Examples
    --------
    >>> import cvarlp
    >>> records = [{"State": "on", "Action": "wait", "Next state": "off", "Probability": "100%", "Cost": 3}]
    >>> cvarlp.read(records, discount=0.9, start="on")
    <MDP: 2 states, 1 actions, 1 outcomes, costs, discount=0.9>
    """
    of_tables: dict[str, Any] = {"columns": columns, "idoutcome": idoutcome, "sheet": sheet, "prior": prior}
    if not isinstance(observed, bool | np.bool_):
        raise ModelError(f"observed must be True or False, not {show(observed)}")
    of_tables["observed"] = observed or None
    opened = open_source(
        source,
        goal=goal,
        rewards=rewards,
        quantities=quantities,
        weights=weights,
        constants=constants,
        encoding=encoding,
        paid_at_end=terminal_value is not None,
        **of_tables,
    )
    ends = {"goal": None if model_checker_format(source) else goal, "terminal_value": terminal_value}
    return opened.build(opened.complete(discount=discount, start=start, sense=sense, horizon=horizon, **ends))


def open_source(
    source: Any,
    *,
    goal: Any,
    rewards: Any,
    quantities: Any,
    weights: Any,
    constants: Any,
    encoding: str | None,
    paid_at_end: bool,
    progress: bool = False,
    **of_tables: Any,
) -> Source:
    """Read a table or a model checker's file. `of_tables` holds the arguments that only tables take.

    A model checker's file needs its `goal` now, and puts the goal's states among its settings. For a table the goal is
    left to the caller.
    """
    if weights is not None and rewards is not None:
        raise ModelError("give rewards or weights, not both")
    if not model_checker_format(source):
        if constants is not None:
            raise ModelError("constants are for PRISM and JANI files; a table has none")
        return open_table(source, rewards, quantities, weights, encoding, paid_at_end, **of_tables)
    for name, value in of_tables.items():
        if value is not None:
            raise ModelError(f"{name} is for tables, and does not apply to {printable(os.fspath(source))}")
    return open_model_checker_file(source, goal, rewards, constants, encoding, progress, quantities, weights)
