"""The verb `from_json`."""

import json
from typing import Any

import numpy as np

from jaxq.dimensioning.design import Check, Design, Extrapolation
from jaxq.dimensioning.frontier import Frontier
from jaxq.display import RESULT_VERSION
from jaxq.errors import InputError
from jaxq.estimation.simulate import Simulation
from jaxq.fitting.results import BackTest, Fit, Interval
from jaxq.model import Cause, Estimate, Mode, Reading, Superposition, Trace, measures, pools
from jaxq.model.quantities import Origin
from jaxq.scenario.building import DISTRIBUTIONS, QUEUES, TRAFFIC
from jaxq.sensitivities.api import Sensitivity
from jaxq.units import Dimension

# Saved results have these names in them. Nothing else is ever built from a file.
_RESULTS = Estimate, Simulation, Design, Frontier, Sensitivity, Fit, Reading
_PARTS = Mode, Cause, Check, Extrapolation, Interval, BackTest, Superposition, Trace, pools.Wait, pools.Response
_MEASURES = measures.Loss, measures.LossRate, measures.Full, measures.Tail, measures.Delay
_TYPES: dict[str, Any] = {
    kind.__name__: kind for kind in (*_RESULTS, *_PARTS, *_MEASURES, *(QUEUES | TRAFFIC | DISTRIBUTIONS).values())
}


def from_json(text: str | bytes) -> Any:
    """The result whose `to_json` gave this text. A fit comes back without its data, so it cannot be plotted.

    Args:
        text: That of an `Estimate`, `Simulation`, `Design`, `Frontier`, `Sensitivity` or `Fit`.

    Returns:
        The result.

    Raises:
        InputError: If the text is not such a result, or is from a later release.

    Example:
        >>> import jaxq as jq
        >>> found = jq.exact(jq.FluidQueue(jq.Brownian(), capacity=1), jq.Tail(5))
        >>> jq.from_json(found.to_json()) == found
        True
    """
    try:
        document = json.loads(text)
        if (version := document.pop("version")) != RESULT_VERSION:
            raise InputError(
                "version", f"{version!r} is not {RESULT_VERSION}, the one that this jaxq reads", "Upgrade jaxq"
            )
        return _decoded(document)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        cause = f"it is not a result of jaxq ({type(error).__name__}: {str(error)[:100]})"
        raise InputError("text", cause, "Give the text that to_json returned") from None


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(_decoded, value)) if isinstance(value, list) else value
    if (name := value["type"]) == "dict":
        return {key: _decoded(own) for key, own in value["items"].items()}
    if name in ("array", "float"):
        return np.array(_decoded(value["values"])) if name == "array" else float(value["text"])
    fields = {key: _decoded(own) for key, own in value.items() if key != "type"}
    given = {key: own for key, own in fields.items() if key[0] != "_" and (name, key) != ("Mode", "description")}
    built = _TYPES[name](**given)
    if "_units" in fields:
        built._keep(Origin(Dimension[fields["_units"]], name=fields["_name"]))
    elif "_titles" in fields:
        vars(built).update(
            _titles=fields["_titles"], _levels=fields["_levels"], _dimension=Dimension[fields["_dimension"]]
        )
    elif name == "Mode":
        vars(built)["description"] = fields["description"]
    return built
