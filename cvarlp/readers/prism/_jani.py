"""JANI: what a model declares, read from its JSON. Its transient global variables are the labels and the rewards."""

import json
from functools import partial
from typing import Any

import numpy as np

from cvarlp.readers.prism._contents import Contents, is_chain
from cvarlp.readers.prism._dialect import jani_for_storm
from cvarlp.readers.prism._explicit import INITIAL, Variables
from cvarlp.readers.prism._storm import Program, StormInput
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError


def read_jani(name: str, text: str) -> StormInput:
    try:
        model = json.loads(text)
        chain = is_chain(name, model["type"])
        transient = {v["name"]: v for v in model.get("variables", []) if v.get("transient")}
        labels = [label for label, variable in transient.items() if _kind(variable) == "bool"]
        rewards = {title: variable for title, variable in transient.items() if _kind(variable) in ("int", "real")}
        faults = {title: _fault(model, variable) for title, variable in rewards.items()} or _other_rewards(model)
        constants = {c["name"]: _kind(c) for c in model.get("constants", []) if "value" not in c}
        if not set(constants.values()) <= {"bool", "int", "real"}:
            raise ModelError(f"{name} leaves a constant undefined that is neither a number nor a flag")
        edited = model | {
            "type": "mdp",
            "properties": [],
            "automata": [_keeping_variables(model, a) for a in model["automata"]],
        }
        edited = jani_for_storm(edited)
        staying = edited | {"automata": list(map(_with_self_loops, edited["automata"]))}
        by_state = {a["ref"] for a in _in_locations(model)}
        arrange = partial(_arranged, *_declared(model))
    except ModelError:
        raise
    except json.JSONDecodeError as error:
        raise ModelError(
            f"{name}, line {error.lineno}, column {error.colno}: damaged or cut-off JSON: {error.msg}"
        ) from None
    except KeyError as error:
        raise ModelError(f"{name} is not a JANI model: an entry {show(error.args[0])} is missing") from None
    except (ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise ModelError(f"{name} is not a JANI model: {printable(error)[:200]}") from None

    def for_storm(structure: str | None) -> Program:
        if structure is not None and faults[structure]:
            raise ModelError(f"{name}: the reward {show(structure)} {faults[structure]}")
        return Program(json.dumps(edited), structure or "", json.dumps(staying) if structure in by_state else None)

    return StormInput(
        Contents(name, (INITIAL, "deadlock", *labels), tuple(faults), constants), "jani", chain, for_storm, arrange
    )


def _kind(declaration: Any) -> str:
    kind = declaration["type"]
    return str(kind if isinstance(kind, str) else kind["base"] if kind["kind"] == "bounded" else kind["kind"])


def _keeping_variables(model: Any, automaton: Any) -> Any:
    """The automaton with one more edge, which assigns every variable and is never taken.

    Storm drops a variable that no edge assigns, and a goal would then see it as 0.
    """
    variables = [*model.get("variables", []), *automaton.get("variables", [])]
    names = [v["name"] for v in variables if not v.get("transient") and _kind(v) in ("bool", "int")]
    here = automaton["locations"][0]["name"]
    destination = {"location": here, "assignments": [{"ref": name, "value": name} for name in names]}
    edge = {"location": here, "guard": {"exp": False}, "destinations": [destination]}
    return automaton | {"edges": [*automaton["edges"], edge]}


def _with_self_loops(automaton: Any) -> Any:
    """The automaton with one more edge at each location, which stays put."""
    edges = [{"location": at["name"], "destinations": [{"location": at["name"]}]} for at in automaton["locations"]]
    return automaton | {"edges": [*automaton["edges"], *edges]}


def _in_locations(model: Any) -> list[Any]:
    """The values that locations give to transient variables."""
    locations = [at for automaton in model["automata"] for at in automaton["locations"]]
    return [value for at in locations for value in at.get("transient-values", [])]


def _fault(model: Any, variable: Any) -> str | None:
    """Why Storm would not give this reward as the model states it."""
    if variable.get("initial-value") != 0:
        return "does not have the initial value 0, so Storm would pay that value several times a step"
    edges = [(automaton, i, edge) for automaton in model["automata"] for i, edge in enumerate(automaton["edges"])]
    counted = {kind for query in _queries(model) if query["exp"] == variable["name"] for kind in query["accumulate"]}
    places = {
        "exit": _in_locations(model),
        "steps": [a for _, _, e in edges for part in [e, *e["destinations"]] for a in part.get("assignments", [])],
    }
    for kind, assignments in places.items():
        if counted and kind not in counted and any(a["ref"] == variable["name"] for a in assignments):
            return (
                f"has values that its properties leave out, as they do not accumulate {kind!r}; Storm would count them"
            )
    ordered = any(a.get("index") for _, _, e in edges for d in e["destinations"] for a in d.get("assignments", []))
    for automaton, i, edge in edges:
        paid = [
            [a["value"] for a in destination.get("assignments", []) if a["ref"] == variable["name"]] or [0]
            for destination in edge["destinations"]
        ]
        # Where assignments are ordered, a formula may see what chance has done in the same step.
        if any(values != paid[0] or (ordered and not isinstance(values[-1], int | float)) for values in paid):
            return (
                f"depends on the destination, at edge {i} of automaton {show(automaton['name'])}. Storm would average "
                "it, which changes the CVaR; pay it in a state of its own, or give it by branch in a UMB or .trew file"
            )
    return None


def _queries(model: Any) -> list[Any]:
    """The expected rewards that the properties ask for."""
    found, pending = [], [model.get("properties", [])]
    while pending:
        node = pending.pop()
        if isinstance(node, dict) and node.get("op") in ("Emin", "Emax") and node.get("accumulate"):
            found.append(node)
        pending += node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
    return found


def _other_rewards(model: Any) -> dict[str, str | None]:
    """Rewards that cannot be read. Without them the model would seem to have none, and so to cost 1 a step."""
    titles = [json.dumps(query["exp"], ensure_ascii=False).strip('"') for query in _queries(model) if query["exp"] != 1]
    for automaton in model["automata"]:
        local = [v for v in automaton.get("variables", []) if v.get("transient") and _kind(v) in ("int", "real")]
        titles += [variable["name"] for variable in local]
    return dict.fromkeys(titles, "is not a global transient variable; make it one, or give rewards=1 for 1 a step")


def _declared(model: Any) -> tuple[list[str], set[str], dict[str, list[str]]]:
    """The variables in order, the transient ones, and the names of each automaton's locations."""
    order, transient, locations = [], set(), {}
    for scope in [model, *model["automata"]]:
        if scope is not model:
            order.append(f"_loc_{scope['name']}")
            locations[order[-1]] = [str(location["name"]) for location in scope["locations"]]
        for variable in scope.get("variables", []):
            order.append(variable["name"] if scope is model else f"{scope['name']}_{variable['name']}")
            transient |= {order[-1]} if variable.get("transient") else set()
    return order, transient, locations


def _arranged(
    order: list[str], transient: set[str], locations: dict[str, list[str]], variables: Variables
) -> Variables:
    """Storm's variables in their declared order, with locations by name and without the transient ones."""
    place, arranged = {name: i for i, name in enumerate(order)}, []
    for name, values in sorted(variables, key=lambda variable: place.get(variable[0].split("_at_")[0], len(place))):
        if name in locations:
            if len(locations[name]) > 1:
                arranged.append((name.removeprefix("_loc_"), np.array(locations[name], object)[values.astype(int)]))
        elif name not in transient:
            arranged.append((name, values))
    return arranged
