"""How designs, frontiers, elasticities and fleets are printed."""

from pathlib import Path
from typing import Any

import jaxq
from jaxq.cli.output import Rows, columns, estimate_data, estimate_rows, figure_rows, finish, queue_rows
from jaxq.cli.question import Question
from jaxq.cli.wording import as_typed
from jaxq.units import Dimension, dimension_of_size


def show_design(question: Question, design: Any, as_json: bool, confidence: float) -> int:
    measures = [check.measure for check in design.checks]
    rows = [("Not reliable", as_typed(design.notes[0]))] if design.notes else []
    rows += queue_rows(question, design.queue)
    rows += [
        (name.replace("_", " ").capitalize(), question.show(value, dimension_of_size(name, measures)))
        for name, value in design.sizes.items()
        if not name.startswith(tuple(design.queue._sizes))
    ]
    rows += [("Cost", question.show(design.cost, Dimension.NONE))] if design.cost is not None else []
    if design.formula_sizes:
        sizes = [
            f"{name} " * (len(design.sizes) > 1) + question.show(value, dimension_of_size(name, measures))
            for name, value in design.formula_sizes.items()
        ]
        rows.append(("Formula alone", f"would have chosen {', '.join(sizes)}"))
    for check in design.checks:
        rows += [("", ""), ("Target", _standing(question, design, check))]
        rows += estimate_rows(question, check.measure, check.estimate, confidence)
    if design.extrapolation:
        rows += [
            ("", ""),
            *design.extrapolation._facts(lambda name, size: question.show(size, dimension_of_size(name, measures))),
        ]
        rows += design.extrapolation.fit._facts()[1:]
    return finish(as_json, _design_data(design), rows, design.notes)


def show_reading(data: Any, as_json: bool) -> int:
    reading = data.reading
    figures = {"rows": len(data), "mean": data.values.mean()} if isinstance(data, jaxq.Samples) else {}
    figures = figures or {"rows": len(data.times), "span": data.duration, "mean_rate": data.mean_rate}
    return finish(
        as_json,
        vars(reading) | figures | {"facts": dict(reading.facts), "skipped": dict(reading.skipped)},
        reading._rows(),
        (),
    )


def show_fit(found: Any, written: Path | None, as_json: bool) -> int:
    rows = found._facts() + [("Written to", str(written))] * bool(written)
    if found.backtest:
        rows += columns(*found._table())
    return finish(as_json, _fit_data(found), rows, found.notes)


def show_frontier(question: Question, curve: Any, as_json: bool) -> int:
    checks = curve.designs[0].checks
    measures = [check.measure for check in checks]
    is_level = "level" in (curve.vary[:5], curve.against[:5])
    labels = [type(own).__name__ if is_level else figure_rows(question, own, "{}", 0.0)[0][0] for own in measures]
    lines = [[curve.against.capitalize(), curve.vary.capitalize(), "Utilisation", *labels]]
    for at, size, design in zip(curve.at, curve.sizes, curve.designs, strict=True):
        sizes = [question.show(at, dimension_of_size(curve.against, measures))]
        sizes.append(question.show(size, dimension_of_size(curve.vary, measures)))
        found = [figure_rows(question, own.measure, "at most {}", own.estimate.high)[0][1] for own in design.checks]
        lines.append([*sizes, f"{float(design.queue.utilisation):.1%}", *found])
    rows: Rows = [
        ("Mean rate", question.show(curve.mean_rate, Dimension.RATE)),
        ("Peak rate", question.show(curve.peak_rate, Dimension.RATE)),
        *columns(*lines),
        *(("Left out", note) for note in curve.notes if curve.reliable),
    ]
    data = vars(curve) | {"designs": [_design_data(design) for design in curve.designs]}
    return finish(as_json, data, rows, () if curve.reliable else curve.notes)


def show_sensitivity(question: Question, measure: Any, found: Any, as_json: bool, confidence: float) -> int:
    from jaxq.sensitivities.api import is_measured

    rows, by_formula = queue_rows(question, question.queue), found.formula_elasticities or {}
    title = f"{found.formula or 'no'} formula".replace("_", "-").capitalize()
    if found.estimate is None:
        ranked = sorted(by_formula.items(), key=lambda pair: -abs(pair[1]))
        rows += columns(["Parameter", title], *([name, f"{value:+.3g}"] for name, value in ranked))
    else:
        rows += estimate_rows(question, measure, found.estimate, confidence)
        rows += columns(
            ["Parameter", "Elasticity", f"{100 * confidence:g}% interval", title],
            *(
                [
                    name,
                    f"{own.value:+.3g}" if is_measured(own) else "not measured",
                    f"±{own.high - own.value:.2g}" if is_measured(own) else "",
                    f"{by_formula[name]:+.3g}" if by_formula else "",
                ]
                for name, own in found.elasticities.items()
            ),
        )
    data = vars(found) | {"reliable": found.reliable, "notes": found.notes}
    data["estimate"] = found.estimate and estimate_data(found.estimate)
    data["elasticities"] = {name: estimate_data(own) for name, own in found.elasticities.items()}
    return finish(as_json, data, rows, found.notes)


def show_fleet(done: dict[str, Any], output: Path, as_json: bool) -> int:
    rows = [(name.capitalize(), f"{done[name]:,}") for name in ("designed", "resumed", "failed")]
    rows += [("Skipped", f"line {line}: a row of totals") for line in done["totals"]]
    return finish(as_json, done, [*rows, ("Written to", str(output))], [f"\n{note}" for note in done["notes"]])


def _standing(question: Question, design: Any, check: Any) -> str:
    ((label, most),) = figure_rows(question, check.measure, "at most {}", check.target)
    remarks = ["binds" if check.binds else "has room"] * (len(design.checks) > 1 or design.cost is not None)
    if check.tenfold_cost == float("inf"):
        remarks.append("a tenth of it cannot be met")
    elif check.tenfold_cost is not None:
        more = f" ({check.tenfold_cost / design.cost - 1:+.1%})" if design.cost else ""
        remarks.append(f"a tenth of it would cost {question.show(check.tenfold_cost, Dimension.NONE)}{more}")
    return f"{label} {most}" + f": {'; '.join(remarks)}" * bool(remarks)


def _fit_data(found: Any) -> dict[str, Any]:
    return {
        "description": found.description,
        "parameters": {name: own._asdict() for name, own in found.parameters.items()},
        "rivals": {
            name: {"log_likelihood": gain, "p_value": p_value} for name, (gain, p_value) in found.rivals.items()
        },
        "backtest": [row._asdict() for row in found.backtest],
        "reliable": found.reliable,
        "notes": found.notes,
    }


def _design_data(design: Any) -> dict[str, Any]:
    data = design.queue._sizes
    if len(design.queue._capacities) > 1:
        data["capacities"] = design.queue.capacities
    checks = [
        vars(check) | {"measure": type(check.measure).__name__, "estimate": estimate_data(check.estimate)}
        for check in design.checks
    ]
    others = {name: getattr(design, name) for name in ("cost", "formula", "formula_sizes")}
    if found := design.extrapolation:
        others["extrapolation"] = vars(found) | {"fit": _fit_data(found.fit)}
    return data | design.sizes | others | {"estimate": checks[0]["estimate"], "checks": checks}
