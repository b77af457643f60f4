"""A str is a run of characters. This stops, or warns, where one seems to be meant as a word."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from haarkov.errors import InputError
from haarkov_client.errors import StreamWarning
from haarkov_client.plans.streams import Handle, read
from haarkov_client.transport import Plan
from haarkov_proto.packing import unpack
from haarkov_proto.v1 import stream_service_pb2 as pb

WHOLE = "Whole sequences with no keys go to append_sequences"
_ANY_LETTERS: frozenset[Any] = frozenset([None])  # the stream has no words to take a str for


def check_text(
    stream: Handle, sequences: Iterable[Any], pair_keys: Sequence[str] = ()
) -> Plan[None]:
    """`pair_keys` are the keys, if they came in lists of two that may be whole sequences.

    The alphabet is fetched once for a stream of characters, and else when a new letter comes.
    """
    if stream._letters is _ANY_LETTERS:
        return
    texts = [text for text in sequences if isinstance(text, str) and len(text) > 1]
    if not (texts := [text for text in texts if not stream._letters.issuperset(text)]):
        return
    request = pb.GetStreamRequest(stream=stream.name, include_alphabet=True)
    found = yield from read(stream, "GetStream", request, None)
    known = {*unpack(found.alphabet)} - {*unpack(found.end)}
    words = {symbol for symbol in known if isinstance(symbol, str) and len(symbol) > 1}
    stream._letters = frozenset(known - words) if words or not known else _ANY_LETTERS
    texts = [text for text in texts if not known.issuperset(text)]
    if not texts or not (words or (pair_keys and not known)):
        return
    text = next((text for text in texts if text in words), texts[0])
    message = (
        f"{text!r:.60} is a run of characters, {'on a stream of words' if words else 'here'}; "
        f"write [{text!r:.60}] for one word, or list({text!r:.60}) for its letters"
        + (f". {WHOLE}" if pair_keys else "")
    )
    if text in words or not words.isdisjoint(pair_keys):
        raise InputError(message)
    warnings.warn(message, StreamWarning, stacklevel=2)
