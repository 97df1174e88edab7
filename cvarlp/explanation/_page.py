"""From figures to the text of the page."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple
from unicodedata import category

from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.explanation import _charts
from cvarlp.explanation._figures import Figure, Judged
from cvarlp.explanation._options import Option, nearly_free
from cvarlp.explanation._tables import MINUS, share
from cvarlp.solution._solution import Solution, answer_of, meaning_of
from cvarlp.support._digits import Digits, percent

_UNITS = {0: "", 6: "million", 9: "billion", 12: "trillion"}


class ComparedPlan(NamedTuple):
    """A plan in the comparison.

    `key` is "own" for the solution's plan, "baseline" for the one that the user gave, and "rival" for the one that
    every report adds. That has the best mean, or is the safest if the solution's own plan has the best mean.
    """

    key: str
    name: str
    plan: Plan
    judged: Judged
    named_by_user: bool = False

    @property
    def phrase(self) -> str:
        """The plan's name within a sentence."""
        return f"“{self.name}”" if self.named_by_user else f"the {self.name.lower()}"


class Numbers(NamedTuple):
    """The format of a page's totals, which all have the same digits, and the user's `unit` if there is one."""

    digits: Digits
    unit: str = ""

    def rounded(self, value: float) -> float:
        if not math.isfinite(value):
            return value
        return float(self.digits._replace(separator="").nearest(value)) * 10**self.digits.shift

    def value(self, value: float) -> str:
        return self._typeset(self.digits.nearest(value))

    def low(self, value: float) -> str:
        return self._typeset(self.digits.down(value))

    def high(self, value: float) -> str:
        return self._typeset(self.digits.up(value))

    def typed(self, value: float) -> str:
        """A total that the user gave, with all its digits."""
        return self._replace(digits=Digits(0))._typeset(f"{value:,.15g}")  # noqa: SLF001 (another of this class)

    def _typeset(self, text: str) -> str:
        """A currency's sign goes before the number, and any other unit after it."""
        leads = bool(self.unit) and category(self.unit[-1]) == "Sc" and " " not in self.unit
        number = MINUS * text.startswith("-") + self.unit * leads + text.removeprefix("-").replace("-", MINUS)
        number = number.removesuffix("inf") + "∞" * text.endswith("inf")
        return " ".join(filter(None, (number, _UNITS[self.digits.shift], "" if leads else self.unit)))


class Gain(NamedTuple):
    """How much better one figure is than another.

    `size` is the difference of the printed figures. If that is 0 or their ranges overlap, the gain is not `real`, and
    they differ by at `most` so much.
    """

    size: float
    real: bool
    most: float
    certified: bool


def page(solution: Solution, alpha: float, plans: Sequence[ComparedPlan], others: list[Option], **more: Any) -> str:
    """The report as HTML.

    `alpha` is the share that the plans were judged at, and `more` goes to the template as it is.
    """
    answer, own = answer_of(solution), plans[0].judged
    sign, numbers = answer.model.sign, _numbers([plan.judged for plan in plans])
    placed, scale = [(plan.judged.mean, plan.judged.cvar) for plan in plans], 10**numbers.digits.shift
    spread = own.mean.differs(plans[1].judged.mean) or own.cvar.differs(plans[1].judged.cvar)
    if not spread:
        placed[1] = placed[0]  # A chart would blow up what is only the brackets' width.
    named = [
        Option(mean.value, cvar.value, plan.name, (mean.certified, cvar.certified))
        for (mean, cvar), plan in zip(placed[:2], plans, strict=False)
        if mean.value is not None and cvar.value is not None
    ]
    options = _worth_listing(named, others, sign, numbers)
    certain = [option for option in options if all(option.certified)]
    free = nearly_free(named[0], certain, sign) if named and named[0].name == plans[0].name else None
    gain = partial(_gain, sign=sign, numbers=numbers)
    return render(
        solution,
        numbers,
        alpha=alpha,
        plans=plans,
        sampled=not all(figure.certified for plan in plans for figure in plan.judged[:3]),
        gains=[(gain(own.cvar, plan.judged.cvar), gain(own.mean, plan.judged.mean)) for plan in plans],
        histograms=_charts.histograms([plan.judged for plan in plans], [alpha] * len(plans), sign, scale),
        spread=spread,
        options=options,
        others=len(options) > len(named),
        free=free and (free.name, sign * (free.mean - named[0].mean), sign * (named[0].cvar - free.cvar)),
        trade=_charts.trade(placed, [point[:2] for point in options], scale),
        **more,
    )


def render(solution: Solution, numbers: Numbers, **more: Any) -> str:
    """Fill the template. It is given a `level` only for a Target or a VaR, and chooses their sections by that."""
    import jinja2

    exact = Numbers(Digits.for_brackets([(solution.lower, solution.upper)])._replace(separator=","))
    numbers = numbers._replace(unit=more["measure"])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cvarlp.explanation", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"value": numbers.value, "low": numbers.low, "high": numbers.high, "typed": numbers.typed}
    environment.filters |= {"percent": percent, "share": share, "count": "{:,}".format}
    environment.tests["finite"] = lambda value: value is not None and math.isfinite(value)
    return environment.get_template("report.html").render(
        solution=solution,
        objective=solution.objective,
        meaning=meaning_of(solution),
        bracket=(exact.low(solution.lower), exact.high(solution.upper)),
        unit=_UNITS[numbers.digits.shift],
        **more,
    )


def _numbers(plans: Sequence[Judged]) -> Numbers:
    """The format for the plans' totals: four digits, and up to two more if a real difference needs them."""
    values = [f.finite for f in (plans[0].mean, plans[0].cvar, plans[1].mean) if f.finite is not None]
    digits = Digits.for_values(values, 4)
    if digits.exponent:
        return Numbers(digits)
    size = max(map(abs, values), default=0.0)
    shift = max(shift for shift in _UNITS if not shift or size >= 10**shift)
    decimals = Digits.for_values([value / 10**shift for value in values], 4).decimals
    pairs = [pair for plan in plans[1:] for pair in ((plans[0].mean, plan.mean), (plans[0].cvar, plan.cvar))]
    gaps = [
        abs(a.value - b.value) / 10**shift
        for a, b in pairs
        if a.differs(b) and a.value is not None and b.value is not None
    ]
    needed = max((1 - math.floor(math.log10(gap)) for gap in gaps if 0 < gap < math.inf), default=0)
    return Numbers(Digits(min(max(decimals, needed), decimals + 2), separator=",", shift=shift))


def _gain(ours: Figure, theirs: Figure, sign: float, numbers: Numbers) -> Gain:
    size = 0.0
    if ours.differs(theirs) and ours.value is not None and theirs.value is not None:
        size = sign * (numbers.rounded(ours.value) - numbers.rounded(theirs.value))
    same = ours.low == ours.high == theirs.low == theirs.high
    most = 0.0 if same else max(ours.high - theirs.low, theirs.high - ours.low)
    return Gain(size, size != 0, most, ours.certified and theirs.certified)


def _worth_listing(named: list[Option], others: list[Option], sign: float, numbers: Numbers) -> list[Option]:
    """The options to list, from the safest to the best on average.

    All the `named` ones are listed. One of the `others` is left out if a listed plan is as good in both figures.
    """

    def merits(option: Option) -> tuple[float, float]:
        return sign * numbers.rounded(option.mean), sign * numbers.rounded(option.cvar)

    kept = list(named)
    for option in sorted(others, key=merits, reverse=True):
        mean, cvar = merits(option)
        if all(mean > their_mean or cvar > their_cvar for their_mean, their_cvar in map(merits, kept)):
            kept.append(option)
    return sorted(kept, key=lambda option: (sign * option.mean, -sign * option.cvar))
