"""Bounds from saved curves: one more backup of the upper ones under every action, and of the lower under the policy."""

from functools import cached_property
from typing import Any

import numpy as np

from cvarlp.checker._exact_residual import Polylines, Sums, extremes
from cvarlp.checker._file import Rule, Saved, check_offsets
from cvarlp.checker._table import Flaw
from cvarlp.support._jit import kernel

_compiled = kernel(extremes)
_BATCH = 4096  # Sums between looks at Ctrl-C.
_ROOM = 0.2  # The share of a step's stored error that the checker's own rounding may take.


def curve_bounds(saved: Saved, rules: list[Rule]) -> tuple[Any, Any]:
    """What the last of the `rules` is sure of, and what no policy exceeds."""
    if not isinstance(saved.header["lattice"], bool):
        raise Flaw("it does not say plainly whether its budgets are integers")
    attains = saved.header["attained_by"] == "proof"
    whole = np.concatenate([saved.table.reward, saved.table.final, [float(saved.budget) * attains]])
    if saved.header["lattice"] and (saved.discount != 1 or (whole % 1).any()):
        raise Flaw("its budgets are not all integers, as it says")
    lower, upper = _Side(saved, "lower"), _Side(saved, "upper")
    if attains:
        saved.check_clipping(lower.curves.x.min(), lower.curves.x.max())
    low = min(saved.total([lower.residual(step, rule) for step in saved.steps]) for rule in rules)
    high = saved.total([upper.residual(step, None) for step in saved.steps])
    tilt = 0 if saved.header["version"] >= 3 else saved.premium / (1 + saved.premium)
    check_offsets("curve", saved.arrays["curve_error"], (low * (1 - tilt), high * (1 - tilt)))
    if not saved.alpha:
        return None, None
    attained, best, share = lower.objective(saved.budget), upper.objective(), 1 - saved.weight
    if saved.endless:
        # The lower curves less the budget lie under the heights plus `excess`, and so bound the policy's mean.
        rows, x, y, _ = lower.curves
        over = y - x + 8 * saved.unit * (np.abs(x) + np.abs(y))
        excess = (np.maximum.reduceat(over, rows[:-1])[: saved.size] - (1 + saved.premium) * saved.height).max()
        lowest = (saved.alpha * (attained + saved.budget) - saved.budget - excess) / (1 + saved.premium)
        low, high = low * saved.most_steps(lowest, -low), high * saved.most_steps(share * best)
    ends = (share * (value + error / saved.alpha) for value, error in ((attained, low), (best, high)))
    return tuple(end + side * 8 * saved.unit * abs(end) for end, side in zip(ends, (-1, 1), strict=True))  # type: ignore[return-value]


class _Side:
    """One side's curves of ``E min(0, R + z) + premium * E R``. Each step has those of the states, then of the sums."""

    def __init__(self, saved: Saved, side: str) -> None:
        self.saved, self.side, self.upper, self.premium = saved, side, side == "upper", saved.premium
        self.leaders = saved.arrays.get("curve_leaders", np.empty(0, int))
        self.lists = np.unique(self.leaders)
        self.width = saved.size + len(self.lists)
        rows, x, y = self._knots(side)
        for s in saved.resting:
            if rows[s + 1] > rows[s] + 1 or x[rows[s]] or y[rows[s]]:
                raise Flaw("the curve of a terminal state is not the utility itself")
        final = saved.final  # After the last step, the utility of that.
        self.curves = Polylines(
            np.append(rows, rows[-1] + 1 + np.arange(saved.size)),
            np.append(x, -final),
            np.append(y, self.premium * final),
            final[:0],
        )
        inner = np.ones(len(x) - 1, bool)
        inner[rows[1:-1] - 1] = False
        rise, run = np.abs(np.diff(y)[inner]), np.diff(x)[inner]
        # The policy's budget is off by its last digits, which must be worth next to nothing.
        if not self.upper and (rise > 4 * run + (np.abs(x) + np.abs(y))[1:][inner] / 2**45).any():
            raise Flaw("a lower curve is far steeper than the utility")
        self.knots = np.diff(self.curves.rows)
        if saved.unit:
            self.scale, self.steepest = _sizes(self.curves)
        if len(self.leaders):
            steepest = (rise / run).max(initial=1)
            self.shift, self.mismatch = self._differences(steepest + self.premium)

    def residual(self, step: int, rule: Rule | None) -> Any:
        """The greatest ``Tu - u`` of the upper side at one step, or the least under the rule of the lower."""
        saved, sign = self.saved, 1 if self.upper else -1
        pairs, limits = (np.arange(len(saved.owner)), None) if rule is None else self._entries(step, rule)
        room, total = _ROOM * abs(saved.arrays["curve_error"][int(self.upper)]) / float(saved.duration) / 2, 0
        for way, which, stretch in [("_of_states", pairs, limits), ("_of_sums", self.lists, None)][
            : 1 + bool(len(self.lists))
        ]:
            found, rounding = getattr(self, way)(step, which, stretch)
            worst = sign * found + rounding
            # Where rounding would decide, as among huge numbers that play no part, fractions do.
            doubtful: Any = np.flatnonzero(~(worst <= max((sign * found).max(), 0) + room)) if saved.unit else []
            if len(doubtful):
                stretch = stretch and (stretch[0][doubtful], stretch[1][doubtful])
                exact = (sign * getattr(self._exactly, way)(step, which[doubtful], stretch)[0]).astype(float)
                worst[doubtful] = exact + 2 * saved.unit * np.abs(exact)
            # Undiscounted paths differ in length, so there a residual to the good gains nothing.
            total += sign * max([worst.max(), *[0] * bool(saved.resting)])
        return total

    @cached_property
    def _exactly(self) -> "_Side":
        return _Side(self.saved.exactly, self.side)

    def _of_states(self, step: int, pairs: Any, limits: Any) -> tuple[Any, Any]:
        """By pair, its extreme residual, and a bound on the rounding of that."""
        saved, now = self.saved, step * self.width
        if not len(self.leaders):
            return self._of_pairs(pairs, step, now + saved.owner[pairs], limits)
        node, shift = saved.size + np.searchsorted(self.lists, self.leaders[pairs]), self.shift[pairs]
        terms = np.arange(len(pairs) + 1), node, 0 * shift + 1, shift
        found, rounding = self._extreme(terms, now, saved.number(1.0), now + saved.owner[pairs], limits)
        return found + (1 if self.upper else -1) * self.mismatch[pairs], rounding

    def _of_sums(self, step: int, lists: Any, limits: Any) -> tuple[Any, Any]:
        own = step * self.width + self.saved.size + np.searchsorted(self.lists, lists)
        return self._of_pairs(lists, step, own, limits)

    def objective(self, budget: Any = None) -> Any:
        """``u(start, z) / alpha - z`` at one budget, or its greatest."""
        saved, (rows, x, y, _) = self.saved, self.curves
        budgets = np.unique(np.concatenate([x[rows[s] : rows[s + 1]] for s in saved.starts]))
        if saved.header["lattice"]:
            budgets = np.unique(np.append(budgets // 1, budgets // 1 + 1))
        budgets = budgets if budget is None else np.array([budget])
        total = size = 0
        for s, weight in zip(saved.starts, saved.weights, strict=True):
            own_x, own_y = x[rows[s] : rows[s + 1]], y[rows[s] : rows[s + 1]]
            slopes, k = np.concatenate([[1], np.diff(own_y) / np.diff(own_x), [0]]), np.searchsorted(own_x, budgets)
            anchor = np.minimum(k, len(own_x) - 1)
            total = total + weight * (own_y[anchor] - slopes[k] * (own_x[anchor] - budgets))
            size = size + weight * (np.abs(own_y[anchor]) + np.abs(slopes[k] * (own_x[anchor] - budgets)))
        rounding = (2 * len(saved.starts) + 16) * saved.unit * (size / saved.alpha + np.abs(budgets))
        return (total / saved.alpha - budgets + (rounding if self.upper else -rounding)).max()

    def _knots(self, side: str) -> tuple[Any, Any, Any]:
        saved, arrays = self.saved, self.saved.arrays
        if saved.header["version"] >= 3:
            return arrays[f"curve_{side}_rows"], *saved.number(arrays[f"curve_{side}_knots"]).T
        # One curve for both sides, with a right tail of slope `tilt`, and how far to slide it for each.
        (x, y), tilt = saved.number(arrays["curve_knots"]).T, self.premium / (1 + self.premium)
        x = x - saved.number(arrays["curve_shift"])[int(self.upper)]
        return arrays["curve_rows"], x, (y - tilt * x) / (1 - tilt)

    def _differences(self, slope: Any) -> tuple[Any, Any]:
        """By pair: the constant between its rewards and its leader's, and the most that the rest can be worth."""
        saved, count = self.saved, np.diff(self.saved.outcomes)
        if (count != count[self.leaders]).any():
            raise Flaw("a pair does not have the outcomes of the one that it shares a sum with")
        twin = np.arange(count.sum()) + np.repeat(saved.outcomes[self.leaders] - saved.outcomes[:-1], count)
        if (saved.successor != saved.successor[twin]).any() or (saved.probability != saved.probability[twin]).any():
            raise Flaw("a pair does not have the outcomes of the one that it shares a sum with")
        difference = saved.reward - saved.reward[twin]
        shift = difference[saved.outcomes[:-1]]
        return shift, slope * np.add.reduceat(
            saved.probability * np.abs(difference - np.repeat(shift, count)), saved.outcomes[:-1]
        )

    def _entries(self, step: int, rule: Rule) -> tuple[Any, tuple[Any, Any]]:
        """Each entry's pair, and the closed stretch of budgets on which it holds, or of the integers in that."""
        rows, thresholds, pairs = rule
        entries = slice(rows[step * self.saved.size], rows[(step + 1) * self.saved.size])
        low = thresholds[entries]
        high = np.append(np.where(low[1:] > -np.inf, low[1:], np.inf), np.inf)
        if self.saved.header["lattice"]:
            # A budget that was clipped stays this far from an integer.
            clips = self.saved.arrays["budget_range"]
            off = np.abs(clips - np.rint(clips)).max()
            low, high = np.ceil(low - off), np.ceil(high + off) - 1
        return pairs[entries][low <= high], (low[low <= high], high[low <= high])

    def _of_pairs(self, pairs: Any, step: int, own: Any, limits: Any) -> tuple[Any, Any]:
        saved = self.saved
        count = saved.outcomes[pairs + 1] - saved.outcomes[pairs]
        ends = np.append(0, np.cumsum(count))
        outcome = np.arange(ends[-1]) + np.repeat(saved.outcomes[pairs] - ends[:-1], count)
        terms = ends, saved.successor[outcome], saved.probability[outcome], saved.reward[outcome]
        return self._extreme(terms, (step + 1) * self.width if saved.horizon else 0, saved.discount, own, limits)

    def _extreme(self, terms: tuple[Any, ...], offset: int, discount: Any, own: Any, limits: Any) -> tuple[Any, Any]:
        saved, knots = self.saved, self.knots
        low, high = limits or np.repeat([[-np.inf], [np.inf]], len(own), axis=1)
        bounded = 1 * np.isfinite(low) + 2 * np.isfinite(high)
        low, high = (saved.number(np.where(np.isfinite(end), end, 0.0)) for end in (low, high))
        width = int(np.diff(terms[0]).max()) + 1
        room = int((np.add.reduceat(knots[offset + terms[1]], terms[0][:-1]) + knots[own] + 2).max()) * (
            width.bit_length() + 7
        )
        scratch = Polylines(
            np.zeros(2 * width + 3, int), *(np.empty(n, low.dtype) for n in (room, room, 2 * width + 3))
        )
        least, most = np.empty((2, len(own)), low.dtype)
        for begin in range(0, len(own), 1 if saved.exact else _BATCH):
            saved.tick()
            part = slice(begin, begin + (1 if saved.exact else _BATCH))
            stretch = own[part], low[part], high[part], bounded[part], bool(saved.header["lattice"])
            sums = Sums(terms[0][begin:], terms[1], terms[2], terms[3], offset, discount, *stretch)
            (extremes if saved.exact else _compiled)(self.curves, sums, scratch, least[part], most[part])
        (ends, _, weight, reward), node = terms, offset + terms[1]
        found = (most if self.upper else least) + self.premium * np.add.reduceat(weight * reward, ends[:-1])
        if not saved.unit:
            return found, 0
        size = np.add.reduceat(
            weight * (self.scale[node] + (self.steepest[node] + self.premium) * np.abs(reward)), ends[:-1]
        )
        # Every left tail is read as far out as the leftmost knot of any.
        reach = np.maximum.reduceat(reward - discount * self.curves.x[self.curves.rows[node]], ends[:-1])
        size += self.scale[own] + np.maximum(reach, 0)
        return found, (2 * np.diff(ends) + 24) * saved.unit * size


def _sizes(curves: Polylines) -> tuple[Any, Any]:
    """By curve, the greatest of a value plus a slope times its budget, and the greatest slope."""
    rows, x, y, _ = curves
    before = np.append(1.0, np.abs(np.diff(y) / np.diff(x)))
    before[rows[:-1]] = 0.0
    slope = np.maximum(before, np.append(before[1:], 0.0))
    slope[rows[:-1]] = np.maximum(slope[rows[:-1]], 1.0)
    return np.maximum.reduceat(np.abs(y) + slope * np.abs(x), rows[:-1]), np.maximum.reduceat(slope, rows[:-1])
