"""From what users give a `VLMC` to codes: whole sequences with their ends, and open contexts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from haarkov._checks import check_unmasked
from haarkov._types import Array, Codes
from haarkov.errors import InputError
from haarkov.markov.data.alphabet import Alphabet, Symbol
from haarkov.markov.data.corpus import Corpus, carried_covariates, completed, to_corpus
from haarkov.markov.data.covariates import Covariate
from haarkov.markov.data.events import Events, carried_events, derive_next, to_events
from haarkov.markov.protocol import NO_END, Covariates


def training_corpus(
    data: Any, given: Alphabet | None, end: Any, weights: Any = None, covariates: Covariates = None
) -> tuple[Corpus, Alphabet]:
    """The end joins the alphabet, even a closed one, unless it is in there."""
    covariates = carried_covariates(data) if covariates is None else covariates
    if given is not None and end is not None:
        given = Alphabet(given.opened().extended([end]).symbols, given.closed)
    corpus, alphabet = to_corpus(data, given, weights, covariates)
    if end is None or not len(corpus.codes):
        return completed(corpus, carried_events(data), None), alphabet
    alphabet = alphabet.extended([end])
    return completed(corpus, carried_events(data), int(alphabet.encode([end])[0])), alphabet


@dataclass(frozen=True)
class Inputs:
    """Encodes for one fitted model."""

    alphabet: Alphabet
    end: int
    covariates: list[Covariate]
    reads_events: bool

    @property
    def end_symbol(self) -> Symbol | None:
        return None if self.end == NO_END else self.alphabet.symbols[self.end]

    @property
    def attributes(self) -> list[str]:
        derived = (covariate.derived for covariate in self.covariates)
        return sorted({key.attribute for key in derived if key and key.attribute is not None})

    def corpus(self, data: Any, weights: Any, covariates: Covariates) -> Corpus:
        """Whole sequences to score."""
        self.alphabet.refuse_words(data, self.end_symbol)
        if covariates is None:
            names = {c.name for c in self.covariates if c.derived is None}
            covariates = {k: v for k, v in carried_covariates(data).items() if k in names}
        corpus = to_corpus(data, self.alphabet, weights, covariates)[0]
        end = None if self.end == NO_END else self.end
        return completed(corpus, self._carried(data), end).checked(len(self.alphabet) + 1)

    def context(
        self, context: Any, covariates: Covariates = None, attributes: Any = None, times: Any = None
    ) -> tuple[Codes, Covariates]:
        """The history, and all that is known of the next step."""
        given, events = attributes is not None or times is not None, None
        if _was_read(context):
            if len(context) != 1 or given:
                raise InputError(
                    "a context from read_sequences is one sequence, with its own attributes and "
                    "times; predict_many takes several"
                )
            history = self.alphabet.recode(context.alphabet, context.codes)
            events = self._carried(context)
        else:
            self.alphabet.refuse_words(context, self.end_symbol)
            history = self.alphabet.encode(context)
        if given and (events := to_events(attributes, times, len(history))):
            if not self.reads_events:
                raise InputError("the model was fitted without attributes and timing")
            if unknown := sorted(events.attributes.keys() - self.attributes):
                raise InputError(f"the model reads {self.attributes}, and no {unknown[0]!r}")
        self._require_open(history)
        if events:
            derived = derive_next(events, np.array([0, len(history)]))
            covariates = {**({} if covariates is None else covariates), **derived}
        return history, covariates

    def contexts(self, contexts: Any, covariates: Covariates) -> tuple[Corpus, Covariates]:
        """Many histories, as `listed` gives them, and all that is known of the step after each."""
        events = self._carried(contexts)
        corpus = Corpus(np.empty(0, np.int32), np.zeros(1, np.int64))
        if len(contexts):
            corpus = to_corpus(contexts, self.alphabet)[0]
        self._require_open(corpus.codes)
        known: dict[Any, Array] = dict(each_step(covariates, corpus.n_sequences))
        return corpus, known | (derive_next(events, corpus.starts) if events else {})

    def listed(self, contexts: Any) -> Any:
        """The contexts in a form that can be read twice."""
        if _was_read(contexts):
            return contexts
        if isinstance(contexts, str | bytes) or not hasattr(contexts, "__iter__"):
            raise InputError("contexts is a list of contexts; put a single one in a list")
        contexts, symbols = list(contexts), enumerate(self.alphabet.symbols)
        of_letters = all(isinstance(s, str) and len(s) == 1 for c, s in symbols if c != self.end)
        if any(not (of_letters if isinstance(c, str) else hasattr(c, "__len__")) for c in contexts):
            raise InputError("each context is a list of symbols; put a single one in a list")
        return [list(c) if isinstance(c, str | bytes) else c for c in contexts]

    def _carried(self, data: Any) -> Events:
        """The events that were read with the data, as far as the model reads them."""
        if not self.reads_events:
            return Events({})
        attributes, times = carried_events(data)
        return Events({k: attributes[k] for k in self.attributes if k in attributes}, times)

    def _require_open(self, codes: Codes) -> None:
        if self.end != NO_END and (codes == self.end).any():
            raise InputError(f"nothing follows the end, and the context holds {self.end_symbol!r}")


def each_step(covariates: Covariates, n_steps: int) -> dict[str, Array]:
    """Columns of that length; a single value holds for all."""
    if covariates is not None and not hasattr(covariates, "items"):
        raise InputError("covariates are a mapping from each name to its values")
    columns = {}
    for name, values in ({} if covariates is None else covariates).items():
        check_unmasked(f"covariate {name!r}", values)
        column = np.asarray(values, object)
        if column.ndim and column.shape != (n_steps,):
            raise InputError(f"covariate {name!r} has {column.size} values for {n_steps} steps")
        columns[name] = np.broadcast_to(column, n_steps)
    return columns


def _was_read(data: Any) -> bool:
    return hasattr(data, "attribute_columns")
