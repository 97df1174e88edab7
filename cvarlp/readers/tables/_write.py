"""Models to tables that `read` gives back whole."""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import IO, Any

import numpy as np

from cvarlp.model._mdp import MDP, counts_of, labelled, model_of, rows_of, titles_of
from cvarlp.readers.tables._settings import FORMATS, quantity_title
from cvarlp.support._arguments import printable
from cvarlp.support._csv import cell, write_rows
from cvarlp.support._errors import ModelError
from cvarlp.support._files import check_writable, replacing
from cvarlp.support._types import File, Label


def write(mdp: MDP, path: File) -> None:
    """Write a model, with all its settings, so that `read` returns an equal one.

    Parameters
    ----------
    mdp : MDP
        The model.
    path : file name
        It ends in ``.csv``, ``.tsv`` or ``.json``, then ``.gz`` or ``.xz`` to compress.
    """
    model_of(mdp)  # Refuses what is not a model.
    check_writable(path)
    kind = re.search(r"\.(csv|tsv|json)(\.gz|\.xz)?$", os.fspath(path).lower())
    if kind is None:
        raise ModelError(f"cannot write {printable(path)}: end it in .csv, .tsv or .json, then .gz or .xz if wanted")
    further = *map(quantity_title, mdp.quantities), *["step"] * mdp.by_step
    counts, titles = counts_of(mdp), titles_of(mdp).given()
    header = "state", "action", "next_state", "count" if counts else "probability", mdp.sense, *further
    stated, goal, values = rows_of(mdp), mdp.goal or (), list(mdp.terminal_value.items())
    settings = {
        "format": FORMATS[3 if counts or titles else 2 if further else bool(goal or values)],
        "discount": mdp.discount,
    }
    settings |= {"horizon": mdp.horizon} if mdp.horizon else {}
    settings |= {"prior": counts.prior} if counts and counts.prior is not None else {}
    outcomes = labelled(replace(counts.listed, probability=counts.times) if counts else stated)
    terminal = [mdp.states[s] for s in np.flatnonzero(np.bincount(stated.state, minlength=len(stated.states)) == 0)]
    with replacing(path, kind[2]) as stream:
        if kind[1] == "json":
            ends = {"goal": goal, "terminal_value": values} if goal or values else {}
            settings |= {"start": list(mdp.start.items()), "terminal": terminal} | ends
            _write_json(stream, outcomes, header, settings | ({"title": titles} if titles else {}))
            return
        cells: dict[Label, str] = {label: cell(label) for label in mdp.states}
        actions = {label: cell(label) for label in mdp.actions}
        rows = chain(
            ((f"# {name}", value) for name, value in settings.items()),
            (("# start", cells[state], chance) for state, chance in mdp.start.items()),
            (("# terminal", cells[state]) for state in terminal),
            (("# goal", cells[state]) for state in goal),
            (("# terminal_value", cells[state], value) for state, value in values),
            (("# title", role, cell(title)) for role, title in titles.items()),
            [header],
            ((cells[s], actions[a], cells[successor], *numbers) for s, a, successor, *numbers in outcomes),
        )
        write_rows(stream, rows, "," if kind[1] == "csv" else "\t")


def _write_json(
    stream: IO[bytes], outcomes: Iterable[Any], header: tuple[str, ...], settings: dict[str, object]
) -> None:
    stream.write(json.dumps(settings)[:-1].encode() + b', "outcomes": [')
    for count, outcome in enumerate(outcomes):
        stream.write((b",\n" if count else b"\n") + json.dumps(dict(zip(header, outcome, strict=True))).encode())
    stream.write(b"\n]}\n")
