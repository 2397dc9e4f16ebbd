import datetime
import io

import numpy as np

import jaxq as jq

TIMES, SIZES = [0, 0.75, 2.5, 61.25], [1200, 40, 1500, 333]
START = datetime.datetime(2024, 3, 14, 23, 59, 10, 250_000)
MOMENTS = [START + datetime.timedelta(seconds=time) for time in TIMES]
EPOCHS = [moment.replace(tzinfo=datetime.UTC).timestamp() for moment in MOMENTS]


def rows(form, times=TIMES, sizes=SIZES):
    return "".join(form.format(time, size) + "\n" for time, size in zip(times, sizes, strict=True))


def read(data, **options):
    return jq.read_trace(io.BytesIO(data if isinstance(data, bytes) else data.encode()), quiet=True, **options)


def series(values, step=60, title="value", times=None):
    times = step * np.arange(len(values)) if times is None else times
    return f"timestamp,{title}\n" + rows("{},{}", 1_700_000_000 + np.array(times), values)


def assert_is_the_trace(trace):
    np.testing.assert_allclose([trace.times, trace.sizes], [TIMES, SIZES], rtol=1e-9, atol=1e-6)
    assert trace.durations is None


def says(trace, words):
    return any(words in note for note in trace.reading.notes)
