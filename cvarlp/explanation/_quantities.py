"""The mean of each of a model's quantities, under each plan of a report."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from cvarlp.evaluation.distribution._plan import Plan
from cvarlp.evaluation.distribution._quantities import Likely, likely_means
from cvarlp.evaluation.distribution._rounds import MEAN_WORK, MOST_WORK
from cvarlp.explanation._figures import Assessor
from cvarlp.explanation._tables import MINUS
from cvarlp.model._mdp import model_of
from cvarlp.risk._limits import Limit
from cvarlp.support._arguments import printable
from cvarlp.support._digits import Digits


def quantity_table(assessor: Assessor, plans: Sequence[Plan], limits: Sequence[Limit]) -> list[dict[str, Any]]:
    """A row for each quantity: its name, its limits in words, and by plan its mean. An estimate is marked as one."""
    model, names = model_of(assessor.mdp), assessor.mdp.quantities
    if not names:
        return []
    work = MOST_WORK if assessor.certify else MEAN_WORK
    found = [assessor.attempt(partial(likely_means, model, plan, work=work)) for plan in plans]
    rows = []
    for k, name in enumerate(names):
        means = [Likely(math.nan) if by_plan is None else by_plan[k] for by_plan in found]
        finite = [mean.value for mean in means if math.isfinite(mean.value)]
        digits = Digits.for_values(finite, 4)._replace(separator=",")
        cells = [
            ("" if mean.is_exact else "≈ ") + digits.nearest(mean.value) if math.isfinite(mean.value) else "unknown"
            for mean in means
        ]
        own = [
            f"at {'most' if limit.side > 0 else 'least'} {limit.value:,.9g}" for limit in limits if limit.name == name
        ]
        texts = [text.replace("-", MINUS) for text in (" and ".join(own), *cells)]
        rows.append({"name": printable(name), "limit": texts[0], "means": texts[1:]})
    return rows
