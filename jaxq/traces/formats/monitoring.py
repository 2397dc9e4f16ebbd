"""What Prometheus, CloudWatch and iperf3 write in JSON."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxq.errors import InputError
from jaxq.traces.formats.records import all_records, first_record, text_of
from jaxq.traces.formats.streams import Source
from jaxq.traces.formats.table import Table, table_of_rows


def is_prometheus(source: Source) -> bool:
    """A whole reply, its data, or only the series."""
    first = first_record(source)
    is_series = isinstance(first.get("metric"), dict) and isinstance(first.get("values", first.get("value")), list)
    is_reply = first.get("status") == "success" and isinstance(first.get("data"), dict) and "result" in first["data"]
    is_error = first.get("status") == "error" and first.keys() <= {"status", "error", "errorType", "data", "warnings"}
    return is_series or is_reply or is_error or "resultType" in first


def prometheus(source: Source) -> Table:
    def rows() -> Iterator[list[str | None]]:
        with _shaped_as(source, "the reply to a range query", "Ask /api/v1/query_range"):
            for reply in all_records(source):
                if reply.get("status") == "error":
                    cause = f"Prometheus answered with an error: {str(reply.get('error'))[:200]!r}"
                    raise InputError(source.name, cause, "Mend the query")
                doubts = [*reply.get("warnings", []), *["it is partial"] * (reply.get("isPartial") is True)]
                table.warnings += _incomplete("The server warns", doubts)
                for series in reply.get("data", reply).get("result", [reply]):
                    labels = dict(series.get("metric", {}))
                    name = labels.pop("__name__", "")
                    label = text_of(name + "{" + ",".join(f'{key}="{value}"' for key, value in labels.items()) + "}")
                    yield from ([label, text_of(time), text_of(value)] for time, value in series["values"])

    table = table_of_rows("Prometheus reply", ["series", "time (s)", "value"], rows())
    table.ends_steps = True
    return table


def is_cloudwatch(source: Source) -> bool:
    return bool(first_record(source).keys() & {"Datapoints", "MetricDataResults"})


def cloudwatch(source: Source) -> Table:
    """From get-metric-data, which names neither the statistic nor the unit, or from get-metric-statistics."""
    with _shaped_as(source, "a reply of CloudWatch", "Give the output of get-metric-data or get-metric-statistics"):
        if "Datapoints" in (replies := list(all_records(source)))[0]:
            return _statistics([point for reply in replies for point in reply["Datapoints"]])
        results = [own for reply in replies for own in reply["MetricDataResults"]]
        rows = [
            [text_of(own.get("Label", own.get("Id"))), text_of(time), text_of(value)]
            for own in results
            for time, value in zip(own["Timestamps"], own["Values"], strict=True)
        ]
        # Only a series' last page says whether it is whole.
        states = {own.get("Id"): own.get("StatusCode", "Complete") for own in results}
        doubts = [state for state in states.values() if state != "Complete"]
        doubts += [message["Value"] for own in (*replies, *results) for message in own.get("Messages") or []]
        doubts += ["there is a next page"] * bool(replies[-1].get("NextToken"))
    table = table_of_rows("CloudWatch reply", ["series", "time", "value"], rows)
    table.warnings = _incomplete("CloudWatch says", doubts)
    return table


def _statistics(points: list[dict[str, Any]]) -> Table:
    """An amount is the Sum over a period, and a rate the Average."""
    unit = str(points[0].get("Unit", "None"))[:30]
    is_rate, keys = unit.endswith("/Second"), [key for key in points[0] if key not in ("Timestamp", "Unit")]
    if (wanted := "Average" if is_rate else "Sum") not in keys:
        cause = f"it has {keys[:5]} of the samples in each period, and the traffic is their {wanted}"
        raise InputError("statistics", cause, f"Ask CloudWatch again, with --statistics {wanted}")
    rows = [[text_of(point["Timestamp"]), text_of(point[wanted])] for point in points]
    table = table_of_rows("CloudWatch reply", ["time", f"{wanted} ({text_of(unit)})"], rows)
    table.known = {"time_column": 1, "size_column": 2, "kind": "rates" if is_rate else "amounts"}
    return table


def is_iperf(source: Source) -> bool:
    """From --json or --json-stream."""
    first = first_record(source)
    is_stream = first.get("event") == "start" and isinstance(first.get("data"), dict) and "test_start" in first["data"]
    return is_stream or first.keys() >= {"start", "intervals"}


def iperf(source: Source) -> Table:
    """The sum of its streams. With --bidir each direction is a series."""
    rows, errors, omitted = [], [], 0
    with _shaped_as(source, "the output of iperf3", "Give one run of iperf3 --json"):
        for record in all_records(source):
            event = {record["event"]: record["data"]} if "event" in record else record
            errors += [event["error"]] if "error" in event else []
            for step in [event["interval"]] if "interval" in event else event.get("intervals", []):
                for name, key in (("forward", "sum"), ("reverse", "sum_bidir_reverse")):
                    if key in step and step[key].get("omitted"):
                        omitted += 1
                    elif key in step:
                        rows.append([name, text_of(step[key]["start"]), text_of(step[key]["bytes"])])
    table = table_of_rows("iperf3", ["series", "time (s)", "bytes"], rows)
    table.known, table.warnings = {"kind": "amounts"}, _incomplete("iperf3 ended with an error", errors)
    table.skipped.update(["warm-up"] * omitted)
    return table


def _incomplete(who: str, doubts: list[Any]) -> list[str]:
    shown = ", ".join(repr(str(own)[:150]) for own in doubts[:3])
    return [f"{who}: {shown}. Traffic may be missing, so fetch it again."] * bool(doubts)


@contextlib.contextmanager
def _shaped_as(source: Source, what: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(source.name, f"it is not {what}, or it has no data", remedy) from None
