"""Appending and predicting in turn over one bidirectional call, which resumes when it is cut."""

from typing import Any, Self

from haarkov_client.conversation import AsyncConversation, Conversation
from haarkov_client.messages import requests
from haarkov_client.messages.requests import Covariates
from haarkov_client.messages.results import Appended, Prediction, Step
from haarkov_client.plans.streams import Handle, new_request_id
from haarkov_client.plans.texts import check_text
from haarkov_client.transport import AsyncTransport, Transport
from haarkov_proto.v1 import stream_service_pb2 as pb


class _Turns:
    """After a cut, the unanswered turn is sent again with its id and the last position seen."""

    _conversation: Conversation | AsyncConversation

    def __init__(self, stream: Handle, top_k: int | None) -> None:
        self._stream = stream
        self._top_k = 0 if top_k is None else requests.as_count(top_k, "top_k", least=1, bits=32)
        self._position = 0

    def close(self) -> None:
        self._conversation.close()

    def _request(self, run: requests.Run, next_covariates: Covariates) -> pb.ExchangeRequest:
        request = pb.ExchangeRequest(
            stream=self._stream.name,
            request_id=new_request_id(),
            min_position=self._position,
            top_k=self._top_k,
        )
        requests.write_run(run, request.sequence)
        requests.write_covariates(requests.one_step(next_covariates), request.next_covariates)
        return request

    def _step(self, run: requests.Run, response: pb.ExchangeResponse) -> Step:
        self._position = response.position
        self._stream.position = max(self._stream.position, response.position)
        prediction = None
        if response.HasField("prediction"):
            prediction = Prediction.of(
                response.prediction, response.position, response.model_version
            )
        return Step(Appended.of([(run.size, response.appended)], True), prediction)


class Exchange(_Turns):
    """Appends and predictions in turn over one call, from `Stream.exchange`.

    Use it from one thread, and close it or use it in a `with` block.

    Examples
    --------
    >>> with stream.exchange(top_k=1) as exchange:
    ...     step = exchange.send(["home"], key="v7")
    ...     print(step.surprisals, step.prediction.probabilities)
    """

    _conversation: Conversation

    def __init__(self, transport: Transport, stream: Handle, top_k: int | None) -> None:
        super().__init__(stream, top_k)
        self._transport = transport
        self._conversation = Conversation(transport, "Exchange", stream.name)

    def send(
        self,
        symbols: Any,
        key: str = "",
        covariates: Covariates = None,
        *,
        next_covariates: Covariates = None,
        end: bool = False,
        attributes: Covariates = None,
        times: Any = None,
    ) -> Step:
        """Append symbols, and get their surprisals and the key's next prediction.

        Parameters
        ----------
        symbols, key, covariates, end, attributes, times
            As in `Stream.append`.
        next_covariates
            For each name, its value at the step that is predicted.
        """
        run = requests.with_events(
            requests.as_run(key, symbols, covariates), attributes, times, end
        )
        request = self._request(run, next_covariates)
        self._transport.run(check_text(self._stream, [run.symbols]))
        return self._step(run, self._conversation.turn(lambda _: request))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncExchange(_Turns):
    """Use it from one task, and close it or use it in an `async with` block."""

    _conversation: AsyncConversation

    def __init__(self, transport: AsyncTransport, stream: Handle, top_k: int | None) -> None:
        super().__init__(stream, top_k)
        self._transport = transport
        self._conversation = AsyncConversation(transport, "Exchange", stream.name)

    async def send(
        self,
        symbols: Any,
        key: str = "",
        covariates: Covariates = None,
        *,
        next_covariates: Covariates = None,
        end: bool = False,
        attributes: Covariates = None,
        times: Any = None,
    ) -> Step:
        """Append symbols, and get their surprisals and the key's next prediction."""
        run = requests.with_events(
            requests.as_run(key, symbols, covariates), attributes, times, end
        )
        request = self._request(run, next_covariates)
        await self._transport.run(check_text(self._stream, [run.symbols]))
        return self._step(run, await self._conversation.turn(lambda _: request))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
