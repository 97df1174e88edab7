"""Slippery gridworlds from text maps."""

from cvarlp.model._mdp import MDP, build_mdp
from cvarlp.model._table import check_size
from cvarlp.readers._outcomes import collect
from cvarlp.support import _arguments
from cvarlp.support._errors import ModelError

CRATER_MAP = ".....\n.....\n..C..\nS...G"
MOVES = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


def crater(*, discount: float = 0.9, horizon: int | None = None) -> MDP:
    """The paper's crater walk, on our own map, `CRATER_MAP`.

    Parameters
    ----------
    discount : float
        In [0, 1]: what a reward one step later is worth.
    horizon : int or None
        The number of decisions, if that is limited.

    Examples
    --------
    >>> import cvarlp
    >>> cvarlp.gallery.crater()
    <MDP: 20 states, 4 actions, 292 outcomes, rewards, discount=0.9>
    """
    return gridworld(CRATER_MAP, discount=discount, horizon=horizon)


def gridworld(
    text: str,
    *,
    discount: float = 0.9,
    horizon: int | None = None,
    slip: float = 0.25,
    step_reward: float = -1.0,
    crater_reward: float = -10.0,
) -> MDP:
    """Build a gridworld from a map.

    The state in a cell is ``row * width + column``, from 0 at the top left. The actions are "up",
    "right", "down" and "left". A move into a wall or off the map stays put.

    Parameters
    ----------
    text : str
        Lines of equal length, made of ``.`` (floor), ``C`` (crater), ``#`` (wall), ``G`` (goal, terminal)
        and ``S`` (start; several are equally likely).
    discount : float
        In [0, 1]: what a reward one step later is worth.
    horizon : int or None
        The number of decisions, if that is limited.
    slip : float
        The chance of another direction: 4/9 of it to each side, 1/9 backwards.
    step_reward, crater_reward : float
        Paid for a move made from a floor cell, or from a crater.
    """
    lines = parse_map(text)
    slip = _arguments.number("slip", slip, 0, 1)
    width = len(lines[0])
    check_size(16 * width * len(lines))
    cells = {(i, j): mark for i, line in enumerate(lines) for j, mark in enumerate(line) if mark != "#"}
    starts = [i * width + j for (i, j), mark in cells.items() if mark == "S"]
    if not starts:
        raise ModelError("the map has no start cell S")
    chances = 1 - slip, 4 * slip / 9, slip / 9, 4 * slip / 9
    steps, rows = list(MOVES.values()), []
    for (i, j), mark in cells.items():
        if mark == "G":
            continue
        reward = crater_reward if mark == "C" else step_reward
        for heading, action in enumerate(MOVES):
            for turn, chance in enumerate(chances):
                down, right = steps[(heading + turn) % 4]
                row, column = (i + down, j + right) if (i + down, j + right) in cells else (i, j)
                rows.append((i * width + j, action, row * width + column, chance, reward))
    outcomes = collect(rows, None, [i * width + j for i, j in cells])
    return build_mdp(outcomes, discount, dict.fromkeys(starts, 1 / len(starts)), "reward", horizon)


def parse_map(text: str) -> list[str]:
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"a map is lines of text, not {_arguments.show(text)}")
    lines = [line.strip() for line in text.strip().splitlines()]
    for number, line in enumerate(lines, 1):
        if len(line) != len(lines[0]):
            raise ModelError(f"map line {number} has {len(line)} cells, but line 1 has {len(lines[0])}")
        if unknown := set(line) - set(".C#GS"):
            raise ModelError(f"map line {number}: {min(unknown)!r} is none of the cells . C # G S")
    return lines
