"""The formats of files. To add one, write a test of a file's start and a reader that makes a `Table`, and list them."""

from collections.abc import Callable
from typing import NamedTuple

from jaxq.errors import InputError, check_choice
from jaxq.traces.formats import captures, delimited, exports, logs, monitoring, records, workbooks
from jaxq.traces.formats.streams import Source, only_member
from jaxq.traces.formats.table import Table


class Format(NamedTuple):
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Table]


# The first that recognises a file reads it.
FORMATS = {
    "xlsx": Format(workbooks.is_workbook, workbooks.workbook),
    "parquet": Format(workbooks.is_parquet, workbooks.parquet),
    "pcap": Format(captures.is_capture, captures.capture),
    "access-log": Format(logs.ACCESS.matches, logs.ACCESS.read),
    "haproxy": Format(logs.HAPROXY.matches, logs.HAPROXY.read),
    "nfdump-text": Format(logs.NFDUMP.matches, logs.NFDUMP.read),
    "nfdump": Format(exports.is_nfdump, exports.nfdump),
    "zeek": Format(exports.is_zeek, exports.zeek),
    "sadf": Format(exports.is_sadf, exports.sadf),
    "dstat": Format(exports.is_dstat, exports.dstat),
    "jmeter": Format(exports.is_jmeter, exports.jmeter),
    "mahimahi": Format(exports.is_mahimahi, exports.mahimahi),
    "prometheus": Format(monitoring.is_prometheus, monitoring.prometheus),
    "cloudwatch": Format(monitoring.is_cloudwatch, monitoring.cloudwatch),
    "iperf3": Format(monitoring.is_iperf, monitoring.iperf),
    "json-lines": Format(records.is_json_lines, records.json_lines),
    "json": Format(records.is_json, records.json_document),
    "text": Format(lambda _: True, delimited.delimited),
}


def table_in(source: Source, name: str | None, sheet: str | None) -> Table:
    """`name` is that of the format, if the content is not to decide."""
    source = only_member(source)
    source.sheet = sheet
    check_choice("format", name := name or next(key for key, own in FORMATS.items() if own.recognises(source)), FORMATS)
    if sheet is not None and name != "xlsx":
        raise InputError("sheet", f"{source.name} is not a workbook", "Leave it out")
    return FORMATS[name].read(source)
