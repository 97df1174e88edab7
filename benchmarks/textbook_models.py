"""Eighteen textbook models, in rewards.

States and actions are whole numbers. A state with several parts is numbered with its last part varying fastest.
"""

import math
from itertools import pairwise, product

import numpy as np
from scipy import stats

import cvarlp


def scaled(values, weights):
    """Pairs of a value and its chance, which is in proportion to its weight."""
    return list(zip(np.asarray(values).tolist(), (weights / weights.sum()).tolist(), strict=True))


def poisson(mean, count):
    """A Poisson variable, given that it is under `count`."""
    return scaled(range(count), stats.poisson.pmf(range(count), mean))


def normal_nodes(count):
    """A standard normal variable, by Gauss-Hermite quadrature."""
    return scaled(*np.polynomial.hermite_e.hermegauss(count))


def tauchen(count, persistence):
    """An AR(1) process of variance 1: its levels, and for each the next level's index. Moves under 1e-4 are cut."""
    levels, chain = np.linspace(-2.5, 2.5, count), []
    borders = [-math.inf, *((low + high) / 2 for low, high in pairwise(levels)), math.inf]
    for level in levels:
        weights = np.diff(stats.norm.cdf(borders, persistence * level, math.sqrt(1 - persistence**2)))
        likely = np.flatnonzero(weights >= 1e-4)
        chain.append(scaled(likely, weights[likely]))
    return levels.tolist(), chain


def battery(charges=21, prices=15, hours=48):
    """Storage that trades up to 3 units an hour, and loses 7% each way. The state is (charge, price)."""
    (levels, chain), rows = tauchen(prices, 0.8), []
    for charge, quote, bought in product(range(charges), range(prices), range(-3, 4)):
        if 0 <= charge + bought < charges:
            metered = bought / 0.93 if bought > 0 else bought * 0.93
            bill = 50 * math.exp(0.4 * levels[quote]) * metered
            for later, chance in chain[quote]:
                rows.append((charge * prices + quote, bought, (charge + bought) * prices + later, chance, -bill))
    return cvarlp.from_outcomes(rows, horizon=hours, start=prices // 2)


def seats(capacity=100, periods=400):
    """A flight that gets at most one request a period. The action is how many of the dearest fares are on sale."""
    requests, rows = [(420, 0.04), (260, 0.07), (149, 0.13), (89, 0.2)], []
    for free, on_sale in product(range(1, capacity + 1), range(1, len(requests) + 1)):
        sales = [(free, on_sale, free - 1, chance, fare) for fare, chance in requests[:on_sale]]
        rows += [*sales, (free, on_sale, free, 1 - sum(chance for _, chance in requests[:on_sale]), 0)]
    return cvarlp.from_outcomes(rows, horizon=periods, start=capacity)


def pricing(units=200, weeks=16):
    """A weekly price for goods that are not restocked, and cost a little to hold."""
    rows = []
    for price in 19.99, 24.99, 29.99, 34.99, 39.99, 49.99, 59.99:
        for stock, (demand, chance) in product(range(1, units + 1), poisson(75 * math.exp(-price / 22), 60)):
            sales = min(demand, stock)
            rows.append((stock, round(price), stock - sales, chance, price * sales - 0.11 * stock))
    return cvarlp.from_outcomes(rows, horizon=weeks, start=units)


def option(steps=250):
    """A one-year put, struck at 105 on a share at 100, which is held (0) or exercised (1).

    The state is the share's rung on a binomial ladder, from 1 up, or 0 after exercise.
    """
    factor, interest, top = math.exp(0.25 / math.sqrt(steps)), 0.05 / steps, 2 * steps + 1
    rise, rows = (math.exp(interest) - 1 / factor) / (factor - 1 / factor), []
    for rung in range(1, top + 1):
        rows += [(rung, 0, min(rung + 1, top), rise, 0), (rung, 0, max(rung - 1, 1), 1 - rise, 0)]
        rows.append((rung, 1, 0, 1, max(105 - 100 * factor ** (rung - steps - 1), 0)))
    return cvarlp.from_outcomes(rows, discount=math.exp(-interest), horizon=steps, start=steps + 1)


def execution(lots=50, periods=20):
    """Shares to be sold by a deadline. A sale costs by its square, and the rest ride the market.

    The state is (period, lots held).
    """
    moves, rows = normal_nodes(7), []
    for period, held in product(range(periods), range(1, lots + 1)):
        state = period * (lots + 1) + held
        sales = range(min(held, 15) + 1) if period + 1 < periods else [held]
        for sale, (move, chance) in product(sales, moves):
            rows.append((state, sale, state + lots + 1 - sale, chance, 0.3 * (held - sale) * move - 0.25 * sale**2))
    return cvarlp.from_outcomes(rows, discount=1, start=lots)


def household(assets=100, incomes=7, discount=0.96):
    """A saver who picks next year's wealth, and enjoys the log of what is left. The state is (wealth, income)."""
    (levels, chain), amounts, rows = tauchen(incomes, 0.9), np.linspace(0, 20, assets).tolist(), []
    for wealth, income, saved in product(range(assets), range(incomes), range(assets)):
        consumption = math.exp(0.4 * levels[income]) + 1.02 * amounts[wealth] - amounts[saved]
        if consumption > 0.02:
            state, utility = wealth * incomes + income, math.log(consumption)
            rows += [(state, saved, saved * incomes + later, chance, utility) for later, chance in chain[income]]
    return cvarlp.from_outcomes(rows, discount=discount, start=10 * incomes + incomes // 2)


def dividends(levels=100, discount=0.97):
    """An insurer's payouts. Its reserve gains premiums of 5 and loses the claims, and at 0 the business ends."""
    claims, rows = scaled(range(40), stats.nbinom.pmf(range(40), 1.5, 0.3)), []
    for reserve in range(1, levels + 1):
        for payout, (claim, chance) in product(range(min(reserve, 21)), claims):
            rows.append((reserve, payout, min(max(reserve - payout + 5 - claim, 0), levels), chance, payout))
    return cvarlp.from_outcomes(rows, discount=discount, start=20)


def gambler(target=100):
    """Even-money bets that win 56% of the time and cost 0.05 each. Reaching the target pays it, and ruin nothing."""
    rows = []
    for purse in range(1, target):
        for bet in range(1, min(purse, target - purse) + 1):
            prize = target if purse + bet == target else 0
            rows += [(purse, bet, purse + bet, 0.56, prize - 0.05), (purse, bet, purse - bet, 0.44, -0.05)]
    return cvarlp.from_outcomes(rows, discount=1, start=20)


def reservoir(levels=41, discount=0.99):
    """A dam's monthly release, against seasonal rain. Spills and releases under 3 cost. The state is (month, level)."""
    rows = []
    for month in range(12):
        inflows = poisson(5 + 3.5 * math.sin(month * math.pi / 6), 18)
        for level in range(levels):
            for release, (inflow, chance) in product(range(min(level, 9) + 1), inflows):
                water = level - release + inflow
                spill, shortage = max(water - (levels - 1), 0), max(3 - release, 0)
                after = (month + 1) % 12 * levels + water - spill
                reward = 3.1 * release**0.7 - 1.7 * spill - 4.3 * shortage
                rows.append((month * levels + level, release, after, chance, reward))
    return cvarlp.from_outcomes(rows, discount=discount, start=levels // 2)


def bus(bins=90, discount=0.9999):
    """An engine that costs more to keep as its mileage grows. Each month it is kept (0) or replaced (1)."""
    rows = []
    for mileage in range(bins):
        for driven, chance in (0, 0.349), (1, 0.639), (2, 0.012):
            rows.append((mileage, 0, min(mileage + driven, bins - 1), chance, -0.002293 * mileage))
            rows.append((mileage, 1, driven, chance, -10.075))
    return cvarlp.from_outcomes(rows, discount=discount, start=0)


def plant(parts=4, grades=5, discount=0.98):
    """A line that stands still while any part is worn out. One call-out fee covers all the parts replaced at once.

    The state is each part's grade. Bit k of the action says whether part k is replaced.
    """
    prices, rates = np.linspace(4.2, 9.1, parts).tolist(), np.linspace(0.1, 0.25, parts).tolist()
    number = {wear: state for state, wear in enumerate(product(range(grades), repeat=parts))}
    worn_out, successors, rows = grades - 1, {}, []
    for wear in number:
        by_part = [{g: 1 - rate, g + 1: rate} if g < worn_out else {g: 1} for g, rate in zip(wear, rates, strict=True)]
        successors[wear] = [
            (number[after], math.prod(chances[g] for chances, g in zip(by_part, after, strict=True)))
            for after in product(*by_part)
        ]
    for (wear, state), action in product(number.items(), range(2**parts)):
        replaced = [part for part in range(parts) if action >> part & 1]
        serviced = tuple(0 if part in replaced else grade for part, grade in enumerate(wear))
        cost = 11 * bool(replaced) + sum(prices[part] for part in replaced) + 47 * (worn_out in serviced)
        rows += [(state, action, after, chance, -cost) for after, chance in successors[serviced]]
    return cvarlp.from_outcomes(rows, discount=discount, start=0)


def perishable(most=10, discount=0.99):
    """A blood bank's daily order of units that last three days. The state is (units on their third day, second day)."""
    rows = []
    for old, young, order, (demand, chance) in product(*[range(most + 1)] * 3, poisson(4, 14)):
        unmet, left = demand, []
        for units in old, young, order:  # The oldest go first.
            left.append(max(units - unmet, 0))
            unmet = max(unmet - units, 0)
        expired, next_old, next_young = left
        cost = 3 * order + 7 * expired + 20 * unmet + 0.5 * (next_old + next_young)
        rows.append((old * (most + 1) + young, order, next_old * (most + 1) + next_young, chance, -cost))
    return cvarlp.from_outcomes(rows, discount=discount, start=0)


def transplant(healths=18, organs=14, discount=0.9999):
    """A patient who waits another day (0) or takes the organ on offer (1), for the most days alive.

    The state is (health, organ), with 0 the best of each. The organ after the last stands for no offer.
    """
    width = organs + 1
    offers, ended, rows = [0.03 / organs] * organs + [0.97], healths * width, []
    for health, organ in product(range(healths), range(width)):
        state, death = health * width + organ, 0.0002 * 1.3**health
        rows.append((state, 0, ended, death, 0))
        for drift, chance in (-1, 0.005), (0, 0.975), (1, 0.02):
            tomorrow = min(max(health + drift, 0), healths - 1)
            rows += [(state, 0, tomorrow * width + k, (1 - death) * chance * offers[k], 1) for k in range(width)]
        if organ < organs:
            rejection, life = 0.02 + 0.004 * health + 0.006 * organ, 3400 - 45 * health - 70 * organ
            rows.append((state, 1, ended, rejection, 0.02 * life))
            rows.append((state, 1, ended, 0.3, 0.5 * life))
            rows.append((state, 1, ended, 0.7 - rejection, 1.3 * life))
    return cvarlp.from_outcomes(rows, discount=discount, start=3 * width + organs)


def fishery(levels=150, discount=0.97):
    """A yearly catch, dearer to land when fish are few. The rest regrow, but one year in fifty they crash."""
    years = [(math.exp(0.2 * shock), 0.98 * chance) for shock, chance in normal_nodes(7)] + [(0.3, 0.02)]
    rows = []
    for stock in range(1, levels):
        for catch in range(0, min(stock, 60) + 1, 2):
            spared, profit = stock - catch, catch * (1 - 8 / (stock + 1))
            grown = spared + 0.6 * spared * (1 - spared / 110)
            rows += [(stock, catch, min(round(luck * grown), levels - 1), chance, profit) for luck, chance in years]
    return cvarlp.from_outcomes(rows, discount=discount, start=80)


def admission(room=30, discount=0.999):
    """A queue that lets in nobody (0), only those who pay more (1), or everybody (2). Waiting customers cost."""
    rows = []
    for length, rule in product(range(room + 1), range(3)):
        holding = 0.3 * length
        rows.append((length, rule, max(length - 1, 0), 0.45, -holding))
        for needs, arrival, fee in (1, 0.2, 31), (2, 0.35, 12.5):
            if rule >= needs and length < room:
                rows.append((length, rule, length + 1, arrival, fee - holding))
            else:
                rows.append((length, rule, length, arrival, -holding))
    return cvarlp.from_outcomes(rows, discount=discount, start=0)


def sailing(side=20):
    """A boat's time from corner to corner. It is slower the nearer it heads to the wind, and cannot head into it.

    The state is (row, column, the heading that has the wind behind it).
    """
    compass = (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)
    rows = []
    for cell, wind, (heading, (down, across)) in product(range(side**2 - 1), range(8), enumerate(compass)):
        row, column = cell // side + down, cell % side + across
        off_wind = abs((heading - wind + 4) % 8 - 4)
        if off_wind < 4 and 0 <= row < side and 0 <= column < side:
            time = (1 + off_wind) * math.hypot(down, across)
            for veer, chance in (-1, 0.3), (0, 0.4), (1, 0.3):
                rows.append((8 * cell + wind, heading, 8 * (row * side + column) + (wind + veer) % 8, chance, -time))
    return cvarlp.from_outcomes(rows, discount=1, start=3)


def trial(patients=24):
    """A two-armed bandit with uniform priors, which counts cures.

    The state is the cures and failures of one treatment and then of the other, numbered as they are first met.
    """
    number, rows = {(0, 0, 0, 0): 0}, []
    for treated in range(patients):
        for record in [record for record in number if sum(record) == treated]:
            a, b, c, d = record
            first, second = (a + 1) / (a + b + 2), (c + 1) / (c + d + 2)
            for arm, after, chance, cured in (
                (0, (a + 1, b, c, d), first, 1),
                (0, (a, b + 1, c, d), 1 - first, 0),
                (1, (a, b, c + 1, d), second, 1),
                (1, (a, b, c, d + 1), 1 - second, 0),
            ):
                rows.append((number[record], arm, number.setdefault(after, len(number)), chance, cured))
    return cvarlp.from_outcomes(rows, discount=1, start=0)


def forest(ages=100, discount=0.98):
    """Trees that are left another year (0), in which they may burn, or felled and replanted (1)."""
    rows = []
    for age in range(ages):
        rows += [(age, 0, min(age + 1, ages - 1), 0.985, -1.5), (age, 0, 0, 0.015, -25)]
        rows.append((age, 1, 0, 1, 900 * (1 - math.exp(-0.035 * age)) ** 3 - 40))
    return cvarlp.from_outcomes(rows, discount=discount, start=0)


MODELS = {
    make.__name__: make
    for make in (
        battery, reservoir, seats, pricing, bus, plant, perishable, transplant, option,
        execution, fishery, household, admission, dividends, sailing, trial, forest, gambler,
    )
}  # fmt: skip
