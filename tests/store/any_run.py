"""Valid Bluesky runs of any kind, and the check that a store gives one back."""

import math

import event_model
import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tests.support import Documents

TRICKY = [
    *["t", "T", "Time", "time", "time_", "seq_num", "SEQ_NUM", "x", "ts_x", "TS_x", "ts_time"],
    *["ts_seq_num", "_x", "_dataset_id", "internal", "Internal", "rowid", "xmin", "select", "1st"],
    *["a b", "a'b", 'a";--', "x(1)", "100%41", "µ", "ß", "SS", "con", "dim_int_1", "k" * 300],
]
# event-model bars . and / from keys at any depth.
TEXT = st.text(st.characters(codec="utf-8"), max_size=6)
KEYS = st.sampled_from(TRICKY) | st.text(
    st.characters(codec="utf-8", exclude_characters="./"), min_size=1, max_size=6
)
NUMBERS = st.integers(-3, 3) | st.integers() | st.floats() | st.booleans()
NUMBERS |= st.sampled_from([1.76e17, -1e300, 2**53 + 1, 2**63, 2**64 - 1, -(2**70)])
JSON = st.recursive(
    NUMBERS | TEXT | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)
DTYPES = st.sampled_from(
    ["?", "i1", "u1", ">i2", "u4", "i8", "u8", "f2", "f4", ">f8", "c16", "U3", "S3", "M8[ns]"]
).map(np.dtype)
SHAPES = arrays.array_shapes(min_dims=1, max_dims=3, min_side=0, max_side=3)
RECORD = np.dtype([("a", "<i4"), ("b", "<f8")])


@st.composite
def signals(draw):
    """A data key, and a strategy for its readings."""
    dtype, shape = draw(DTYPES | st.just(RECORD)), draw(SHAPES)
    about = {"source": draw(TEXT), "shape": []}
    typed = {"dtype_numpy": dtype.str} if dtype.kind in "biuf" else {}
    array = {"dtype": "array", "shape": list(shape)}
    kinds = [
        ({"dtype": "number"}, st.floats()),
        ({"dtype": "number"}, NUMBERS | st.none()),
        ({"dtype": "integer"}, st.integers(0, 2**64 - 1).map(np.uint64)),
        ({"dtype": "string"}, TEXT),
        ({"dtype": "number", **typed}, arrays.from_dtype(dtype if typed else np.dtype(complex))),
        (array | typed, arrays.arrays(dtype, shape)),
        (array | {"shape": [None]}, arrays.arrays(dtype, SHAPES)),
        (array | {"shape": [None]}, st.lists(NUMBERS, max_size=3) | st.lists(TEXT, max_size=2)),
        ({"dtype": "string"}, JSON),
    ]
    more, readings = draw(st.sampled_from(kinds))
    return about | more, readings


@st.composite
def runs(draw):
    metadata = st.dictionaries(KEYS.map("md_{}".format), JSON, max_size=3)
    run = event_model.compose_run(metadata=draw(metadata))
    documents = [("start", run.start_doc)]
    names = st.sampled_from(["primary", "Primary", "baseline", "a/b", "streams", "", ".."]) | TEXT
    for name in draw(st.lists(names, min_size=1, max_size=2, unique=True)):
        chosen = draw(st.dictionaries(KEYS, signals(), max_size=6))
        width = draw(st.sampled_from([0, 0, 0, 0, 500, 1900]))
        filler = {f"s{n}": n / 2 if n % 3 else f"text {n}" for n in range(width)}
        keys = {key: {"source": "", "dtype": "string", "shape": []} for key in filler}
        keys |= {key: about for key, (about, _) in chosen.items()}
        for _ in range(draw(st.integers(1, 2))):
            setting = {"data": {"gain": draw(JSON)}, "timestamps": {"gain": 1.0}, "data_keys": {}}
            stream = run.compose_descriptor(
                name, keys, configuration={"device": setting}, validate=False
            )
            documents.append(("descriptor", stream.descriptor_doc))
            for _ in range(draw(st.integers(0, 3))):
                data = filler | {key: draw(readings) for key, (_, readings) in chosen.items()}
                times = {key: 1e9 + number for number, key in enumerate(data)}
                times |= {key: draw(st.floats(0, 2e9) | st.integers(0, 2**62)) for key in chosen}
                documents.append(("event", stream.compose_event(data, times, validate=False)))
    return [*documents, ("stop", run.compose_stop(reason=draw(TEXT)) | draw(metadata))]


def comparable(value):
    """Equal for equal values, whether they are in lists or arrays. NaN equals NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return comparable(value.tolist())
    if isinstance(value, list | tuple):
        return [comparable(item) for item in value]
    if isinstance(value, complex):
        return comparable([value.real, value.imag] if value.imag else value.real)
    if hasattr(value, "items"):
        return {key: comparable(item) for key, item in value.items()}
    return "NaN, the number" if isinstance(value, float) and math.isnan(value) else value


def as_named_in_the_store(by_key):
    def name(key):
        is_reserved = key in ("time", "seq_num")
        while is_reserved and key in by_key:
            key += "_"
        return key

    return {name(key): value for key, value in by_key.items()}


def assert_comes_back(store, documents, read_after=None):
    """Equal, but for the differences that docs/storage.md lists."""
    uid = documents[0][1]["uid"]
    for number, (name, doc) in enumerate(documents):
        store(name, doc)
        if number == read_after:
            # The rest then goes to the catalog in another batch.
            store.client[uid]
    run = store.client[uid]
    sent, back = Documents(documents), Documents(run.documents())
    for name in ("start", "stop"):
        assert comparable(back.of(name)) == comparable(sent.of(name))
        assert comparable(run.metadata[name]) == comparable(sent.of(name)[0])
    descriptors = {doc["uid"]: doc for doc in back.of("descriptor")}
    assert len(descriptors) == len(sent.of("descriptor"))
    for doc in sent.of("descriptor"):
        keys = as_named_in_the_store(doc["data_keys"])
        kept = descriptors[doc["uid"]]
        assert comparable(kept | {"data_keys": None}) == comparable(doc | {"data_keys": None})
        assert {k: {n: kept["data_keys"][k][n] for n in keys[k]} for k in kept["data_keys"]} == keys
    assert set(run) == {doc["name"] for doc in descriptors.values()}
    for stream in run:
        events = [
            event | {part: as_named_in_the_store(event[part]) for part in ("data", "timestamps")}
            for event in sent.events(stream)
        ]
        for ours, theirs in zip(back.events(stream), events, strict=True):
            assert comparable(ours | {"uid": None}) == comparable(theirs | {"uid": None})
        _assert_reads_as_a_table(store, uid, stream, events)


def _assert_reads_as_a_table(store, uid, stream, events):
    dataset = store.client[uid][stream].read()
    assert dataset["time"].values.tolist() == [event["time"] for event in events]
    # databroker takes seconds over a table of a thousand columns.
    assert not 0 < len(dataset) < 100 or len(store.db[uid].table(stream)) == len(events)
    for key in events[0]["data"] if events else ():
        values = [event["data"][key] for event in events]
        shapes = {np.shape(np.array(value, object)) for value in values}
        # A table pads what is ragged or empty, and has NaN for None.
        if len(shapes) == 1 and 0 not in shapes.pop() and all(v is not None for v in values):
            assert comparable(dataset[key].values) == comparable(values), key


def check_random_runs(store, examples):
    # Shrinking would store hundreds of runs more.
    @settings(max_examples=examples, phases=[Phase.generate], suppress_health_check=HealthCheck)
    @given(runs(), st.integers(0, 8))
    def check(documents, read_after):
        assert_comes_back(store, documents, read_after)

    check()
