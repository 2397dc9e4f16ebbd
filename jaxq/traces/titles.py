"""What the title of a column says about it."""

import re

from jaxq.units import Dimension, unit_named

TIME = {"time", "times", "timestamp", "ts", "t", "date", "datetime", "epoch", "when", "zeit", "datum", "arrival"}
START = {"start", "begin", "first", "stime"}
END = {"end", "stop", "finish", "last", "te", "etime"}
DURATION = {"duration", "durations", "dur", "td"}
# Times that are not moments.
SPANS = {"delta", "gap", "inter", "interarrival", "elapsed", "latency", "response", "service", "request", "rtt"}
EVENT = {"size", "sizes", "length", "len"}
AMOUNT = {"bytes", "bits", "octets", "ibyt", "amount", "volume", "count", "tokens", "packets", "requests", "work"}
RATE = {"rate", "irate", "bps", "kbps", "mbps", "gbps", "pps", "rps", "qps", "throughput", "bandwidth", "bitrate"}
LABEL = {"series", "metric"}
OTHER = {"no", "nr", "id", "index", "row", "rownames", "unnamed", "number", "port", "status", "seq", "ttl", "proto"}


def words_of(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", title).lower())


def says(title: str, *meanings: set[str]) -> bool:
    return any(meaning.intersection(words_of(title)) for meaning in meanings)


def says_rate(title: str) -> bool:
    return says(title, RATE) or bool(re.search(r"(?i)(/\s*s|[\W_](per.?)?sec(ond)?|per.?s)(?![a-z])", title))


def unit_in(title: str, *wanted: Dimension) -> tuple[str, float, Dimension] | None:
    """A unit in brackets, or one of the words. A lone letter counts only in brackets or at the end."""
    bracketed = re.findall(r"[(\[]([^()\[\]]{1,30})[)\]]", title)
    words = re.findall(r"[^\W_]+(?:/\w+)?", re.sub("(?<=[a-z]{3})(?=[A-Z])", " ", re.sub(r"[\W_]per[\W_]", "/", title)))
    words = [
        word for place, word in enumerate(words) if len(word) > 1 or (word in "sB" and 0 < place == len(words) - 1)
    ]
    for text in (*bracketed, *(word for word in reversed(words) if word != "min")):
        if (found := unit_named(text)) and found[1] in wanted:
            return text, *found
    return None
