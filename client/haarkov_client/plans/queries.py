"""What can be asked of a stream: predictions, scores, samples, forecasts and alerts."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from haarkov.errors import InputError
from haarkov_client.messages import requests
from haarkov_client.messages.requests import Covariates, Run, as_count
from haarkov_client.messages.results import Alert, Forecast, Prediction, Sampled, Scores
from haarkov_client.plans.streams import Handle, read
from haarkov_client.plans.texts import check_text
from haarkov_client.transport import Call, Plan, Watch, pages
from haarkov_proto.packing import CONTEXT_SYMBOLS, unpack
from haarkov_proto.v1 import stream_service_pb2 as pb
from haarkov_proto.v1 import symbols_pb2

_CALL_CONTEXTS = 1000


def predict(
    stream: Handle,
    context: Any = None,
    *,
    key: str | None = None,
    top_k: int | None = None,
    covariates: Covariates = None,
    min_position: int | None = None,
    candidates: Iterable[Any] | None = None,
    exclude: Iterable[Any] | None = None,
    exclude_seen: bool = False,
    attributes: Covariates = None,
    times: Any = None,
) -> Plan[Prediction]:
    """The distribution of the next symbol after what `key` has had, and then `context`.

    Parameters
    ----------
    context, key
        A context without a key begins a sequence. With neither, the key is the empty one.
    top_k
        List only so many of the likeliest symbols.
    covariates
        For each name, its value at the step that is predicted.
    min_position
        The least position that the answer must reflect; by default, this object's last append.
    candidates, exclude, exclude_seen
        List only `candidates`, less `exclude` and, with `exclude_seen`, the symbols so far.
        A candidate that the stream has not seen comes last, with `unseen_probability`.
    attributes, times
        What came with each symbol of `context`: lists of values by name, and seconds.

    Examples
    --------
    >>> stream.predict(key="v7", top_k=3, exclude_seen=True).probabilities
    """
    request = _predict_request(stream, top_k)
    key = "" if key is None and context is None else key
    _write_query(key, context, covariates, message := request.contexts.add())
    requests.write_past_events(attributes, times, message)
    requests.write_filters(candidates, exclude, exclude_seen, context, message)
    yield from check_text(stream, [context])
    reply = yield from read(stream, "Predict", request, min_position)
    return Prediction.of(reply.predictions[0], reply.position, reply.model_version)


def predict_many(
    stream: Handle,
    contexts: Iterable[Any] | None = None,
    *,
    keys: Iterable[str] | None = None,
    top_k: int | None = None,
    covariates: Covariates = None,
    min_position: int | None = None,
    candidates: Iterable[Any] | None = None,
    exclude: Iterable[Any] | None = None,
    exclude_seen: bool = False,
) -> Plan[list[Prediction]]:
    """Like `predict`, for many at once.

    Parameters
    ----------
    contexts, keys
        One of them, or both with the same length.
    top_k
        List only so many of the likeliest symbols.
    covariates
        For each name, a value for each prediction.
    min_position
        The least position that the answer must reflect; by default, this object's last append.
    candidates, exclude, exclude_seen
        As in `predict`. The first two are one list of symbols, or a list for each prediction.

    Examples
    --------
    >>> first, second = stream.predict_many(keys=["v7", "v8"], top_k=3)
    """
    given = [
        None if keys is None else requests.as_many(keys, "keys"),
        None if contexts is None else requests.as_many(contexts, "contexts"),
    ]
    columns = requests.as_columns(covariates)
    lengths = {len(items) for items in (*given, *columns.values()) if items is not None}
    if len(lengths) != 1 or given == [None, None]:
        raise InputError(
            "give keys or contexts, and as many of one as of the other and of covariates"
        )
    [count], messages = lengths, []
    allowed, barred = _for_each(candidates, count), _for_each(exclude, count)
    for index in range(count):
        key, context = (None if items is None else items[index] for items in given)
        message = symbols_pb2.Context()
        _write_query(key, context, {name: c[index] for name, c in columns.items()}, message)
        requests.write_filters(allowed[index], barred[index], exclude_seen, context, message)
        messages.append(
            (message, len(allowed[index] or ()) + len(barred[index] or ()), message.ByteSize())
        )
    yield from check_text(stream, given[1] or ())
    predictions = []
    for batch in requests.batches(messages, _CALL_CONTEXTS) if messages else ():
        request = _predict_request(stream, top_k)
        request.contexts.extend(batch)
        reply = yield from read(stream, "Predict", request, min_position)
        position, version = reply.position, reply.model_version
        predictions += [Prediction.of(each, position, version) for each in reply.predictions]
    return predictions


def _for_each(symbols: Any, count: int) -> list[Any]:
    if symbols is None or isinstance(symbols, str | bytes):
        return [symbols] * count
    items = list(symbols)
    if not items or isinstance(items[0], str | bytes) or not isinstance(items[0], Iterable):
        return [items] * count
    if len(items) != count:
        raise InputError(f"there are {len(items):,} lists of symbols for {count:,} predictions")
    return [list(item) for item in items]


def _predict_request(stream: Handle, top_k: int | None) -> pb.PredictRequest:
    count = 0 if top_k is None else as_count(top_k, "top_k", least=1, bits=32)
    return pb.PredictRequest(stream=stream.name, top_k=count)


def _write_query(
    key: str | None, context: Any, covariates: Covariates, message: symbols_pb2.Context
) -> None:
    requests.write_context(key, context, message)
    if covariates:
        requests.write_covariates(requests.one_step(covariates), message.covariates)


def score(
    stream: Handle,
    symbols: Any,
    covariates: Covariates = None,
    *,
    key: str | None = None,
    min_position: int | None = None,
    attributes: Covariates = None,
    times: Any = None,
) -> Plan[Scores]:
    """The surprisal of each symbol of a sequence, or of a continuation of `key`. Learns nothing.

    Parameters
    ----------
    symbols
        A str is a run of characters and bytes a run of integers; one word is `["word"]`.
    covariates
        For each name, a value for each symbol.
    key
        The sequence that they continue. By default they begin one.
    min_position
        The least position that the answer must reflect; by default, this object's last append.
    attributes, times
        What came with each symbol: lists of values by name, and seconds. Any may be left out.

    Examples
    --------
    >>> stream.score(["home", "cart"]).bits_per_symbol
    """
    run = requests.with_events(requests.as_run("", symbols, covariates), attributes, times)
    [scores] = yield from _score(stream, [run], key, min_position)
    return scores


def score_many(
    stream: Handle,
    sequences: Iterable[Any],
    covariates: Mapping[str, Iterable[Any]] | None = None,
    *,
    min_position: int | None = None,
) -> Plan[list[Scores]]:
    """Like `score`, for many whole sequences.

    Parameters
    ----------
    sequences
        Lists of symbols, or the result of `read_sequences` with all that was read beside them.
    covariates
        For each name, values shaped like `sequences`.
    min_position
        The least position that the answer must reflect; by default, this object's last append.

    Examples
    --------
    >>> [each.bits for each in stream.score_many([["home"], ["cart", "pay"]])]
    """
    if covariates is None and hasattr(sequences, "covariate_lists"):
        covariates = sequences.covariate_lists()
    read, sequences = sequences, requests.as_many(sequences, "sequences")
    columns = {name: list(values) for name, values in (covariates or {}).items()}
    if any(len(values) != len(sequences) for values in columns.values()):
        raise InputError("each covariate needs a list of values for each sequence")
    runs = [
        requests.as_run("", symbols, {name: values[index] for name, values in columns.items()})
        for index, symbols in enumerate(sequences)
    ]
    return (yield from _score(stream, requests.with_read_events(runs, read), None, min_position))


def _score(
    stream: Handle, runs: list[Run], key: str | None, min_position: int | None
) -> Plan[list[Scores]]:
    yield from check_text(stream, [run.symbols for run in runs])
    surprisals: list[float] = []
    for batch in requests.batches(part for run in runs for part in _scored_pieces(run, key)):
        request = pb.ScoreRequest(stream=stream.name, sequences=batch)
        reply = yield from read(stream, "Score", request, min_position)
        surprisals += reply.surprisals[:]
    scores, at = [], 0
    for run in runs:
        own = surprisals[at : (at := at + len(run.symbols))]
        scores.append(Scores(own, reply.position, reply.model_version))
    return scores


def _scored_pieces(run: Run, key: str | None) -> Iterator[tuple[pb.ScoredSequence, int, int]]:
    done = 0
    for piece, size in requests.pieces(run):
        message, omitted = pb.ScoredSequence(), max(done - CONTEXT_SYMBOLS, 0)
        requests.write_context(key, run.symbols[omitted:done], message.context)
        message.context.omitted_symbols = omitted
        requests.write_events(run.part(omitted, done).events, message.context)
        requests.write_run(piece, message)
        done += len(piece.symbols)
        yield message, len(piece.symbols), size + message.context.ByteSize()


def sample(
    stream: Handle,
    count: int,
    context: Any = None,
    *,
    key: str | None = None,
    seed: int | None = None,
    covariates: Covariates = None,
) -> Plan[Sampled]:
    """Draw a new sequence, or a continuation of `key` and `context`. Learns nothing.

    Parameters
    ----------
    count
        How many symbols to draw.
    context, key
        What they follow: the past of `key`, and then `context`.
    seed
        The same seed gives the same draw from the same state.
    covariates
        For each name, a value for each symbol drawn.

    Examples
    --------
    >>> stream.sample(10, ["home"], seed=0).symbols
    """
    request = pb.SampleRequest(stream=stream.name, count=as_count(count, "count", bits=32))
    if seed is not None:
        request.seed = as_count(seed, "seed", bits=64)
    requests.write_context(key, context, request.context)
    requests.write_covariates(requests.as_columns(covariates), request.context.covariates)
    yield from check_text(stream, [context])
    reply = yield from read(stream, "Sample", request, None)
    return Sampled(list(unpack(reply.symbols)), reply.position, reply.model_version)


def forecast(
    stream: Handle,
    context: Any = None,
    *,
    key: str | None = None,
    steps: int = 50,
    n_paths: int = 1000,
    seed: int = 0,
    top_k: int | None = None,
    covariates: Covariates = None,
    attributes: Covariates = None,
    times: Any = None,
    min_position: int | None = None,
) -> Plan[Forecast]:
    """How what `key` has had, and then `context`, may go on. Learns nothing.

    Parameters
    ----------
    context, key
        A context without a key begins a sequence. With neither, the key is the empty one.
    steps, n_paths, seed
        How far to look, how many paths to draw, and their seed.
    top_k
        List only so many of the likeliest symbols at each step.
    covariates
        For each name, one value, or one for each step.
    attributes, times
        What came with each symbol of `context`: lists of values by name, and seconds.
    min_position
        The least position that the answer must reflect; by default, this object's last append.

    Examples
    --------
    >>> stream.forecast(key="c1", steps=20).reach("refund")
    """
    request = pb.ForecastRequest(
        stream=stream.name,
        steps=as_count(steps, "steps", least=1, bits=32),
        paths=as_count(n_paths, "n_paths", least=2, bits=32),
        seed=as_count(seed, "seed", bits=64),
        top_k=_predict_request(stream, top_k).top_k,
    )
    requests.write_context("" if key is None and context is None else key, context, request.context)
    requests.write_past_events(attributes, times, request.context)
    listed = {
        name: values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        for name, values in (covariates or {}).items()
    }
    requests.write_covariates(requests.as_columns(listed), request.context.covariates)
    yield from check_text(stream, [context])
    return Forecast.of((yield from read(stream, "Forecast", request, min_position)))


def alerts(stream: Handle, after: int = 0) -> Plan[list[Alert]]:
    """The stored alerts at a position after this one, the oldest first.

    Parameters
    ----------
    after
        A position, such as that of the last alert that you have handled.

    Examples
    --------
    >>> for alert in stream.alerts(after=0):
    ...     print(alert.key, alert.p_value, alert.findings)
    """
    request = pb.ListAlertsRequest(stream=stream.name, after=as_count(after, "after"))
    return list(
        map(Alert.of, (yield from pages(Call("ListAlerts", request, stream.name), "alerts")))
    )


def alerts_as_they_come(stream: Handle, after: int) -> Watch:
    """Each new call goes on after the last alert received."""
    request = pb.WatchAlertsRequest(stream=stream.name, after=as_count(after, "after"))

    def read(response: pb.WatchAlertsResponse) -> list[Alert]:
        request.after = max([request.after, *(alert.position for alert in response.alerts)])
        return list(map(Alert.of, response.alerts))

    return Watch(Call("WatchAlerts", request, stream.name), read, lambda _: False)


def accept(stream: Handle, alerts: Alert | int | Iterable[Alert | int]) -> Plan[None]:
    """Mark one alert or many, or their positions, as normal. The next refit learns from them."""
    given = alerts if isinstance(alerts, Iterable) else [alerts]
    positions = [as_count(getattr(each, "position", each), "a position") for each in given]
    yield Call(
        "AcceptAlerts", pb.AcceptAlertsRequest(stream=stream.name, positions=positions), stream.name
    )
