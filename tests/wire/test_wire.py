import json

import numpy as np
import pandas as pd
import pytest
from google.protobuf import json_format
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from haarkov.errors import InputError
from haarkov.wire import DATA_TYPES, unpacking
from haarkov.wire.packing import CHUNK_BYTES, Packer
from haarkov.wire.unpacking import unpack
from haarkov_proto.v1.values_pb2 import DataType, Value
from tests.support.values import bodies, trees


def send(value):
    """What arrives when a value goes through the message and the store's JSON."""
    packer = Packer()
    wire = json_format.ParseDict(packer.pack(value), Value()).SerializeToString()
    assert len(wire) < 2000, "the bulk belongs in the body"
    chunks = list(packer.chunks())
    assert sum(map(len, chunks)) == packer.size
    assert all(len(chunk) <= CHUNK_BYTES for chunk in chunks)
    tree = json_format.MessageToDict(Value.FromString(wire), preserving_proto_field_name=True)
    return unpack(json.loads(json.dumps(tree)), bytearray(b"".join(chunks)))


def test_the_types_are_those_of_the_proto():
    assert {*DATA_TYPES, "DATA_TYPE_UNSPECIFIED"} == set(DataType.keys())


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()


@settings(max_examples=200)
@given(
    st.recursive(
        scalars,
        lambda inner: st.lists(inner) | st.dictionaries(st.text() | st.integers(), inner),
        max_leaves=10,
    )
)
def test_plain_values_keep_their_types(value):
    assert repr(send(value)) == repr(value)


@pytest.mark.parametrize("dtype", [*DATA_TYPES.values(), ">f8", "U3", "S3", object])
@pytest.mark.parametrize(
    "view", [np.array, np.asfortranarray, lambda a: a[::-2, 1:], lambda a: a[:0]]
)
def test_arrays_arrive_equal(dtype, view):
    array = view(np.arange(24).reshape(4, 6).astype(dtype))
    received = send(array)
    assert received.dtype.kind == array.dtype.kind or not array.size
    assert received.shape == array.shape
    assert received.flags.writeable
    np.testing.assert_array_equal(received, array)


def test_memory_order_and_width_are_kept():
    received = send(np.ones((3, 4), np.float32, order="F"))
    assert received.flags.f_contiguous
    assert received.dtype == np.float32


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
@pytest.mark.parametrize("density", [0, 0.2])
def test_sparse_matrices_arrive_equal(kind, density):
    matrix = kind(sparse.random(30, 7, density, random_state=0))
    np.testing.assert_array_equal(send(matrix).toarray(), matrix.toarray())


@pytest.mark.parametrize(
    "value",
    [
        "é\ud800" * 100_000,
        [["home", "search", 3]] * 20_000,
        [[b"a", b"bc"], []] * 20_000,
        [np.int64(3), np.str_("a")] * 20_000,
        {"hour": [[0.5, 1.5]] * 20_000},
    ],
    ids=["text", "lists", "tokens", "scalars", "covariates"],
)
def test_long_values_make_small_messages(value):
    assert send(value) == value


def test_many_arrays_make_a_small_message():
    arrays = [np.arange(length % 7) for length in range(20_000)]
    assert all(map(np.array_equal, send(arrays), arrays))


def test_a_data_frame_keeps_its_names_where_pandas_is_installed(monkeypatch):
    frame = pd.DataFrame({"b": [1.5, 2.5], "a": [1, 2]})
    pd.testing.assert_frame_equal(send(frame), frame)
    monkeypatch.setattr(unpacking, "find_spec", lambda name: None)
    np.testing.assert_array_equal(send(frame), frame.to_numpy())


@pytest.mark.parametrize("value", [print, object(), np.random.default_rng(0), np.ones(2, complex)])
def test_code_and_other_objects_are_refused(value):
    with pytest.raises(InputError, match="cannot be sent"):
        Packer().pack(value)


@pytest.mark.parametrize(
    ("part", "wrong"),
    [("indices", [0, 3]), ("indices", [-1, 0]), ("indptr", [0, 2, 1]), ("indptr", [0, 1, 9])],
)
def test_a_sparse_matrix_that_points_outside_itself_is_refused(part, wrong):
    matrix = sparse.csr_matrix(np.eye(2, 3))
    getattr(matrix, part)[:] = wrong
    with pytest.raises(InputError, match="sparse matrix"):
        send(matrix)


@settings(max_examples=300)
@given(trees, bodies)
def test_a_malformed_value_is_refused_or_sound(tree, body):
    try:
        value = unpack(tree, body)
    except InputError:
        return
    if sparse.issparse(value):
        value.check_format(full_check=True)
    Packer().pack(value)


def test_a_data_frame_that_would_lose_a_column_is_refused():
    with pytest.raises(InputError, match="two columns of one name"):
        send(pd.DataFrame(np.eye(3), columns=["a", "a", "b"]))
