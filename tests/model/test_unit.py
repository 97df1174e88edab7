import math
from fractions import Fraction

import pytest

import cvarlp
from cvarlp.model._mdp import model_of


def paying(rewards, **settings):
    rows = [("s", action, "s", 1, reward) for action, reward in enumerate(rewards)]
    return model_of(cvarlp.from_outcomes(rows, start="s", horizon=3, **settings))


@pytest.mark.parametrize(
    ("rewards", "typed", "binary"),
    [
        ([4, -6, 0], "2", 1),
        ([0.75, 2], "1/4", 0.25),
        ([0.1, 0.25], "0.05", 0),
        ([19.99, -0.07], "0.01", 0),
        ([0.3, 0.1 + 0.2, 0.5], "0.1", 0),
        ([1, math.pi], None, 0),
        ([1_000_003, 2_000_003], None, 1),
        ([0], None, 1),
    ],
)
def test_units(rewards, typed, binary):
    model = paying(rewards)
    assert (model.reward_unit and model.reward_unit.as_typed) == (typed and Fraction(typed))
    assert model.return_unit == binary
    assert model.has_whole_returns == (binary == 1)


def test_terminal_values_count():
    model = paying([1, 2], terminal_value={"s": 0.5})
    assert model.reward_unit.size == model.return_unit == 0.5


def test_discounted_or_huge_returns_are_not_whole():
    assert paying([1, 2], discount=0.5).return_unit == 0
    assert not paying([1, 2**40]).has_whole_returns
