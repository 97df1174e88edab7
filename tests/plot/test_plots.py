import io
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import cvarlp
from cvarlp import plot


def test_cvar_by_alpha_draws_the_bound_and_the_baseline(crater):
    solution, given = cvarlp.solve(crater, 0.05), Figure().subplots()
    assert plot.cvar_by_alpha(solution, [0.05, 1], ax=given) is given
    optimum, neutral = (line.get_ydata() for line in given.lines)
    assert [*optimum, *neutral] == pytest.approx([-9.921, -5.599, -13.518, -5.599], abs=2e-3)


def test_the_route_goes_round_the_crater_only_when_cautious(crater):
    for alpha, top_row in (0.05, 0), (1, 3):
        policy = cvarlp.solve(crater, alpha).policy
        columns, rows = plot.routes(crater, policy, cvarlp.simulate(crater, policy, 100, seed=0)).lines[0].get_data()
        assert (min(rows), rows[-1], columns[-1]) == (top_row, 3, 4)


def test_labels_stay_text(awkward):
    policy = cvarlp.solve(awkward, 0.2).policy
    played = cvarlp.simulate(awkward, policy, 500, seed=0)
    by_state, named = plot.actions(policy), plot.returns({"$\\frac$": played}, 0.2)
    for ax in by_state, named, plot.frontier(cvarlp.frontier(awkward, 0.2, [0, 1], bins=50)):
        ax.figure.savefig(io.BytesIO(), format="png")
    assert "_x" in [text.get_text() for text in by_state.get_legend().get_texts()]
    assert len(by_state.patches) == len(policy.table())
    assert named.lines[0].get_xdata()[0] == played.cvar(0.2).value


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def words(texts):
    return [text.get_text() for text in texts]


def one_step(values, **settings):
    mdp = cvarlp.from_outcomes(
        [(0, "go", 1, 1 / len(values), value) for value in values], discount=1, start=0, **settings
    )
    return mdp, cvarlp.simulate(mdp, {0: "go"}, 4000, seed=0)


@pytest.mark.parametrize("values", [[0.3, 0.1 + 0.2], [0.0], [-1e9, -1e9 - 1e-7], [1e-30, 1e-30 * (1 + 1e-15)]])
def test_numbers_that_differ_only_by_rounding(values):
    mdp, played = one_step(values)
    solution, room = cvarlp.solve(mdp, 0.1), 0.01 * abs(values[0]) or 1e-12
    histogram = drawn(plot.returns(played, 0.1))
    assert np.count_nonzero(histogram.patches[0].get_data().values) == 1
    points = drawn(plot.frontier(cvarlp.frontier(mdp, 0.1, [0, 1])))
    curve = drawn(plot.cvar_by_alpha(solution, [0.1, 1]))
    for low, high in histogram.get_xlim(), points.get_xlim(), points.get_ylim(), curve.get_ylim():
        assert low < values[0] - room and high > values[0] + room
    assert np.ptp(drawn(plot.actions(solution.policy)).get_xlim()) > room


@pytest.mark.parametrize("count", [3, 50, 130])
def test_heights_are_plain_shares_and_whole_numbers_make_no_comb(count):
    _, played = one_step([1e6 + 0.1 * k for k in range(count)], sense="cost")
    ax = drawn(plot.returns(played, confidence=0.9))
    whole, edges, _ = ax.patches[0].get_data()
    share = float(words(ax.get_yticklabels())[1].rstrip("%")) / 100 / ax.get_yticks()[1]
    assert share * whole == pytest.approx(np.histogram(played.returns, edges)[0] / 4000)
    tail = share * ax.patches[2].get_data().values
    assert tail.sum() == pytest.approx(0.1) and tail[0] == 0 < tail[-1]
    assert set(np.histogram(np.unique(played.returns), edges)[0]) - {0} == {1 + (count > 80)}
    assert ax.get_xlabel() == "total cost" and "worst 10%" in words(ax.get_legend().get_texts())
    ticks = words(ax.get_xticklabels())
    assert "1,000,000" in ticks and len(set(ticks)) == len(ticks) and not ax.xaxis.get_offset_text().get_text()


def test_episodes_that_were_cut_are_not_shown_as_complete(crater):
    policy = cvarlp.solve(crater, 1).policy
    named = {"_cut": cvarlp.simulate(crater, policy, 99, max_steps=3), "_whole": cvarlp.simulate(crater, policy, 99)}
    ax = plot.returns(named, 0.1)
    assert ["cut short" in note for note in words(ax.texts)] == [True, False]
    assert words(ax.get_yticklabels()) == list(named)


def test_confidence_stands_for_alpha(crater):
    solution, points = cvarlp.solve(crater, 0.05), cvarlp.frontier(crater, 0.2, [0, 1], bins=20)
    assert list(plot.cvar_by_alpha(solution, confidence=[0.5, 0.95], baseline=False).lines[0].get_xdata()) == [
        0.05,
        0.5,
    ]
    assert "reward in the worst 20%" in plot.frontier(points, confidence=0.8).get_xlabel()
    played = cvarlp.simulate(crater, solution.policy, 10, seed=0)
    for call, cause in (
        (lambda: plot.returns(played), "either alpha"),
        (lambda: plot.cvar_by_alpha(solution, [0.1], confidence=[0.9]), "either alpha"),
        (lambda: plot.returns({"a": played, "b": one_step([1], sense="cost")[1]}, 0.1), "some of costs"),
        (lambda: plot.actions(solution), "solution.policy"),
        (lambda: plot.actions(solution.policy, states=["moon"]), "unknown state 'moon'"),
        (lambda: plot.actions(solution.policy, budgets=(3, 3)), "budgets must be"),
        (lambda: plot.actions(solution.policy, states=[1], simulation=played), "either states"),
    ):
        with pytest.raises(cvarlp.ModelError, match=cause):
            call()


def test_bars_are_the_policys_own_choices(crater):
    mixed = cvarlp.maximize_mean(crater, 0.2, -10.5, 500).policy
    for policy, step in (mixed, 0), (cvarlp.solve(crater.replace(horizon=9), 0.1).policy, 2):
        ax = plot.actions(policy, step=step)
        states, names = list(map(int, words(ax.get_yticklabels()))), words(ax.get_legend().get_texts())
        for name, bars in zip(names[:-1], ax.containers, strict=True):
            for bar in bars:
                budget, row = bar.get_center()
                chance = policy.probabilities(states[round(row)], budget, step)[name]
                assert bar.get_height() == pytest.approx(0.9 * chance)
    assert not drawn(plot.actions(mixed, states=[19])).patches


@pytest.fixture(scope="module")
def gambles():
    """Each of 3,000 states has a safe action, a gamble or both, at stakes that follow no order."""
    rng, rows = np.random.default_rng(0), []
    for state, (stake, kind) in enumerate(zip(rng.uniform(1, 9, 3000), rng.integers(3, size=3000), strict=True)):
        rows += [(state, "_safe", "end", 1, -stake)] * int(kind != 1)
        rows += [(state, "bold", "end", 0.5, loss) for loss in (0, -1.5 * stake)] * int(kind != 0)
    chances = 0.999 ** np.arange(3000)
    mdp = cvarlp.from_outcomes(rows, discount=0.5, start=dict(enumerate(chances / chances.sum())))
    return mdp, cvarlp.solve(mdp, 0.2, bins=200).policy


def colours_are_right(ax, policy, state, line):
    legend, pixels = ax.get_legend(), ax.images[0].get_array()
    colour = {
        name: patch.get_facecolor()
        for name, patch in zip(words(legend.get_texts()), legend.get_patches(), strict=False)
    }
    budgets = np.linspace(*ax.get_xlim(), 2 * pixels.shape[1] + 1)[1::2]
    return np.allclose(pixels[line], [colour[policy.action(state, budget)] for budget in budgets])


def test_thousands_of_states_are_grouped_by_how_they_act(gambles):
    _, policy = gambles
    ax = drawn(plot.actions(policy))
    groups = [re.fullmatch(r"([\d,]+) states, such as (\d+)", name).groups() for name in words(ax.get_yticklabels())]
    assert sum(int(count.replace(",", "")) for count, _ in groups) == 3000 and len(groups) <= 4 and not ax.patches
    changing = {row.state for row in policy.table() if row.budget_from > -np.inf}
    assert f"3,000 states, of which {len(changing):,} change" in ax.get_title()
    lines = len(ax.images[0].get_array()) / (ax.get_ylim()[0] + 0.5)
    for (_, state), tick in zip(groups, ax.get_yticks(), strict=True):
        assert int(state) in changing or colours_are_right(ax, policy, int(state), int(tick * lines))


def test_states_that_are_asked_for_keep_their_order(gambles):
    mdp, policy = gambles
    ax = plot.actions(policy, states=range(199, -1, -1), budgets=(0, 15))
    assert all(colours_are_right(ax, policy, 199 - line, line) for line in range(0, 200, 7))
    played = cvarlp.simulate(mdp, policy, 20_000, seed=0)
    visits = [played.visits[int(name)] for name in words(plot.actions(policy, simulation=played).get_yticklabels())]
    assert visits == sorted(played.visits.values(), reverse=True)[:25]


def test_the_wrong_kind_of_argument_is_named(crater):
    upwards = dict.fromkeys(range(19), "up")
    played = cvarlp.simulate(crater, upwards, 10, seed=0)
    for draw, arguments in (
        (plot.cvar_by_alpha, [crater]),
        (plot.frontier, [[1]]),
        (plot.routes, [crater, upwards, played]),
    ):
        with pytest.raises(cvarlp.ModelError, match="expected"):
            draw(*arguments)
