import asyncio
import uuid

import grpc
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import haarkov
from haarkov import InputError, LimitError
from haarkov_client import AsyncClient
from haarkov_client.errors import NotFound, ServerError
from haarkov_proto.v1 import compression_service_pb2 as pb
from haarkov_proto.v1 import symbols_pb2
from haarkov_server.errors import DeadlineExceeded
from haarkov_server.rpc import compression_service
from tests.coding import outside_coder
from tests.coding.inputs import log, text
from tests.support.rpc import outcome

METHODS = pb.DESCRIPTOR.services_by_name["CompressionService"].methods_by_name


@pytest.fixture(scope="module")
def client(server):
    with server.client() as connected:
        yield connected


@pytest.fixture(scope="module")
def channel(server):
    with grpc.insecure_channel(server.address) as opened:
        yield opened


def stream_with(client, model):
    stream = client.create_stream(f"coding-{uuid.uuid4().hex}")
    assert stream.import_model(model).version == 1
    return stream


@pytest.fixture(scope="module")
def stream(client, other_primer):
    return stream_with(client, other_primer)


def test_an_outside_coder_decodes_from_a_pinned_version_alone(client, other_primer):
    stream, message = stream_with(client, other_primer), list(text(15, seed=4).decode())
    reply = stream.frequencies([message[:i] for i in range(len(message))])
    words = outside_coder.encode(map(reply.alphabet.index, message), reply.cumulative)

    stream.append("the stream moves on")
    stream.import_model(haarkov.VLMC(max_depth=1, alpha=0.1).fit("the end"))
    assert stream.frequencies([]).model_version == 2

    def row_after(context):
        return stream.frequencies([context], reply.model_version).cumulative[0]

    assert outside_coder.decode(words, len(message), reply.alphabet, row_after) == message
    assert 0 <= 32 * len(words) - stream.code_length(message, reply.model_version).bits <= 64


def test_large_batches_and_long_contexts_equal_the_librarys(client):
    model = haarkov.VLMC(max_depth=1, alpha=0.001).fit(list(range(700)))
    contexts = [[i % 700] for i in range(1100)] + [list(range(700)) * 3]
    reply = stream_with(client, model).frequencies(contexts, total=4096)
    assert (reply.total, reply.alphabet) == (4096, model.alphabet_)
    assert np.array_equal(reply.cumulative, haarkov.cumulative_frequencies(model, contexts, 4096))


@pytest.mark.parametrize("data", [b"", log(300_000)], ids=len)
def test_the_server_speaks_the_librarys_format(client, data):
    packed = client.compress(data)
    assert client.decompress(packed) == data
    assert packed == haarkov.compress(data)


def test_a_model_version_primes(client, stream, other_primer, primer):
    message = text(30, seed=4)
    packed = client.compress(message, stream=stream.name, version=1)
    assert packed == haarkov.compress(message, other_primer)
    assert client.decompress(packed, stream=stream.name, version=1) == message
    with pytest.raises(InputError, match="give that model"):
        client.decompress(packed)
    with pytest.raises(InputError, match="wrong model"):
        client.decompress(packed, stream=stream_with(client, primer).name, version=1)


def test_the_asyncio_client_does_the_same(server, stream, other_primer):
    async def use():
        async with AsyncClient(server.address) as client:
            packed = await client.compress(text(50))
            length = await client.stream(stream.name).code_length("the model")
            return await client.decompress(packed), length.bits

    assert asyncio.run(use()) == (text(50), haarkov.code_length(other_primer, "the model"))


def test_refusals_name_their_cause(client, stream):
    packed = haarkov.compress(bytes(600_000))
    unfitted = client.create_stream(f"coding-{uuid.uuid4().hex}")
    for call, kind, message in [
        (lambda: client.decompress(packed[:-1]), InputError, "truncated"),
        (lambda: client.decompress(packed, max_size=1000), LimitError, "1,000 bytes"),
        (lambda: client.compress("text"), InputError, "encode text"),
        (lambda: client.compress(b"x", stream=stream.name), InputError, "both a stream and"),
        (lambda: client.compress(b"x", stream=stream.name, version=9), NotFound, "9"),
        (lambda: stream.frequencies(["a"], total=2), InputError, "total"),
        (lambda: stream.code_length("☃"), InputError, "not in the model"),
        (lambda: unfitted.frequencies(["a"]), ServerError, "model"),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_abandoned_calls_give_their_compressors_back(client):
    packed = haarkov.compress(bytes(2_000_000))
    for _ in range(9):
        with pytest.raises(LimitError):
            client.decompress(packed, max_size=1)
    assert client.decompress(client.compress(b"still here")) == b"still here"


def test_a_client_that_stops_reading_loses_its_compressor(monkeypatch):
    monkeypatch.setattr(compression_service, "_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(compression_service, "_MAX_CODERS", 1)
    service, packed = compression_service.CompressionService(None), haarkov.compress(b"abc")

    async def requests():
        yield pb.DecompressRequest(chunk=packed)

    async def use():
        stalled = service.Decompress(requests(), None)
        await anext(stalled)
        await asyncio.sleep(0)  # lets the watchdog start
        monkeypatch.setattr(compression_service, "_PATIENCE_SECONDS", 300)
        assert [reply.chunk async for reply in service.Decompress(requests(), None)] == [b"abc"]
        with pytest.raises(DeadlineExceeded, match="no output was read"):
            await anext(stalled)

    asyncio.run(use())


NUMBERS = st.sampled_from([0, 0, 1, 1, 2, 300, 2**32 - 1])
LARGE = st.one_of(NUMBERS, st.just(2**64 - 1))
SYMBOLS = st.builds(
    symbols_pb2.Symbols,
    characters=st.text("the ☃", max_size=5),
    integers=st.sampled_from([[], [], [-1]]),
    mixed=st.sampled_from([[], [], [symbols_pb2.Symbol()]]),
)
COVARIATES = st.sampled_from([{}, {}, {"x": {}}, {"x": {"numbers": [np.nan]}}])
CONTEXTS = st.builds(
    symbols_pb2.Context,
    key=st.sampled_from([None, None, "k"]),
    symbols=SYMBOLS,
    covariates=COVARIATES,
    omitted_symbols=LARGE,
)
CHUNKS = st.one_of(st.binary(max_size=20), st.binary(max_size=20).map(b"\x89HK\1\x0a".__add__))
FIELDS = {
    "GetFrequencies": {"contexts": st.lists(CONTEXTS, max_size=2), "total": NUMBERS},
    "GetCodeLength": {"symbols": SYMBOLS, "covariates": COVARIATES, "total": NUMBERS},
    "Compress": {"chunk": CHUNKS, "size_hint": LARGE},
    "Decompress": {"chunk": CHUNKS},
}


@pytest.mark.parametrize("method", FIELDS)
@settings(max_examples=100)
@given(data=st.data())
def test_a_malformed_request_is_the_callers_fault(channel, stream, method, data):
    name = st.sampled_from([stream.name] * 5 + ["", "absent", "\0/"])
    version = st.one_of(st.just(1), LARGE)
    built = st.builds(
        getattr(pb, f"{method}Request"), stream=name, version=version, **FIELDS[method]
    )
    most = 3 if METHODS[method].client_streaming else 1
    requests = data.draw(st.lists(built, min_size=int(most == 1), max_size=most))
    error = outcome(channel, METHODS[method], *requests)
    assert error is None or isinstance(error, InputError), error


def test_a_version_that_primed_or_was_pinned_outlives_the_others(client, other_primer):
    stream, small = stream_with(client, other_primer), haarkov.VLMC(max_depth=0).fit("ab")
    packed = client.compress(b"the message", stream=stream.name, version=1)
    for version in range(2, 16):
        stream.import_model(small)
        if version in (2, 3):
            assert stream.pin().pinned and stream.pin(version).version == version
    assert not stream.unpin(3).pinned and stream.model(2).pinned and stream.promote(1).pinned
    stream.import_model(small)
    kept = {model.version: model.pinned for model in stream.models()}
    assert kept == {1: True, 2: True} | dict.fromkeys(range(7, 17), False)
    assert client.decompress(packed, stream=stream.name, version=1) == b"the message"
    for missing in (3, 2**63 - 1):
        with pytest.raises(NotFound):
            stream.pin(missing)


@pytest.mark.parametrize("closed", [False, True])
def test_a_coder_escapes_new_symbols_and_its_output_decodes(client, closed):
    words = text(3000).decode().split()
    model = haarkov.VLMC(alphabet=sorted(set(words)) if closed else None, max_depth=2, alpha=0.01)
    stream = stream_with(client, model.fit(words))
    message = [*words[40:50], "unheard", 7, *words[50:55], "unheard"]
    with stream.coder() as coder:
        rows = [coder.frequencies(), *(coder.frequencies([symbol]) for symbol in message[:-1])]
    contexts, escape = [message[:i] for i in range(len(message))], len(coder.alphabet)
    assert rows == haarkov.cumulative_frequencies(model, contexts, escape=True).tolist()
    assert (np.diff(rows) > 0).all() and {row[-1] for row in rows} == {coder.total}
    places = [coder.alphabet.index(s) if s in coder.alphabet else escape for s in message]
    packed = outside_coder.encode(places, rows)
    spelled = [symbol for symbol, place in zip(message, places, strict=True) if place == escape]

    assert stream.import_model(model).version == 2 and stream.model(1).pinned
    with stream.coder(coder.model_version) as decoder:

        def row_after(decoded):
            if decoded and decoded[-1] is None:
                decoded[-1] = spelled.pop(0)
            return decoder.frequencies(decoded[-1:])

        decoded = outside_coder.decode(packed, len(message), [*coder.alphabet, None], row_after)
    assert [*decoded[:-1], *spelled] == message


def test_a_coder_does_not_take_a_word_for_its_letters(client):
    model = haarkov.VLMC(max_depth=2, alpha=0.01).fit(["home", "item", "home", "cart"] * 50)
    with stream_with(client, model).coder() as coder:
        coder.frequencies(["item"])
        with pytest.raises(InputError, match=r"write \['home'\] for one word"):
            coder.frequencies("home")
        [expected] = haarkov.cumulative_frequencies(model, [["item", "home"]], escape=True)
        assert coder.frequencies(["home"]) == expected.tolist()


def test_a_coder_resumes_with_its_position_and_a_refusal_adds_nothing(server, client):
    symbols, heat = [0, 0, 0, 1, 2] * 300, np.arange(1500.0) % 2
    model = haarkov.VLMC(max_depth=1, period=5, alpha=0.001).fit(symbols, covariates={"h": heat})
    stream = client.create_stream(f"coding-{uuid.uuid4().hex}", covariates={"h": "numeric"})
    stream.import_model(model)

    def expected(n):
        return haarkov.cumulative_frequencies(model, [symbols[:n]], 999, {"h": [1.0]}, True)[0]

    async def code():
        async with (
            AsyncClient(server.address) as other,
            other.stream(stream.name).coder(total=999) as coder,
        ):
            rows = [await coder.frequencies(symbols[:1101], covariates={"h": 1.0})]
            with pytest.raises(InputError, match="'h'"):
                await coder.frequencies([2, 2])
            rows.append(await coder.frequencies(symbols[1101:1103], covariates={"h": 1.0}))
            coder.restart()
            return [*rows, await coder.frequencies([0], covariates={"h": 1.0})]

    assert np.array_equal(asyncio.run(code()), [expected(1101), expected(1103), expected(1)])
    with pytest.raises(InputError, match="total"), stream.coder(total=3) as coder:
        coder.frequencies(covariates={"h": 1.0})
