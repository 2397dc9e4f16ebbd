"""What the title of a column says about it."""

import re

from jaxq.units import Dimension, unit_named

TIME = {"time", "times", "timestamp", "ts", "t", "date", "datetime", "epoch", "when", "zeit", "datum", "arrival"}
# These count only if no title has a word of TIME.
LOOSE_TIME = {"at", "pts", "dts", "stamp", "tstamp", "clock", "unixtime", "utc", "offset", "arrived", "created"}
LOOSE_TIME |= {"submitted", "fecha", "hora", "heure", "temps", "tijd", "zeitstempel", "uhrzeit"}
START = {"start", "begin", "first", "stime", "started"}
END = {"end", "stop", "finish", "last", "te", "etime", "ended", "finished"}
DURATION = {"duration", "durations", "dur", "td"}
GAP = {"gap", "gaps", "inter", "interarrival", "iat"}
# Times that are not moments.
SPANS = GAP | {"delta", "elapsed", "latency", "response", "service", "request", "rtt", "idle", "handle", "talk"}
EVENT = {"size", "sizes", "length", "len"}
AMOUNT = {"bytes", "bits", "octets", "ibyt", "amount", "volume", "count", "tokens", "packets", "requests", "work"}
AMOUNT |= {"calls", "hits", "jobs", "arrivals", "queries", "messages", "orders", "visits", "transactions", "claims"}
RATE = {"rate", "irate", "bps", "kbps", "mbps", "gbps", "pps", "rps", "qps", "throughput", "bandwidth", "bitrate"}
LABEL = {"series", "metric"}
INTERFACE = {"interface", "iface", "ifindex"}
OTHER = {"no", "nr", "id", "index", "row", "rownames", "unnamed", "number", "port", "status", "seq", "ttl", "proto"}

_LONGEST = 2000
_PERIOD = re.compile(
    r"(?:/|(?<![a-z])(?:per|an?|each|every)(?=[\W_\d])|(?<=[a-z])per)[\s_-]*(\d{1,6})?[\s_-]*"
    r"(ms|s|m|h|d|sec(?:ond)?s?|min(?:ute)?s?|hrs?|hours?|days?|weeks?)(?![a-z])",
    re.IGNORECASE,
)
SECONDS = {"ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86_400.0, "w": 604_800.0}
_COUNTER = re.compile(
    r"_\w+_(total|sum|count|bucket)$|(?<![a-z])(counter|cumulative|cum|running.total)(?![a-z])|if(hc)?(in|out)[a-z]+",
    re.IGNORECASE,
)


def words_of(title: str) -> list[str]:
    title = re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", title[:_LONGEST]).lower()
    return re.findall(r"[^\W_]+", re.sub(r"(?<![a-z])(?:number|no|nr)[\W_]{1,2}of(?![a-z])", "count", title))


def says(title: str, *meanings: set[str]) -> bool:
    return any(meaning.intersection(words_of(title)) for meaning in meanings)


def says_rate(title: str) -> bool:
    return says(title, RATE) or period_in(title) is not None or bool(re.search(r"(?i)[\W_]sec(ond)?(?![a-z])", title))


def says_counter(title: str) -> bool:
    """By the names of Prometheus and SNMP, or in words. A function of a counter is none."""
    return not is_formula(title) and _COUNTER.search(title[:_LONGEST].strip()) is not None


def is_formula(title: str) -> bool:
    return re.search(r"(?:rate|increase|delta|deriv|derivative|difference|_over_time)\s*\(\w", title) is not None


def without_labels(title: str) -> str:
    """A metric's labels are the user's own words."""
    return re.sub(r"\{[^{}]*\}", "", title[:_LONGEST])


def period_in(title: str) -> tuple[str, float] | None:
    """Words such as "/h" or "per 5 min", and their seconds."""
    if found := _PERIOD.search(title[:_LONGEST]):
        unit = found[2].lower()
        return found[0], (int(found[1] or 1) or 1) * SECONDS.get(unit, SECONDS[unit[0]])
    return next(((word, SECONDS[word[2]]) for word in words_of(title) if word in ("rpm", "qpm", "rph", "cph")), None)


def unit_in(title: str, *wanted: Dimension) -> tuple[str, float, Dimension] | None:
    """A unit in brackets, or one of the words. A lone letter counts only in brackets or at the end."""
    bracketed = re.findall(r"[(\[]([^()\[\]]{1,30})[)\]]", title := title[:_LONGEST])
    spaced = re.sub(r"(?<![a-z])[rt]x(?=\w)", " ", re.sub(r"[\W_]per[\W_]", "/", title))
    spaced = re.sub("(?<=[a-z]{3})(?=[A-Z])", " ", spaced)
    words = re.findall(r"[^\W_]+(?:/\w+)?", spaced)
    words = [
        word for place, word in enumerate(words) if len(word) > 1 or (word in "sBh" and 0 < place == len(words) - 1)
    ]
    # Elsewhere it is more likely a minimum.
    is_minutes = words[-1:] == ["min"] and says(title, TIME, DURATION, GAP, {"service", "elapsed"})
    for text in (*bracketed, *(word for word in reversed(words) if word != "min" or is_minutes)):
        if (found := unit_named(re.sub("^[mg](?=bps$)", lambda own: own[0].upper(), text))) and found[1] in wanted:
            return text, *found
    return None
