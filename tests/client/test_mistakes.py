"""Calls that would store something other than what was meant."""

import io
import warnings

import pytest

import haarkov
from haarkov.errors import InputError
from haarkov_client import RefitPolicy, StreamWarning

VISITS = [["home", "search"], ["item", "cart"]]


@pytest.fixture(autouse=True)
def warnings_are_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error", StreamWarning)
        yield


def test_whole_sequences_have_a_call_of_their_own(client, name):
    stream = client.create_stream(name)
    with pytest.raises(StreamWarning, match="append_sequences"):
        stream.append_many(VISITS)
    for shape in ([["a", "b", "c"]], [[1, 2]], [["a", "b", "c", "d"]]):
        with pytest.raises(InputError, match="append_sequences"):
            stream.append_many(shape)
    assert stream.append_sequences(VISITS, request_id="once").position == 4
    assert stream.append_sequences(VISITS, request_id="once").duplicate
    assert stream.append_sequences(["home", "cart"]).position == 6
    with pytest.raises(InputError, match="append_sequences"):
        stream.append_many(VISITS)
    assert (stream.info().key_count, len(stream.alphabet())) == (3, 4)


def test_sequences_that_were_read_bring_their_covariates(client, name):
    log = io.BytesIO(b"case,event,load\n1,a,2\n2,b,3\n1,b,4\n")
    stream = client.create_stream(name, covariates={"load": "numeric"})
    read = haarkov.read_sequences(log, covariates=["load"])
    assert stream.append_sequences(read).count == 3
    assert [len(scores.surprisals) for scores in stream.score_many(read)] == [2, 1]


def test_a_word_is_not_stored_as_its_letters(client, name):
    stream = client.create_stream(name)
    stream.append(["home", "checkout"])
    with stream.exchange() as exchange, stream.writer() as writer:
        for append in (stream.append, exchange.send, writer.append):
            with pytest.raises(InputError, match=r"write \['checkout'\] for one word"):
                append("checkout")
    with pytest.raises(StreamWarning, match="stream of words"):
        stream.append("basket")
    assert stream.info().length == 2
    stream.append(list("ab"))
    assert stream.append("abba").position == 8


def test_a_word_is_not_asked_about_as_its_letters(client, name):
    stream = client.create_stream(name)
    stream.append(["home", "checkout"], key="v7")
    for ask in (stream.predict, stream.score, stream.forecast, lambda text: stream.sample(1, text)):
        with pytest.raises(InputError, match=r"write \['home'\] for one word"):
            ask("home")
    for ask_many in (stream.predict_many, stream.score_many):
        with pytest.raises(InputError, match=r"write \['home'\] for one word"):
            ask_many(["home", "checkout"])
        with pytest.raises(InputError, match="put a single one in a list"):
            ask_many("home")
    with pytest.raises(InputError, match="for one word"):
        stream.frequencies(["home"])
    with pytest.raises(InputError, match="keys is a list"):
        stream.predict_many(keys="v7")


@pytest.mark.parametrize("end", [None, "END"])
def test_text_on_a_stream_of_characters_passes(client, name, end):
    stream = client.create_stream(name, end=end)
    stream.append_many([("k", "ACGT")])
    assert stream.append_many([["k", "NN"]]).position == stream.append("xy").position - 2


def test_exist_ok_names_the_settings_that_differ(client, name):
    same = {"window": 5, "refit": RefitPolicy(manual=True), "labels": {"team": "a"}}
    client.create_stream(name, "ab", **same)
    client.create_stream(name, "ba", exist_ok=True, **same)
    client.create_stream(name, exist_ok=True)
    other = {
        "window": 0,
        "alphabet": "abc",
        "covariates": {"x": "numeric"},
        "labels": {"team": "b"},
    }
    for setting, value in (other | {"predictor": "fitted", "refit": RefitPolicy()}).items():
        with pytest.raises(StreamWarning, match=setting.removesuffix("s")):
            client.create_stream(name, exist_ok=True, **{setting: value})
