"""A JSON Schema of scenario files, made from the rules of the models' fields."""

import dataclasses
import inspect
import math
import re
from typing import Any

from jaxq.model import Choice, Law, Maybe, Model, Number, NumberOr, Numbers, OneOrMore, Several, rules
from jaxq.scenario.building import DISTRIBUTIONS, QUEUES, TRAFFIC
from jaxq.scenario.files import FORMAT_VERSION
from jaxq.units import Dimension

Schema = dict[str, Any]
_QUANTITY = {"type": "string", "pattern": r"^\s*([-+]?[.,]?\d|inf)"}
# A design may leave out what it varies.
_MAY_VARY = ("capacity", "servers")


def schema() -> Schema:
    traffic = {"$ref": "#/$defs/traffic"}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A jaxq scenario",
        "type": "object",
        "properties": {
            "$schema": {"type": "string"},
            "version": {"const": FORMAT_VERSION},
            "queue": _one_of(QUEUES),
            "traffic": {"anyOf": [traffic, {"type": "array", "items": traffic, "minItems": 1}]},
        },
        "required": ["queue"],
        "additionalProperties": False,
        "$defs": {"traffic": _one_of(TRAFFIC, name={"type": "string"}), "law": _one_of(DISTRIBUTIONS)},
    }


def _one_of(kinds: dict[str, type[Model]], **more: Schema) -> Schema:
    return {"oneOf": [_table(name, kind, more) for name, kind in kinds.items()]}


def _table(name: str, kind: type[Model], more: dict[str, Schema]) -> Schema:
    text, fields = inspect.getdoc(kind) or "", [own for own in dataclasses.fields(kind) if own.name != "traffic"]
    properties = {"kind": {"enum": sorted({name, name.replace("_", "")})}} | more
    for field in fields:
        told = re.search(rf"(?m)^    {field.name}: (.*(?:\n        .*)*)", text)
        properties[field.name] = _value(rules(kind)[field.name]) | (
            {"description": " ".join(told[1].split())} if told else {}
        )
    needed = [own.name for own in fields if own.default is dataclasses.MISSING and own.name not in _MAY_VARY]
    table = {"description": text.partition("\n")[0], "type": "object", "properties": properties}
    return table | {"required": ["kind", *needed], "additionalProperties": False}


def _value(rule: Any) -> Schema:
    if isinstance(rule, Maybe):
        return _value(rule.item)
    if isinstance(rule, Law):
        return {"$ref": "#/$defs/law"}
    if isinstance(rule, Choice):
        return {"enum": list(rule.words)}
    if isinstance(rule, Numbers):
        item = dataclasses.replace(rule, rank=rule.rank - 1) if rule.rank > 1 else Number(rule.dimension)
        return _value(Several(item))
    if isinstance(rule, Several):
        return {"type": "array", "items": _value(rule.item), "minItems": 1}
    if isinstance(rule, OneOrMore):
        return {"anyOf": [_value(rule.item), _value(Several(rule.item))]}
    if isinstance(rule, NumberOr):
        is_law = any(issubclass(own, rule.kinds) for own in DISTRIBUTIONS.values())
        return {"anyOf": [_value(rule.item), {"$ref": f"#/$defs/{'law' if is_law else 'traffic'}"}]}
    keys = {"above": "exclusiveMinimum", "at_least": "minimum", "below": "exclusiveMaximum", "at_most": "maximum"}
    ends = {key: end for name, key in keys.items() if math.isfinite(end := getattr(rule, name, math.inf))}
    number = {"type": "number" if isinstance(rule, Number) else "integer"} | ends
    has_unit = getattr(rule, "dimension", Dimension.NONE) != Dimension.NONE
    return {"anyOf": [number, _QUANTITY]} if has_unit else number
