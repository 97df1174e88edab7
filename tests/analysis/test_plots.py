import io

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
