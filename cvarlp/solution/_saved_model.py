"""A model as arrays, and back. `docs/formats.md` describes each array."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvarlp.model._counts import checked_prior, estimated
from cvarlp.model._labels import from_json
from cvarlp.model._mdp import MDP, BuiltStart, as_function, build_mdp, ends_of, model_of, places_of, rows_of, with_rows
from cvarlp.model._quantities import quantity_names
from cvarlp.model._rows import EVERY_STEP, Rows, checked_titles
from cvarlp.solution._archive import Archive, Packed
from cvarlp.support._arguments import number
from cvarlp.support._types import Label

_COLUMNS = ("state", "action", "successor", "probability", "reward")
_LISTED = "listed_"  # Before the names of the outcomes that were counted. Their `probability` is their count.


def pack_model(mdp: MDP) -> Packed:
    rows, (goals, paid) = rows_of(mdp), ends_of(mdp)
    header = {name: getattr(mdp, name) for name in ("actions", "discount", "sense", "horizon")}
    header["states"] = rows.states
    arrays = _pack_rows(rows, "")
    arrays["start"] = np.bincount(places_of(mdp)[1], model_of(mdp).start, len(mdp.states))[: len(rows.states)]
    arrays["goal"] = np.empty(0, np.int64) if goals is None else goals
    arrays["terminal_value"] = np.empty(0) if paid is None else paid
    if mdp.by_step or mdp.quantities:
        header["quantities"] = mdp.quantities
    if titles := rows.titles.given():
        header["titles"] = titles
    if rows.counts is not None:
        header["prior"] = rows.counts.prior
        arrays |= _pack_rows(replace(rows.counts.listed, probability=rows.counts.times), _LISTED)
    return header, arrays


def _pack_rows(rows: Rows, prefix: str) -> dict[str, Any]:
    arrays: dict[str, Any] = {name: getattr(rows, name) for name in _COLUMNS}
    if rows.step is not None or rows.quantities:
        arrays["amounts"] = np.reshape(list(rows.quantities.values()), (len(rows.quantities), len(rows.state)))
    if rows.step is not None:
        arrays["outcome_step"] = rows.step
    return {prefix + name: array for name, array in arrays.items()}


def unpack_model(archive: Archive) -> MDP:
    header = archive.header
    states, actions = (tuple(map(from_json, header[name])) for name in ("states", "actions"))
    if len(set(states)) < len(states) or len(set(actions)) < len(actions):
        raise ValueError("a label is repeated")
    rows = replace(_unpack_rows(archive, "", states, actions), titles=checked_titles(header.get("titles", {})))
    start = BuiltStart(zip(states, archive.array("start", float, len(states)).tolist(), strict=True))
    if f"{_LISTED}state" in archive.arrays:
        listed = _unpack_rows(archive, _LISTED, states, actions)
        rows = replace(
            rows, counts=estimated(listed, listed.probability, checked_prior(header["prior"]), merge=False).counts
        )
    goal = [states[s] for s in archive.indices("goal", None, 0, len(states))] or None
    paid = archive.array("terminal_value", float, len(states) if archive.arrays["terminal_value"].size else 0)
    values = dict(zip(states, paid.tolist(), strict=False))
    discount = number("the discount", header["discount"])
    mdp = build_mdp(rows, discount, start, header["sense"], header["horizon"], (), goal, as_function(values))
    if rows.counts is not None and not _alike(rows_of(mdp), rows_of(with_rows(mdp, rows.counts.listed))):
        raise ValueError("its counts do not give its outcomes")
    return mdp


def _unpack_rows(archive: Archive, prefix: str, states: tuple[Label, ...], actions: tuple[Label, ...]) -> Rows:
    count, limits = len(archive.arrays[f"{prefix}state"]), (len(states), len(actions), len(states))
    indices = [archive.indices(prefix + name, count, 0, limit) for name, limit in zip(_COLUMNS, limits, strict=False)]
    numbers = [archive.array(prefix + name, float, count) for name in _COLUMNS[3:]]
    rows = Rows(states, actions, indices[0], indices[1], indices[2], numbers[0], numbers[1])
    if (names := quantity_names(archive.header.get("quantities"))) or f"{prefix}amounts" in archive.arrays:
        amounts = archive.array(f"{prefix}amounts", float, len(names), count)
        rows = replace(rows, quantities=dict(zip(names, amounts, strict=True)))
    if (key := f"{prefix}outcome_step") in archive.arrays:
        rows = replace(rows, step=archive.indices(key, count, EVERY_STEP, count))
        if archive.header["horizon"] is None or (archive.arrays[key] == EVERY_STEP).all():
            raise ValueError("it has steps that its model does not need")
    return rows


def _alike(first: Rows, second: Rows) -> bool:
    same = all(
        np.array_equal(getattr(first, name), getattr(second, name)) for name in (*_COLUMNS[:3], "reward", "step")
    )
    return same and np.allclose(first.probability, second.probability, 1e-9, 0)
