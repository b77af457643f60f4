"""What a term saw, in words."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from haarkov._types import Codes
from haarkov.markov.data.alphabet import Symbol
from haarkov.markov.data.covariates import Covariate
from haarkov.markov.data.events import DAY, HOUR, MISSING
from haarkov.markov.features import templates as kinds
from haarkov.markov.features.bases import Basis, Family, Template
from haarkov.markov.features.window import LONGEST_MATCH, RATE_SPAN
from haarkov.markov.fitted.catalogue import REACH
from haarkov.markov.inspect.spelling import Spelling

_NAMED = 4  # symbols in a list
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_UNITS = (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
_DATES = (1e8, 1e10)  # seconds since 1970 that are plausible as dates: 1973 to 2286


class Wording:
    """For the prediction of `code` after `history`.

    A template of the window has a value for each decision, so its words give the facts themselves.
    """

    def __init__(
        self, symbols: list[Symbol], covariates: list[Covariate], history: Codes, code: int
    ) -> None:
        self._symbols, self._covariates, self._code = symbols, covariates, code
        self._history: list[int] = history.tolist()
        self._known = [each for each in self._history if each < len(symbols)]
        self._quote = Spelling(symbols).quote

    def of(self, basis: Basis, values: list[int]) -> str:
        """The node of the basis that these values lead to."""
        if basis.family == Family.TREE and values:
            at_start = values[-1] == len(self._symbols)
            context = self._quote([self._symbols[code] for code in values[::-1][at_start:]])
            return " ".join(filter(None, ["after", "the start" * at_start, context]))
        # A template that refines an earlier one takes its place.
        words = {
            self._subject(template): self._describe(template, value)
            for template, value in zip(basis.templates, values, strict=False)
        }
        slope = (
            [f"the slope of {self._covariates[basis.slope // 2].name}"] if basis.slope >= 0 else []
        )
        return "; ".join([*slope, *words.values()]) or "base rate"

    def of_components(self) -> list[str]:
        """The interpolation's components after the logistic model, but for the catalogue."""
        last = self._known[-1:] == self._history[-1:] != [] and self._name(self._known[-1])
        return [
            "smoothing towards the commonest symbols",
            f"smoothing towards what followed {last or 'the start'}",
            f"{self._name(self._code)} is {self._known.count(self._code)} of the last "
            f"{len(self._known)} symbols"
            if self._known
            else "the sequence has no symbols of its own yet",
            _OF_THE_WINDOW[kinds.MATCH](self),
        ]

    def of_related(self, items: list[int], met: bool) -> str:
        if self._code in self._known[-REACH:]:
            return f"{self._name(self._code)} is among the recent items already"
        names = " and ".join(map(self._name, items))
        if not names:
            return "its popularity, with no recent item related to it"
        return f"{'often occurs' if met else 'resembles what occurs'} with {names}"

    def _subject(self, template: Template) -> Any:
        if template[0] == kinds.COVARIATE:
            return self._covariates[template[1] // 2].name
        return _REFINES.get(template[0], template[0]), template[1] * (template[0] == kinds.LAG)

    def _describe(self, template: Template, value: int) -> str:
        kind, first, second, *_ = template
        if kind == kinds.LAG:
            symbol = "the start" if value >= len(self._symbols) else self._name(value)
            return f"{symbol} at lag {first}"
        if kind == kinds.PARITY:
            return f"parity {value} of lags {', '.join(str(lag) for lag in template[1:] if lag)}"
        if kind == kinds.POSITION_BAND:
            low, high = kinds.band_range(value)
            return f"position {low} or later" if high >= 255 else f"position {_span(low, high)}"
        if kind == kinds.POSITION:
            return f"position {value}"
        if kind == kinds.PHASE:
            low, stop = (-(-n * first // second) for n in (value, value + 1))
            return f"step {_span(low, stop - 1)} of a period of {first}"
        if kind == kinds.COVARIATE:
            return _covariate(self._covariates[first // 2], value)
        return _OF_THE_WINDOW[kind](self) if kind in _OF_THE_WINDOW else kinds.KINDS[kind].meaning

    def _name(self, code: int) -> str:
        return self._quote([self._symbols[code]])

    def _list(self, items: Iterable[str]) -> str:
        items = list(items)
        more = f" and {len(items) - _NAMED} more" * (len(items) > _NAMED)
        return ", ".join(items[:_NAMED]) + more or "nothing"

    def _lacking(self, codes: list[int]) -> str:
        return f", but not {self._name(self._code)}" * (bool(codes) and self._code not in codes)

    def _seen(self) -> str:
        distinct = sorted(dict.fromkeys(self._known[::-1]), key=lambda code: code != self._code)
        return f"seen earlier: {self._list(map(self._name, distinct))}{self._lacking(distinct)}"

    def _counted(self, codes: list[int]) -> str:
        counts = sorted(Counter(codes).most_common(), key=lambda pair: pair[0] != self._code)
        return self._list(
            f"{self._name(code)} ({_times(n)})" for code, n in counts
        ) + self._lacking(codes)

    def _counts(self) -> str:
        return f"so far: {self._counted(self._known)}"

    def _rate(self) -> str:
        recent = self._known[-RATE_SPAN:]
        return f"in the last {len(recent)}: {self._counted(recent)}"

    def _recent(self) -> str:
        latest = list(dict.fromkeys(self._known[::-1]))
        names = ", ".join(map(self._name, latest[:_NAMED]))
        if self._code not in latest:
            return f"most recently {names}{self._lacking(latest)}"
        lag = self._history[::-1].index(self._code) + 1
        return f"most recently {names}, with {self._name(self._code)} last at lag {lag}"

    def _match(self) -> str:
        history, longest, follower = self._history, 0, self._code
        for end in range(1, len(history)):
            length, room = 0, min(end, LONGEST_MATCH)
            while length < room and history[end - 1 - length] == history[-1 - length]:
                length += 1
            if length >= longest and history[end] < len(self._symbols):
                longest, follower = length, history[end]
        if not longest:
            return "the sequence holds no earlier copy of this context"
        context = "the last symbol" if longest == 1 else f"the last {longest} symbols"
        return f"{self._name(follower)} followed an earlier copy of {context}"


_OF_THE_WINDOW = {
    kinds.SYMBOL_SET: Wording._seen,
    kinds.SEEN: Wording._seen,
    kinds.SYMBOL_COUNTS: Wording._counts,
    kinds.TALLY: Wording._counts,
    kinds.RATE: Wording._rate,
    kinds.RECENT: Wording._recent,
    kinds.MATCH: Wording._match,
    kinds.MATCHES: Wording._match,
}
_REFINES = {
    kinds.MATCHES: kinds.MATCH,
    kinds.SYMBOL_COUNTS: kinds.SYMBOL_SET,
    kinds.POSITION: kinds.POSITION_BAND,
}


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"


def _span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low} to {high}"


def _covariate(covariate: Covariate, value: int) -> str:
    feature, attribute = covariate.derived or ("", None)
    if covariate.categories is not None:
        label = covariate.categories[value]
        if feature == "changed":
            return f"{attribute} {'changed' if label == 'yes' else 'did not change'}"
        return f"{covariate.name} is {'missing' if feature and label == MISSING else repr(label)}"
    cuts, name = covariate.cuts, attribute or covariate.name
    if feature == "weekday":
        first, stop = (int(day) for day in [0, *cuts, 7][value : value + 2])
        return "on " + " or ".join(_WEEKDAYS[max(first, 0) : stop])
    write = _date if feature == "date" else _duration if feature in _DURATIONS else "{:g}".format
    low = f"{write(cuts[value - 1])} <= " if value else ""
    high = f" < {write(cuts[value])}" if value < len(cuts) else ""
    return f"{low}{name}{high}"


_DURATIONS = ("gap", "previous gap", "elapsed")


def _duration(seconds: float) -> str:
    unit, size = next((pair for pair in _UNITS if abs(seconds) >= pair[1]), _UNITS[-1])
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def _date(seconds: float) -> str:
    if not _DATES[0] < seconds < _DATES[1]:
        return f"{seconds:g}"
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M")
