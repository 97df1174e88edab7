"""Expressions written again, so that Storm gives them the values that PRISM and JANI define.

The edits are local, and keep every line's number. These are Storm's departures:

- Its remainder of a negative multiple is the divisor, not 0.
- It raises to a power before it negates, even in `pow(-y, 2)`, and whether the sign is written or a constant's.
- Its `!` binds tighter than a comparison.
- It lacks `<=>` and most of `func(name, ...)`, and wants each constant defined before its use.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import takewhile
from typing import Any

from cvarlp.support._errors import ModelError

TOKEN = r'"[^"\n]*"|\d*\.?\d+(?:[eE][+-]?\d+)?|\w+|\.\.|<=>|[<>!]=|[=-]>|\S'
_TOKEN = re.compile(rf"(\s*)({TOKEN})")
_FUNCTIONS = {"min", "max", "floor", "ceil", "round", "pow", "mod", "log", "func"}
_KEYWORDS = {"init", "rewards"}  # Those that an expression may follow.
_COMPARISONS = {"=", "!=", "<", "<=", ">", ">="}
_ENDS = {"?", ":", ";", ",", "]", "..", "->", "endinit"}  # Of an expression, or of a part of `c ? a : b`.
_AFTER_NOT = _ENDS | {"&", "|", "=>", "<=>", ")"}
_DEFINITION = re.compile(r"(\bconst\s+(?:(?:int|double|bool)\s+)?(\w+)([^;]*);)")
_OLD_CONSTANT = re.compile(r"\b(?:const[ \t]+)?(?:rate|prob)(?=\s+\w+\s*[=;])")
_LONGEST = 10**6  # Characters of one call. An edit repeats an operand, so nesting multiplies its length.


@dataclass
class _Term:
    """A token, or a call or group that stands for one operand, with the white space before it."""

    space: str
    text: str
    line: int

    @property
    def is_operand(self) -> bool:
        return re.match(r"[\w(]|\.\d", self.text) is not None and self.text not in _KEYWORDS


def prism_for_storm(place: Callable[[int], str], text: str) -> str:
    """A PRISM program or expression, rewritten for Storm. It must have no comments. `place` names a line for errors."""
    groups: list[list[_Term]] = [[]]
    line = 1
    for space, token in _TOKEN.findall(text.rstrip()):
        line += space.count("\n")
        if token == "(":
            groups.append([])
        groups[-1].append(_Term(space, token, line))
        if token == ")" and len(groups) > 1:
            _close(place, groups.pop(), groups[-1])
    # Storm reports a parenthesis that is left open.
    return "".join(_joined(_operators(place, group)) for group in groups)


def constants_in_order(text: str) -> str:
    """The program with its constants reordered, so that each comes after those that it names."""
    text = _OLD_CONSTANT.sub("const double", text)
    found = _DEFINITION.findall(text)
    place = {name: i for i, (_, name, _) in enumerate(found)}
    needs = {i: [place[w] for w in re.findall(r"\w+", value) if w in place] for i, (*_, value) in enumerate(found)}
    if all(other < i for i in needs for other in needs[i]):
        return text
    try:
        ordered = iter([found[i][0].replace("\n", " ") for i in TopologicalSorter(needs).static_order()])
    except CycleError:
        return text
    return _DEFINITION.sub(lambda old: next(ordered) + "\n" * old[0].count("\n"), text)


def jani_for_storm(node: Any) -> Any:
    """Any part of a JANI model, with its remainders and powers rewritten for Storm."""
    if isinstance(node, list):
        return list(map(jani_for_storm, node))
    if not isinstance(node, dict):
        return node
    node = {key: jani_for_storm(value) for key, value in node.items()}

    def of(op: str, left: Any, right: Any) -> dict[str, Any]:
        return {"op": op, "left": left, "right": right}

    if node.get("op") == "%":
        return of("%", of("+", node, node["right"]), node["right"])
    if node.get("op") == "pow":
        return of("pow", of("+", of("*", 0, node["right"]), node["left"]), node["right"])
    return node


def _call(function: str, left: str, right: str) -> str:
    """A call of mod or pow that Storm evaluates as PRISM does.

    The base of a power gets a term that is 0, so that Storm cannot simplify it to a bare sign before it takes the
    power.
    """
    again = right.replace("\n", " ")
    return f"mod(mod({left},{right})+({again}),{again})" if function == "mod" else f"pow(0*({again})+({left}),{right})"


def _close(place: Callable[[int], str], group: list[_Term], outer: list[_Term]) -> None:
    """Add a group in parentheses to the terms around it, as one operand with the name of its function."""
    head = group[0]
    function = outer[-1].text if outer and outer[-1].text in _FUNCTIONS else ""
    if function:
        head = _Term(outer.pop().space + head.space, function, head.line)
    arguments = [""]
    for term in _operators(place, group[1:-1]):
        if term.text == ",":
            arguments[-1] += term.space
            arguments.append("")
        else:
            arguments[-1] += term.space + term.text
    arguments[-1] += group[-1].space
    if function == "func" and len(arguments) > 1:
        function, head.space = arguments[0].strip(), head.space + "\n" * arguments.pop(0).count("\n")
    edited = function in ("mod", "pow") and len(arguments) == 2
    outer.append(
        _Term(head.space, _call(function, *arguments) if edited else f"{function}({','.join(arguments)})", head.line)
    )
    if edited and len(outer[-1].text) > _LONGEST:
        raise ModelError(f"{place(head.line)}: its powers and remainders are nested too deeply")


def _operators(place: Callable[[int], str], terms: list[_Term]) -> list[_Term]:
    """The terms of one group, with PRISM's reading of their operators made plain."""
    done: list[_Term] = []
    rest, implied = terms[::-1], False
    while rest:
        term = rest.pop()
        if term.text == "<=>":
            raise ModelError(f"{place(term.line)}: Storm does not know a <=> b; write (a) = (b), with the parentheses")
        # PRISM's releases differ on these.
        if implied and term.text == "=>":
            raise ModelError(f"{place(term.line)}: write a => b => c with parentheses, to show which comes first")
        implied = term.text == "=>" or (implied and term.text not in _ENDS)
        if term.text in ("^", "%") and done and done[-1].is_operand:
            term = _binary(term, done, rest)
            if rest and rest[-1].text == "^":
                raise ModelError(f"{place(term.line)}: write a ^ b ^ c with parentheses, to show which comes first")
        elif term.text == "!":
            operand = list(takewhile(lambda later: later.text not in _AFTER_NOT, reversed(rest)))
            if operand and operand[0].text != "!" and any(later.text in _COMPARISONS for later in operand):
                term.text = "!("
                rest.insert(len(rest) - len(operand), _Term("", ")", term.line))
        done.append(term)
    return done


def _binary(operator: _Term, done: list[_Term], rest: list[_Term]) -> _Term:
    """The call that replaces ``^`` or ``%``. Its operands, with their signs, are taken from `done` and `rest`."""
    left, right = [done.pop()], list[_Term]()
    while operator.text == "^" and done and done[-1].text == "-" and not (len(done) > 1 and done[-2].is_operand):
        left.insert(0, done.pop())
    while rest and (not right or right[-1].text == "-"):
        right.append(rest.pop())
    space, left[0].space = left[0].space, ""
    function = "pow" if operator.text == "^" else "mod"
    return _Term(space, _call(function, _joined(left) + operator.space, _joined(right)), operator.line)


def _joined(terms: list[_Term]) -> str:
    return "".join(term.space + term.text for term in terms)
