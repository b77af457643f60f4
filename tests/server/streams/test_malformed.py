"""Arbitrary messages to the handlers of a real server: a refusal or a reply, never a fault."""

import json

import grpc
import pytest
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message_factory import GetMessageClass
from hypothesis import given, settings
from hypothesis import strategies as st

from haarkov_client import RefitPolicy
from haarkov_proto.v1 import stream_service_pb2 as pb
from tests.support.engines import QUICK, chain
from tests.support.rpc import all_methods, outcome

STREAMS = ["fuzz-open", "fuzz-closed", "fuzz-covariates"]
SERVICES = ("StreamService", "ModelService")
METHODS = [method for method in all_methods() if method.containing_service.name in SERVICES]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=1), inner),
    max_leaves=3,
)
OPTIONS = st.dictionaries(st.sampled_from(["max_depth", "alpha", "lags", "period", "seen"]), JSON)
TEXTS = st.sampled_from(["a", "x", "window", "labels"]) | st.text(max_size=4)
SCALARS = {
    Field.TYPE_STRING: TEXTS,
    Field.TYPE_BYTES: st.binary(max_size=8),
    Field.TYPE_BOOL: st.booleans(),
    Field.TYPE_DOUBLE: st.floats(),
    Field.TYPE_ENUM: st.integers(0, 3),
    Field.TYPE_INT32: st.integers(-5, 5),
    Field.TYPE_INT64: st.integers(-5, 5),
    Field.TYPE_SINT64: st.integers(-(2**63), 2**63 - 1),
    Field.TYPE_UINT32: st.sampled_from([0, 1, 2, 2**32 - 1]),
    Field.TYPE_UINT64: st.sampled_from([0, 0, 1, 2, 2**53, 2**63, 2**64 - 1]),
}


def values(field, names):
    if field.type == Field.TYPE_STRING and field.name in ("stream", "name"):
        return names
    if field.name == "model_options_json":
        return OPTIONS.map(json.dumps) | TEXTS
    if field.message_type is None:
        one = SCALARS[field.type]
    elif field.message_type.GetOptions().map_entry:
        return st.dictionaries(
            *(values(part, names) for part in field.message_type.fields), max_size=2
        )
    else:
        one = messages(field.message_type, names)
    empty = getattr(GetMessageClass(field.containing_type)(), field.name)
    return st.lists(one, max_size=3) if hasattr(empty, "extend") else one


def messages(descriptor, names):
    fields = {field.name: values(field, names) for field in descriptor.fields}
    if descriptor.name in ("Symbols", "CovariateValues"):  # mostly one form, to get past that check
        forms = [st.fixed_dictionaries({name: form}) for name, form in fields.items()]
        chosen = st.one_of(*forms, st.fixed_dictionaries({}, optional=fields))
    else:
        needed = {name: fields.pop(name) for name in ("stream", "name") if name in fields}
        chosen = st.fixed_dictionaries(needed, optional=fields)
    return chosen.map(lambda given: GetMessageClass(descriptor)(**given))


@pytest.fixture(scope="module")
def channel(server):
    manual = {"refit": RefitPolicy(manual=True), "model_options": QUICK}
    with server.client() as client, grpc.insecure_channel(server.address) as channel:
        client.create_stream(STREAMS[0], **manual).append(chain(200))
        client.create_stream(STREAMS[1], "abcdx", predictor="fitted", **manual).append(chain(200))
        stream = client.create_stream(STREAMS[2], covariates={"x": "numeric"}, **manual)
        stream.append(chain(200), covariates={"x": range(200)})
        for name in STREAMS:
            client.stream(name).refit()
        yield channel
        for name in STREAMS[:2]:
            prediction = client.stream(name).predict()
            total = sum(prediction.probabilities.values()) + prediction.unseen_probability
            assert total == pytest.approx(1)
        for info in client.list_streams("fuzz-"):
            client.delete_stream(info.name)


def assert_no_fault(error):
    assert error is None or (error.reason and error.status.name not in ("INTERNAL", "UNKNOWN")), (
        error
    )


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_any_message_gets_a_reply_or_a_named_refusal(channel, method):
    spare = st.sampled_from(["fuzz-a", "fuzz-b", "fuzz-c", "fuzz-\0", "", "é"])
    destructive = method.name in ("CreateStream", "UpdateStream", "DeleteStream", "Forget")
    names = spare if destructive else st.sampled_from([*STREAMS, *STREAMS, "fuzz-none", "\0"])

    @settings(max_examples=8 if method.name == "Refit" else 40)
    @given(messages(method.input_type, names))
    def check(request):
        assert_no_fault(outcome(channel, method, request))

    check()


@given(st.integers(0, 10**6), st.integers(1, 255))
def test_a_damaged_append_gets_a_reply_or_a_named_refusal(channel, place, flips):
    request = pb.AppendRequest(stream=STREAMS[0], sequences=[{"symbols": {"texts": ["a", "b"]}}])
    blob = bytearray(request.SerializeToString())
    blob[place % len(blob)] ^= flips
    [append] = [method for method in METHODS if method.name == "Append"]
    assert_no_fault(outcome(channel, append, bytes(blob)))
