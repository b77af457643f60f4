"""Fits on a server."""

from functools import partial
from typing import Any

from haarkov import progress
from haarkov_client.messages import fits as messages
from haarkov_client.messages.fits import FitInfo
from haarkov_client.plans.streams import deleting
from haarkov_client.transport import Call, Download, Plan, Tidy, Watch, pages
from haarkov_proto.v1 import fit_service_pb2 as pb


class Handle:
    def __init__(self, transport: Any, fit_id: str) -> None:
        self._transport = transport
        self.id = fit_id

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.id!r})"


def fit(
    _: object, target: Any, /, *args: Any, timeout: float | None = None, **named: Any
) -> Plan[Any]:
    """Fit on the server, and return what the local call returns.

    It gives the same warnings, and leaves nothing on the server, even if it is interrupted.

    Parameters
    ----------
    target
        An estimator, or a path function.
    *args, **named
        The arguments of its `fit`, or of the function.
    timeout
        Seconds from the upload's end.

    Examples
    --------
    >>> lasso = client.fit(haarkov.Lasso(alpha=0.1), X, y)
    """
    remote = Handle(None, (yield from start_fit(None, target, *args, timeout=timeout, **named)))
    try:
        return messages.adopt(target, (yield from result(remote)))
    finally:  # if this fails, its retention removes it
        yield Tidy(Call("DeleteFit", pb.DeleteFitRequest(id=remote.id)))


def start_fit(
    _: object, target: Any, /, *args: Any, timeout: float | None = None, **named: Any
) -> Plan[str]:
    """Like `fit`, but return as soon as the server has stored the data."""
    upload = yield partial(messages.fit_upload, target, args, named, timeout)
    return str((yield Call("CreateFit", upload.messages)).id)


def list_fits(_: object) -> Plan[list[FitInfo]]:
    """The fits on the server, the newest first."""
    listed = yield from pages(Call("ListFits", pb.ListFitsRequest()), "fits")
    return list(map(messages.read_info, listed))


def info(remote: Handle) -> Plan[FitInfo]:
    """Its present state."""
    return messages.read_info((yield Call("GetFit", pb.GetFitRequest(id=remote.id))))


def states(remote: Handle) -> Watch:
    call = Call("WatchFit", pb.WatchFitRequest(id=remote.id))
    return Watch(call, messages.read_info, lambda state: state.finished)


def wait(remote: Handle) -> Plan[FitInfo]:
    """Wait, reporting to `haarkov.progress`, and raise unless it succeeded."""

    def report(fit: pb.Fit) -> FitInfo:
        progress.report(fit.progress)
        return messages.read_info(fit)

    last: FitInfo = yield states(remote)._replace(read=report)
    messages.require_success(last)
    return last


def result(remote: Handle) -> Plan[Any]:
    """Wait for the fitted estimator or the path."""
    request = pb.GetFitResultRequest(id=remote.id, format=pb.RESULT_FORMAT_MODEL_FILE)
    content = yield from _value(remote, Call("GetFitResult", request))
    return (yield partial(messages.read_result, content))


def predict(remote: Handle, /, *args: Any, method: str = "predict", **named: Any) -> Plan[Any]:
    """Wait for the fit, and call a prediction method of the estimator on the server.

    Parameters
    ----------
    *args, **named
        The method's arguments.
    method
        "predict", "predict_proba", "predict_log_proba", "decision_function", "score", "surprisal",
        "log_loss", "score_sequences", "accuracy" or "sample".

    Examples
    --------
    >>> client.start_fit(haarkov.LassoCV(), X, y).predict(X[:3])
    """
    upload = yield partial(messages.prediction_upload, remote.id, method, args, named)
    return (yield from _value(remote, Call("PredictWithFit", upload.messages)))


def cancel(remote: Handle) -> Plan[FitInfo]:
    """Stop the fit. It stays listed until it is deleted."""
    return messages.read_info((yield Call("CancelFit", pb.CancelFitRequest(id=remote.id))))


def delete(remote: Handle) -> Plan[None]:
    """Stop the fit, and remove it with its data and result."""
    return deleting(Call("DeleteFit", pb.DeleteFitRequest(id=remote.id)))


def _value(remote: Handle, call: Call) -> Plan[Any]:
    yield from wait(remote)
    first, body = yield Download(call)
    return messages.read_value(first.header, body)
