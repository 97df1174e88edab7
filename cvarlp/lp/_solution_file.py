"""The values of the LP's variables, from a file that a solver wrote."""

import os
import re
from collections.abc import Callable
from typing import NamedTuple

from cvarlp.readers.tables._bytes import contents, decode
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError
from cvarlp.support._types import File

_NAME = r"(?:x(?:_\d+){3,4}|mu_\d+)"
# A name and then its value, in lists and tables. Between them may stand a basis status or, in XML, other attributes.
_NAME_FIRST = re.compile(
    rf"""\b({_NAME})(?:"[^<>\n]*?\ value="|["']?[\s,;:=]+(?:(?:B|N[LUFS])\s+)?["']?)([^\s,;"'}}(]+)"""
)
# HiGHS's table: index, status if there is a basis, two bounds, value, dual, type for a MIP, and name.
_NAME_LAST = re.compile(rf"^ *\d+ +(?:[A-Z]{{2}} +)?\S+ +\S+ +(\S+) .*?({_NAME})\s*$", re.MULTILINE)
# GLPK's own format, which HiGHS writes too: "j", the column's number, status if there is a basis, and value.
_NUMBERED = re.compile(r"^j +(\d{1,15}) +(?:[a-z] +)?(\S+)", re.MULTILINE)
# GLPK's sensitivity report: number, name, status and value. Names stand at the ends of lines too.
_RANGED = re.compile(rf"^ *\d+ ({_NAME})\s+(?:BS|N[LUFS]) +(\S+)", re.MULTILINE)
_STATUS = re.compile(r"^(?:c +)?(?:Model status:?\s+|Status: +|solution status: +)(\S.*)", re.MULTILINE)


class Values(NamedTuple):
    """The variables' values by name. Those left out are 0. `status` is the solver's, unless that is "optimal"."""

    values: dict[str, float]
    status: str | None


def read_values(path: File, names: Callable[[int], list[str]]) -> Values:
    """The values in a solver's file.

    For the formats that only number the columns, `names` gives those of the LP that has so many, if there is one.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"a solution is a dict of values by name, or a file, not {show(path)}")
    file, data = printable(os.fspath(path)), contents(path)
    try:
        text = decode(file, data, None, []).replace("\r\n", "\n")
    except ModelError:
        raise ModelError(f"{file} is not text, so it is no solution file of HiGHS, GLPK or SCIP") from None
    said = _STATUS.search(text)
    status = said[1].strip() if said and not re.match("(integer )?optimal", said[1], re.IGNORECASE) else None
    values: dict[str, float] = {}
    for name, value in _listed(file, text, names):
        # The first value counts: duals and basis statuses may follow under the same names.
        if name not in values:
            try:
                values[name] = float(value)
            except ValueError:
                raise ModelError(f"{file}: the value {show(value)} of {name} is not a number") from None
    if not values:
        why = f"; the solver's status is {show(status)}" if status else ""
        raise ModelError(f"{file} gives a value to none of the LP's variables{why}")
    return Values(values, status)


def _listed(file: str, text: str, names: Callable[[int], list[str]]) -> list[tuple[str, str]]:
    if re.search(r"^(ROWS|Subject To)$", text, re.MULTILINE):
        raise ModelError(f"{file} is the LP itself; give the solution file that a solver makes of it")
    if re.search(rf"^t_{_NAME}\s", text, re.MULTILINE):
        raise ModelError(f"{file} is a solution of SCIP's transformed problem; write that of the original one")
    if size := re.search(r"^s (?:bas|ipt|mip) \d+ (\d{1,15})\b", text, re.MULTILINE):
        numbered = _NUMBERED.findall(text)
        if [int(number) for number, _ in numbered] != list(range(1, len(numbered) + 1)):
            raise ModelError(f"{file} is damaged: its columns are not numbered in order")
        return _in_order(file, int(size[1]), [value for _, value in numbered], names(int(size[1])))
    if size := re.match(r"(\d{1,15}) \d+ : Number of columns and rows", text):
        columns = text.partition("\nColumns\n")[2].partition("Rows\n")[0].splitlines()
        if "T Primal solution" not in text:
            return []
        return _in_order(file, int(size[1]), [line.split(" ")[0] for line in columns], names(int(size[1])))
    if re.search(r"^ +Index Status +Lower +Upper +Primal", text, re.MULTILINE):
        return [(name, value) for value, name in _NAME_LAST.findall(text)]
    if "SENSITIVITY ANALYSIS REPORT" in text:
        return [(name, "0" if value == "." else value) for name, value in _RANGED.findall(text)]
    return _NAME_FIRST.findall(text.partition("# Dual solution values")[0])


def _in_order(file: str, stated: int, values: list[str], names: list[str]) -> list[tuple[str, str]]:
    if stated != len(names):
        raise ModelError(
            f"{file} has {stated:,} variables and the LP {len(names):,}; "
            "is it for this model, these bins, budgets and initial_budget, and the lower rounding?"
        )
    if len(values) != stated:
        raise ModelError(f"{file} is cut off or damaged: it lists {len(values):,} of its {stated:,} variables")
    return list(zip(names, values, strict=True))
