"""Models and elasticities in plain words."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxq.model import Estimate, Model, Queue
from jaxq.model.quantities import dimension_of
from jaxq.sensitivities.api import is_measured
from jaxq.units import Dimension, shown

# How a kind begins, with the fields that this takes care of. Any other goes by its name and its fields.
_LEADS = {
    "OnOff": "{count} source{s} at {rate}",
    "Flows": "flows at {rate}, of which {arrival_rate} begin",
    "CompoundPoisson": "Poisson arrivals, {arrival_rate}",
    "Constant": "a steady {rate}",
    "MarkovFluid": "a Markov source with the rates {rates}",
    "DBMAP": "cells from a Markov chain",
    "Brownian": "Brownian input",
    "Deterministic": "always {value}",
    "Empirical": "measured values",
    "Tabulated": "a table",
    "LogNormal": "log-normal",
    "GeneralizedPareto": "generalised Pareto",
    "DiscretePareto": "discrete Pareto",
    **{name: name.lower() for name in ("Exponential", "Gamma", "Geometric", "Mixture", "Capped", "Scaled", "Stable")},
}
_LABELS = {"on": "bursts", "off": "pauses", "duration": "lengths", "size": "sizes", "alpha": "exponent", "base": "law"}
_LABELS |= {"components": "parts", "drain": "drain in a step", "arrivals": "arrivals"}
_MOST_LISTED = 8


def input_rows(queue: Queue, names: list[str]) -> list[tuple[str, str]]:
    """Class by class, or for a queue of jobs, law by law."""
    if parts := queue._traffic.parts:
        return [(class_title(place, names), described(part)) for place, part in enumerate(parts)]
    fields = [(name, rule) for name, rule in queue._rules().items() if name not in queue._sizes]
    texts = ((name, _value(getattr(queue, name), dimension_of(rule, getattr(queue, name)))) for name, rule in fields)
    return [(_label(name).capitalize(), text) for name, text in texts if text]


def class_title(place: int, names: list[str]) -> str:
    return f"Class {place + 1}" + f", {names[place]}" * bool(names[place])


def described(model: Any, inherited: Dimension = Dimension.NONE) -> str:
    """Such as "12 sources at 1 Gbit/s; bursts: Pareto, exponent 1.44, from 2 ms"."""
    lead, texts, own_rules = _LEADS.get(type(model).__name__, type(model).__name__), {}, model._rules()
    for field in dataclasses.fields(model):
        dimension = dimension_of(own_rules.get(field.name), value := getattr(model, field.name))
        if f"{{{field.name}}}" in lead or not (np.isscalar(value) and value == field.default):
            texts[field.name] = _value(value, inherited if dimension == Dimension.INHERITED else dimension)
    words = lead.format(**texts, s="s" * (texts.get("count") != "1"))
    for name, text in ((name, text) for name, text in texts.items() if text and f"{{{name}}}" not in lead):
        if not isinstance(getattr(model, name), Model):
            words += f", from {text}" if name == "minimum" else f", {_label(name)} {text}"
        else:
            words += f", of ({text})" if model._is_law else f"; {_label(name)}: {text}"
    return words


def sentence(name: str, elasticity: Estimate | None, by_formula: float | None, what: str, names: list[str]) -> str:
    """`what` is the measure's name."""
    subject = f"If {parameter_words(name, names)} grows by 1%"
    if elasticity is not None and is_measured(elasticity):
        if elasticity.low <= 0 <= elasticity.high:
            return f"{subject}, {what} changes by under {max(-elasticity.low, elasticity.high, 0.01):.2g}%."
        value, ends = elasticity.value, sorted(map(abs, (elasticity.low, elasticity.high)))
        least, most = (_percent(own, value) for own in ends)
        how = f" ({least} to {most})" * (least != most)
    elif by_formula:
        value, how = by_formula, ", by the formula alone"
    else:
        return f"The effect of {parameter_words(name, names)} was not measured."
    return f"{subject}, {what} {'grows' if value > 0 else 'falls'} by {_percent(abs(value), value)}{how}."


def parameter_words(name: str, names: list[str]) -> str:
    """From "traffic[0].on.alpha" to "the exponent of the bursts of class 1"."""
    words = []
    for key, numbers in re.findall(r"(\w+)((?:\[\d+\])*)", name)[::-1]:
        places = [int(own) for own in re.findall(r"\d+", numbers)]
        if key == "traffic":
            words.append(names[place := places[0] if places else 0] or f"class {place + 1}" if names else "the traffic")
        else:
            words.append(f"the {_label(key)}" + f" (number {', '.join(str(own + 1) for own in places)})" * bool(places))
    return " of ".join(words)


def short_words(name: str, names: list[str]) -> str:
    """For an axis: "class 1: bursts: exponent"."""
    return ": ".join(own.removeprefix("the ")[:30] for own in parameter_words(name, names).split(" of ")[::-1])


def _percent(size: float, sign: float) -> str:
    """An elasticity is a slope in logs, so a large one is not its own percentage."""
    change = abs(100 * (1.01 ** min(np.sign(sign) * size, 2000.0) - 1))
    return f"{change:,.0f}%" if change >= 10 else f"{change:.2g}%"


def _label(name: str) -> str:
    return _LABELS.get(name, name.replace("_", " "))


def _value(value: Any, dimension: Dimension) -> str:
    """Empty for what is missing, endless or too long to list."""
    if isinstance(value, Model):
        return described(value, dimension)
    if isinstance(value, tuple | np.ndarray):
        is_short = np.ndim(value) == 1 and len(value) <= _MOST_LISTED if isinstance(value, np.ndarray) else True
        texts = [
            f"({own})" if isinstance(item, Model) else own
            for item in (value if is_short else ())
            if (own := _value(item, dimension))
        ]
        return ", ".join(texts)
    return shown(value, dimension, 4) if isinstance(value, int | float) and value < np.inf else ""
