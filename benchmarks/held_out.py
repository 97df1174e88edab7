"""Ten models from other trades, for timing the solver on work that its constants were not chosen for.

Each function gives a model in costs or rewards, as its trade would state it.
"""

import itertools
import math

from scipy import stats

import cvarlp


def _poisson(mean, count):
    """The counts under `count` with their chances. The last takes the whole tail."""
    chances = stats.poisson.pmf(range(count), mean)
    chances[-1] += 1 - chances.sum()
    return [(n, float(p)) for n, p in enumerate(chances) if p > 1e-12]


def cash():
    """A cash machine is refilled for a fee. Idle notes lose interest, and an empty machine loses customers."""
    asked, rows = _poisson(6, 18), []
    for held in range(61):
        for target in {held, *range(10 * (held // 10 + 1), 61, 10)}:
            fee = 38.0 * (target > held)
            rows += [
                (held, target, max(target - n, 0), p, fee + 0.21 * target + 9.5 * max(n - target, 0)) for n, p in asked
            ]
    return cvarlp.from_outcomes(rows, discount=0.995, start=30, sense="cost")


def irrigation():
    """Watering a field through 90 days of wet and dry spells. Dry soil costs yield."""
    rows = []
    for moisture, wet, water in itertools.product(range(25), (0, 1), (0, 2, 5)):
        rains = 0.55 if wet else 0.15
        for rain, p in (0, 1 - rains), (1, 0.5 * rains), (3, 0.35 * rains), (8, 0.15 * rains):
            for dried, q in (1, 0.6), (2, 0.4):
                after = min(max(moisture + water + rain - dried, 0), 24)
                cost = 1.3 * water + 2.0 * (water > 0) + 0.19 * max(10 - after, 0) ** 1.5
                rows.append(((moisture, wet), water, (after, int(rain > 0)), p * q, cost))
    return cvarlp.from_outcomes(rows, horizon=90, start=(14, 0), sense="cost")


def job_search():
    """Taking a wage or waiting for a better offer, by the week, with lay-offs."""
    offers, rows = list(enumerate(stats.betabinom.pmf(range(40), 39, 3, 5))), []
    for rank in range(40):
        wage = 300 * math.exp(rank / 30)
        rows += [(("offer", rank), "wait", ("offer", other), p, 210.0) for other, p in offers]
        rows.append((("offer", rank), "accept", ("job", rank), 1.0, wage))
        rows.append((("job", rank), "work", ("job", rank), 0.99, wage))
        rows += [(("job", rank), "work", ("offer", other), 0.01 * p, wage) for other, p in offers]
    return cvarlp.from_outcomes(rows, discount=0.998, start=("offer", 5))


def epidemic():
    """Restricting contacts until an outbreak among 60 people dies out. A step is one infection or recovery."""
    rows = []
    for well in range(60):
        for ill in range(1, 61 - well):
            for level, (contact, daily) in enumerate([(2.4, 0.0), (1.5, 1.7), (0.8, 5.3)]):
                rate = contact * well * ill / 60 + ill
                rows.append(((well, ill), level, (well, ill - 1), ill / rate, daily / rate))
                if well:
                    rows.append(((well, ill), level, (well - 1, ill + 1), 1 - ill / rate, 1.0 + daily / rate))
    return cvarlp.from_outcomes(rows, discount=1, start=(57, 3), sense="cost")


def radio():
    """A sensor on harvested energy sends over a fading channel, at one of eight powers."""
    rows = []
    for charge, channel in itertools.product(range(31), range(6)):
        for power in range(min(charge, 7) + 1):
            bits = math.log2(1 + power * 0.15 * 2**channel)
            for (gained, p), (move, q) in itertools.product(
                [(0, 0.55), (2, 0.3), (6, 0.15)], [(-1, 0.2), (0, 0.6), (1, 0.2)]
            ):
                after = min(charge - power + gained, 30), min(max(channel + move, 0), 5)
                rows.append(((charge, channel), power, after, p * q, bits))
    return cvarlp.from_outcomes(rows, discount=0.98, start=(10, 2))


def bidding():
    """Spending an advertising budget over 120 second-price auctions."""
    prices, rows = _poisson(5, 14), []
    for left in range(151):
        for bid in range(0, min(left, 10) + 1, 2):
            for price, p in prices:
                if price < bid:
                    rows += [
                        (left, bid, left - price, 0.2 * p, 41.5 - price),
                        (left, bid, left - price, 0.8 * p, -price),
                    ]
                else:
                    rows.append((left, bid, left, p, 0.0))
    return cvarlp.from_outcomes(rows, horizon=120, start=150)


def no_claims():
    """A driver reports a damage and loses bonus classes, or pays for it in private."""
    damages = [(0.0, 0.87)] + [(90 * 1.7**k, 0.13 * p) for k, p in enumerate(stats.binom.pmf(range(12), 11, 0.35))]
    rows = []
    for grade, (size, (damage, _)) in itertools.product(range(20), enumerate(damages)):
        premium = 1150 * 0.93**grade
        choices = [("pay", min(grade + 1, 19), damage), ("claim", max(grade - 5, 0), min(damage, 150))]
        for action, after, paid in choices[: 2 if size else 1]:
            rows += [((grade, size), action, (after, k), p, premium + paid) for k, (_, p) in enumerate(damages)]
    return cvarlp.from_outcomes(rows, discount=0.95, start=(4, 0), sense="cost")


def software():
    """Testing for defects before a release, with rework that can bring new ones. It ends when it ships."""
    rows = []
    for defects in range(41):
        rows += [(defects, "ship", "shipped", p, 13.7 * n**1.3) for n, p in _poisson(0.3 * defects + 0.05, 30)]
        for action, finds, weekly in ("test", 0.06, 2.1), ("audit", 0.15, 6.4):
            for found, p in enumerate(stats.binom.pmf(range(defects + 1), defects, finds)):
                for added, q in (0, 0.8), (1, 0.17), (4, 0.03):
                    rows.append((defects, action, min(defects - found + added, 40), p * q, weekly + 0.45 * found))
    return cvarlp.from_outcomes(rows, start=25, goal="shipped", sense="cost")


def taxi():
    """A driver takes or declines fares among twelve districts, or drives empty to the next one."""
    rows = []
    for here, fare in itertools.product(range(12), range(13)):
        choices = [("wait", here, -0.2), ("left", (here - 1) % 12, -1.1), ("right", (here + 1) % 12, -1.1)]
        if fare < 12:
            choices.append(("drive", fare, 2.6 + 1.45 * min((fare - here) % 12, (here - fare) % 12)))
        for action, there, pay in choices:
            busy = 0.45 + 0.35 * math.cos(there * math.pi / 6)
            rows += [((here, fare), action, (there, k), busy / 12 if k < 12 else 1 - busy, pay) for k in range(13)]
    return cvarlp.from_outcomes(rows, discount=0.99, start=(5, 12))


def dike():
    """Raising a dike against a rising sea, by the year. A flood is rare, and costs a thousand times the upkeep."""
    rows = []
    for margin in range(80):
        for added in range(0, min(79 - margin, 30) + 1, 5):
            flood, works = 0.01 * math.exp(-0.09 * (margin + added)), 16.7 * (added > 0) + 1.9 * added
            for risen, p in (0, 0.5), (1, 0.4), (2, 0.1):
                after = max(margin + added - risen, 0)
                rows += [
                    (margin, added, after, p * (1 - flood), works + 1),
                    (margin, added, after, p * flood, works + 1000),
                ]
    return cvarlp.from_outcomes(rows, discount=0.975, start=20, sense="cost")


MODELS = {
    make.__name__: make
    for make in (cash, irrigation, job_search, epidemic, radio, bidding, no_claims, software, taxi, dike)
}
