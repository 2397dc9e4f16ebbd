import json
import tomllib

import pytest
from helpers import EXAMPLES, pareto_sources

import jaxq as jq

SCENARIO = """
[queue]
kind = "fluid"
capacity = "10 Gbit/s"
buffer = "5 ms"

[[traffic]]
kind = "on_off"
count = 10
rate = "250 MB/s"
on = { kind = "pareto", alpha = 1.3, minimum = "2 ms" }
off = { kind = "exponential", mean = "1 min" }

[[traffic]]
kind = "constant"
rate = "8 Mbps"
"""
QUEUE = jq.FluidQueue(pareto_sources(off=60, rate=250e6, minimum=0.002) + jq.Constant(1e6), 1.25e9, 6.25e6)


def written(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_units_become_bytes_and_seconds(tmp_path, encoding):
    assert jq.load(written(tmp_path, "a.toml", "# café\r\n" + SCENARIO.replace("\n", "\r\n"), encoding)) == QUEUE
    assert jq.load(str(written(tmp_path, "a.JSON", json.dumps(tomllib.loads(SCENARIO)), encoding))) == QUEUE


def test_a_mixture_passes_its_unit_to_its_components(tmp_path):
    mixture = '{ kind = "mixture", weights = [1], components = [{ kind = "deterministic", value = "3 h" }] }'
    text = SCENARIO.replace('{ kind = "exponential", mean = "1 min" }', mixture)
    assert jq.load(written(tmp_path, "a.toml", text)).traffic.parts[0].off.mean == 10_800


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity", "capasity", r"queue\.capasity.*Did you mean 'capacity'"),
        ('"pareto"', '"Paretto"', r"traffic\[0\]\.on\.kind.*Did you mean 'pareto'"),
        ("[[traffic]]", "[[trafic]]", "Did you mean 'traffic'"),
        ("alpha = 1.3", "alpha = 0.9", r"traffic\[0\]\.on\.alpha.*infinite mean"),
        ("alpha = 1.3", "alpha = nan", r"on\.alpha.*NaN"),
        ("alpha = 1.3,", "", r"on\.alpha: it is missing"),
        ('"2 ms"', '"2 MB"', r"on\.minimum.*does not match.*a time"),
        ('"2 ms"', "2", r"on\.minimum: it has no unit, but"),
        ('"5 ms"', '"4 mb"', r"queue\.buffer.*'mb' is not known"),
        ('"5 ms"', '"-5 ms"', r"queue\.buffer.*negative"),
        ('"10 Gbit/s"', '"10 Gbit"', r"queue\.capacity.*a rate"),
        ('"10 Gbit/s"', '"2,500 Gbit/s"', "may mean"),
        ('"10 Gbit/s"', "10 Gbit/s", "not valid TOML.*line 4"),
        ('"exponential", mean = "1 min"', '"geometric", mean = 3', r"off.*scaled.*it has no unit"),
        ("count = 10", "count = true", r"traffic\[0\]\.count"),
        ("[queue]", "version = 2\n[queue]", "Upgrade jaxq"),
    ],
)
def test_a_bad_scenario_says_where_and_why(tmp_path, old, new, message):
    with pytest.raises(jq.InputError, match=message):
        jq.load(written(tmp_path, "a.toml", SCENARIO.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "message"),
    [("[]", "not a JSON object"), ('{"a": 1, "a": 2}', "given twice"), ("[" * 10**5, "nested"), ("{}", "queue")],
    ids=["list", "repeat", "deep", "empty"],
)
def test_bad_json(tmp_path, text, message):
    with pytest.raises(jq.InputError, match=message):
        jq.load(written(tmp_path, "a.json", text))


def test_a_scenario_as_people_type_it(tmp_path):
    clean = (EXAMPLES / "uplink.toml").read_text()
    typed = clean.replace('kind = "fluid"', 'Kind = "Fluid"').replace('"0.5 G', '"0,5 G').replace("= 12", '= "12"')
    typed = typed.replace('"32 MB"', '"32 000 kB"')
    assert jq.load(written(tmp_path, "a.toml", typed, "utf-16-le")) == jq.load(written(tmp_path, "b.toml", clean))
    with pytest.raises(jq.InputError, match=r"may mean 32000 or 32\.000"):
        jq.load(written(tmp_path, "a.toml", clean.replace('"32 MB"', '"32,000 kB"')))


def test_flows_and_matrices_take_units_but_slots_do_not(tmp_path):
    text = (EXAMPLES / "campus.toml").read_text()
    (path := tmp_path / "a.toml").write_text(text.replace('"20/s"', '"1200 /min"').replace('"-4/s"', '"-4 Hz"'))
    flows, video = jq.load(path).traffic.parts
    assert (flows.arrival_rate, video.generator[2].tolist(), video.rates[0]) == (20, [1, 3, -4], 2.5e6)
    for old, new, message in (
        ('"-4/s"', '"-5/s"', r"traffic\[1\]\.generator\[2\]: it sums to -1"),
        ('"-4/s"', "-4", r"generator\[2\]\[2\]: it has no unit"),
        ('"20/s"', '"20 s"', "a number per unit time"),
        ('"fluid"', '"slotted"', "takes no units"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(jq.InputError, match=message):
            jq.load(path)
