import numpy as np
import pytest

from haarkov import VLMC
from haarkov.markov.features import bases
from haarkov.markov.features import templates as kinds
from haarkov.markov.inspect.wording import Wording

SYMBOLS = ["lab", "scan", "ward", "home"]
HISTORY = np.array([0, 1, 2, 0, 0, 1], np.int32)


@pytest.mark.parametrize(
    ("basis", "code", "words"),
    [
        (bases.seen(), 3, "seen earlier: scan, lab, ward, but not home"),
        (bases.tally(), 2, "so far: ward (once), lab (3 times), scan (2 times)"),
        (bases.rate(), 0, "in the last 6: lab (3 times), scan (2 times), ward (once)"),
        (bases.recent(), 2, "most recently scan, lab, ward, with ward last at lag 4"),
        (bases.match(), 0, "ward followed an earlier copy of the last 2 symbols"),
    ],
)
def test_a_term_of_the_window_names_what_it_saw(basis, code, words):
    assert Wording(SYMBOLS, [], HISTORY, code).of(basis, [0]) == words


def test_an_estimate_with_nothing_to_go_on_says_so():
    *_, own, copy = Wording(SYMBOLS, [], HISTORY[:0], 0).of_components()
    assert own == "the sequence has no symbols of its own yet"
    assert copy == "the sequence holds no earlier copy of this context"


def test_no_kind_of_template_is_left_to_its_general_meaning():
    wording = Wording(SYMBOLS, [], HISTORY, 0)
    for kind, traits in kinds.KINDS.items():
        if kind != kinds.COVARIATE:
            basis = bases.Basis(bases.Family.LAG, (bases.template(kind, 1, 1),))
            assert wording.of(basis, [0]) != traits.meaning


def test_trifles_share_one_term_and_the_sum_holds():
    data = np.random.default_rng(0).integers(3, size=(50, 30)).tolist()
    model = VLMC(max_depth=6, alpha=2e-3, l1_ratio=0.01, seen=True).fit(data)
    _, *strong, rest = terms = model.explain(data[0][:20], 1)
    assert "weaker term" in rest.description and all(abs(t.effect) >= 0.02 for t in strong)
    p = model.predict_proba(data[0][:20])[1]
    assert sum(term.effect for term in terms) == pytest.approx(np.log(p))
