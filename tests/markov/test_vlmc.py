"""What users can count on from `VLMC`."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score

import haarkov
from benchmarks.sequences.sources import example_1
from haarkov import VLMC, progress

FORMS = [
    {},
    {"criterion": "bic"},
    {"criterion": "aic", "basis": "indicator", "response": "binary"},
    {"response": "multinomial"},
    {"alpha": 0.003, "basis": "haar", "response": "binary"},
    {"criterion": "bic", "penalty": "log"},
    {"criterion": "bic", "refit": True, "hierarchical": True},
    {"l1_ratio": 0.5, "depth_growth": 1.3, "seen": True, "position": True, "lags": 5},
]


def walk(n, seed=0):
    """Mostly a, b, c, d in turn."""
    steps = np.random.default_rng(seed).choice(3, n, p=[0.1, 0.8, 0.1])
    return "".join("abcd"[i] for i in np.cumsum(steps) % 4)


@pytest.fixture(scope="module", params=FORMS, ids=str)
def model(request):
    return VLMC("abcd", **request.param).fit(walk(1500))


def test_every_form_comes_close_to_the_entropy(model):
    assert model.converged_ and 0 <= model.gap_ < 2e-3
    assert model.log_loss(walk(5000, 1)) == pytest.approx(0.922, abs=0.05)


def test_probabilities_surprisal_and_explanation_agree(model):
    text = walk(30, 2)
    for t, bits in enumerate(model.surprisal(text)):
        p = model.predict_proba(text[:t])
        assert p.sum() == pytest.approx(1) and p.min() > 0
        assert -math.log2(p["abcd".index(text[t])]) == pytest.approx(bits)
        effects = [term.effect for term in model.explain(text[:t], text[t])]
        assert sum(effects) == pytest.approx(-bits * math.log(2), abs=1e-6)


def test_samples_follow_the_model(model):
    drawn = model.sample(4000, random_state=0)
    assert drawn == model.sample(4000, random_state=0) != model.sample(4000, random_state=1)
    assert model.log_loss(drawn) == pytest.approx(0.93, abs=0.12)


def test_contexts_count_what_followed_them(model):
    text = walk(1500)
    for context in (c for c in model.contexts(30) if not c.at_start):
        before = "".join(context.symbols)
        counts = [sum(text.startswith(before + s, t) for t in range(1500)) for s in "abcd"]
        assert context.counts.tolist() == counts
        assert context.probabilities.sum() == pytest.approx(1)
    assert "1,500" in model.tree()


def test_the_published_counts_of_the_earthquakes(shared_data):
    weeks = (shared_data / "sequences/quakes.txt").read_text().strip()
    found = {
        "".join(c.symbols): c.counts.tolist() for c in VLMC(criterion="aic").fit(weeks).contexts()
    }
    assert found[""] == [5126, 1291] and found["0"] == [4185, 940] and found["1"] == [940, 351]
    assert found["00"] == [3460, 725] and found["000"] == [2883, 577]


def test_a_fixed_alpha_solves_the_papers_problem():
    bits = example_1(3000, 0)
    path = haarkov.markov_path(bits, 6, [0.003], 1e-9, "keep")
    assert VLMC(max_depth=6, alpha=0.003, tol=1e-9).fit(bits).objective_ == pytest.approx(
        path.objectives[0]
    )


def test_a_ridge_reaches_below_contexts_that_one_outcome_follows():
    model = VLMC(alpha=0.01, l1_ratio=0.1, max_depth=10, tol=1e-9).fit([0, 0, 1, 0, 0, 1] * 100)
    assert model.objective_ == pytest.approx(0.0473, abs=5e-5)


def test_the_objective_is_that_of_the_model_returned():
    bits = example_1(3000, 0)
    given = {"max_depth": 1, "alpha": 0.01, "basis": "haar", "tol": 1e-10}
    model = VLMC(penalty="log", c=0.4, **given).fit(bits)
    after_0, after_1 = (np.diff(np.log(model.predict_proba([0, bit])))[0] for bit in (0, 1))
    penalty = 0.01 * 0.4 * math.log1p(abs(after_0 - after_1) / 2 / 0.4)
    assert model.objective_ == pytest.approx(model.log_loss(bits) * math.log(2) + penalty)
    for kind in ("l1", "log"):
        model = VLMC(refit=True, penalty=kind, **given).fit(bits)
        assert model.objective_ == pytest.approx(model.log_loss(bits) * math.log(2), abs=1e-5)


def test_the_log_penalty_gives_up_on_a_flat_valley_and_says_so():
    bits, steps = np.random.default_rng(1).integers(2, size=300), []
    model = VLMC(range(3), 4, alpha=1e-7, period=30, penalty="log", response="multinomial")
    with pytest.warns(ConvergenceWarning), progress.watch(steps.append):
        model.fit(bits)
    assert len(steps) < 10_000 and model.objective_ == pytest.approx(0.56753, abs=1e-4)


def test_a_long_sequence_of_a_few_of_the_declared_symbols():
    model = VLMC(alphabet=range(8)).fit(np.random.default_rng(0).integers(3, size=300_000))
    np.testing.assert_allclose(model.predict_proba([0, 1]), [1 / 3] * 3 + [0] * 5, atol=0.02)


def test_covariates_that_were_read_with_the_sequences_are_used():
    shift = np.random.default_rng(0).choice(["day", "night"], 600)
    frame = pd.DataFrame({"case": np.arange(600) // 6, "activity": shift == "day", "shift": shift})
    log = haarkov.read_sequences(frame.astype(str), covariates=["shift"])
    model, without = VLMC().fit(log), VLMC().fit(log, covariates={})
    assert model.covariates_ == model.update(log).covariates_ == {"shift": "categorical"}
    assert model.log_loss(log) < 0.1 < 0.9 < without.log_loss(log) and model.accuracy(log) == 1
    assert model.log_loss(log) == model.log_loss(log.to_lists(), None, log.covariate_lists())
    with pytest.warns(UserWarning, match="leaves out the covariates"):
        haarkov.markov_path(log, 1)


@pytest.mark.parametrize("shape", [list, np.array])
def test_any_bytes_are_a_category(shape):
    kinds = [[b"\xe9", b"\xe8", "\xe9".encode()][i] for i in np.random.default_rng(0).choice(3, 90)]
    fitted = VLMC().fit([kinds[:40], kinds[40:]], covariates={"kind": shape(kinds)})
    model = VLMC.from_bytes(fitted.to_bytes())
    assert all(model.predict([], {"kind": kind}) == kind for kind in set(kinds))


def test_scikit_learn_searches_over_a_list_of_sequences():
    data = [list(walk(40 + seed, seed)) for seed in range(30)]
    assert GridSearchCV(VLMC(), {"max_depth": [0, 1]}, cv=3).fit(data).best_params_["max_depth"]
    first = cross_val_score(VLMC(criterion="bic"), data, cv=3, error_score="raise")[0]
    assert first == -VLMC(criterion="bic").fit(data[10:]).log_loss(data[:10])


def test_depth_is_found_from_the_data():
    assert VLMC(criterion="bic").fit(example_1(100_000, 0)).depth_ == 5
    assert VLMC(max_depth=2).fit(example_1(5000, 0)).depth_ == 2
    assert VLMC(auto_features=False).fit(("a" * 60 + "b") * 60).predict("b" + "a" * 60) == "b"


@pytest.mark.parametrize(
    "data", ["abab" * 20, b"abab" * 20, [7, -1] * 40, ["NA", ""] * 40, np.array([b"x", b"yz"] * 40)]
)
def test_symbols_come_back_as_they_were_given(data):
    model, symbols = VLMC().fit(data), np.asarray(list(data)).tolist()
    assert model.alphabet_ == sorted(set(symbols))
    assert model.predict(data[:3]) == symbols[3] and type(model.sample(1)[0]) is type(symbols[0])


@pytest.mark.parametrize("options", FORMS[:4], ids=str)
def test_what_never_occurred_is_possible(options):
    model = VLMC("abc", **options).fit("ab" * 500)
    assert model.log_loss("abab") < min(model.log_loss("abba"), model.log_loss("abca"))
    assert np.isfinite(model.surprisal("abbacc")).all() and model.predict_proba("cc").min() > 0


def test_an_open_alphabet_keeps_mass_for_new_symbols_and_a_closed_one_refuses_them():
    model = VLMC().fit("ab" * 50)
    assert model.surprisal("abz")[2] == pytest.approx(-math.log2(model.unseen_probability_))
    assert model.predict("zzab") == "a"
    with pytest.raises(haarkov.InputError, match="'z' is not in the closed alphabet"):
        VLMC("ab").fit("ab" * 50).log_loss("abz")


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_a_weight_of_three_is_three_copies(criterion):
    a, b = list(walk(300)), list(walk(200, 1))
    for data, weights in (([a, b], [3, 1]), ([a], [3])):
        weighted = VLMC(criterion=criterion).fit(data, weights)
        assert weighted.to_bytes() == VLMC(criterion=criterion).fit([*data, a, a]).to_bytes()


def test_no_context_crosses_from_one_sequence_into_another():
    model = VLMC().fit([list("aaaa"), list("bbbb")] * 100)
    counts = {c.symbols: c.counts.tolist() for c in model.contexts() if not c.at_start}
    assert counts[("a",)] == [300, 0] and counts[("b",)] == [0, 300]
    assert model.predict_proba("a")[0] > 0.99
    assert model.predict_proba()[0] == pytest.approx(0.5, abs=0.01)


def test_independent_symbols_leave_the_root_whose_parameters_count():
    data = np.random.default_rng(1).choice(3, 3000, p=[0.7, 0.2, 0.1])
    model, counts = VLMC(criterion="bic").fit(data), np.bincount(data)
    assert model.n_terms_ == model.depth_ == 0 and len(model.sample(5)) == 5
    bic = -2 * counts @ np.log(counts / 3000) + 2 * math.log(3000)
    assert model.selection_.scores.min() == pytest.approx(bic, abs=0.01)
    np.testing.assert_allclose(
        VLMC.from_bytes(model.to_bytes()).predict_proba([1]), counts / 3000, 1e-5
    )


@pytest.mark.parametrize("data", ["a", "a" * 5000, "ab", "abcab" * 4000, list(range(300))])
@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_degenerate_data_gives_a_usable_model(data, criterion):
    model = VLMC(criterion=criterion).fit(data)
    assert model.converged_ and np.isfinite(model.log_loss(data)) and model.tree()
    assert model.predict_proba(data[:1]).sum() == pytest.approx(1)


def test_an_update_reaches_the_optimum_of_a_cold_fit_with_the_same_penalty():
    text = walk(3000)
    warm = VLMC(alpha=0.002, tol=1e-9).fit(text[:2900]).update(text)
    assert warm.objective_ == pytest.approx(VLMC(alpha=0.002, tol=1e-9).fit(text).objective_)
    grown = VLMC().fit(text[:2900]).update(text + "z")
    assert grown.converged_ and grown.alphabet_ == list("abcdz")


def test_scores_accuracy_and_divergence():
    model, flat = VLMC().fit(walk(2000)), VLMC(max_depth=0).fit(walk(2000))
    usual, odd = model.score_sequences([list("abcdabcd"), list("adcbadcb")])
    assert usual < 1 < odd
    assert model.accuracy(walk(3000, 1)) == pytest.approx(0.8, abs=0.03)
    assert model.accuracy(walk(3000, 1), top_k=4) == 1
    assert model.divergence(model) == 0
    assert model.divergence(flat) == pytest.approx(2 - 0.922, abs=0.1)


def test_an_iteration_cap_inside_the_selection_is_flagged():
    with pytest.warns(ConvergenceWarning):
        model = VLMC(criterion="aic", lags=3, max_depth=4, max_iter=1, tol=1e-12).fit(
            example_1(2000, 0)
        )
    assert (model.selection_.gaps[~model.selection_.converged] > 1e-12).any()


def test_a_cancelled_fit_leaves_the_earlier_model():
    def cancel(done):
        if done > 0.3:
            raise haarkov.FitCancelled

    model = VLMC().fit("ab" * 50)
    with progress.watch(cancel), pytest.raises(haarkov.FitCancelled):
        model.fit(walk(500))
    assert model.alphabet_ == ["a", "b"]


def test_an_unfitted_model_prints_and_clones():
    assert repr(clone(VLMC(max_depth=3))) == "VLMC(max_depth=3)"
    with pytest.raises(haarkov.InputError, match="not fitted"):
        VLMC().predict_proba("a")


@pytest.mark.parametrize(
    ("options", "arguments", "cause"),
    [
        ({}, ([],), "no symbols"),
        ({}, ([[]],), "no symbols"),
        ({}, (5,), "expected a sequence"),
        ({}, ([1.0, math.nan],), "cannot be a symbol"),
        ({}, ([[1], 2],), "mixes sequences"),
        ({}, ([[1], [2]], [1]), "1 weights for 2"),
        ({}, ([[1], [2]], [1, -1]), "not negative"),
        ({}, ([[1], [2]], [0, 0]), "weight 0"),
        ({"alphabet": "aa"}, ("a",), "more than once"),
        ({"criterion": "mdl"}, ("ab",), "criterion must be"),
        ({"max_depth": 5000}, ("ab",), "limit is 1,024"),
        ({"alpha": -1}, ("ab",), "above 0"),
        ({"parity": 4, "parity_lags": 100}, ("ab",), "limit is 5,000"),
        ({"response": "multinomial"}, (list(range(99)),), "up to 64 symbols"),
    ],
)
def test_bad_input_names_its_cause(options, arguments, cause):
    with warnings.catch_warnings(action="error"), pytest.raises(haarkov.InputError, match=cause):
        VLMC(**options).fit(*arguments)


@pytest.mark.parametrize("adaptive", [False, True])
def test_words_are_not_taken_for_their_letters(adaptive):
    model = haarkov.VLMC(max_depth=1, alpha=0.01).fit([["home", "search", "cart"]] * 20)
    model = haarkov.AdaptiveVLMC(fitted=model) if adaptive else model
    calls = [model.predict, model.log_loss, model.learn if adaptive else model.forecast]
    for call in calls:
        with pytest.raises(haarkov.InputError, match=r"write \['home'\]"):
            call("home")
        with pytest.raises(haarkov.InputError, match=r"write \['home', 'search'\]"):
            call("home search")
    assert model.predict(list("home")) in model.alphabet_


def test_nor_are_they_by_the_coder_and_the_detector():
    visits = [["home", "search", "cart"]] * 20
    model = haarkov.VLMC(max_depth=1, alpha=0.01)
    with pytest.raises(haarkov.InputError, match=r"write \['home'\]"):
        haarkov.cumulative_frequencies(model.fit(visits), ["home"])
    with pytest.raises(haarkov.InputError, match=r"write \['home', 'cart'\]"):
        haarkov.AnomalyDetector(0.1, model).fit(visits).predict("home cart")


def test_a_text_may_spell_the_end_of_a_model_of_letters():
    model = haarkov.VLMC(max_depth=1, alpha=0.01, end="END").fit([list("the cat")] * 20)
    assert len(model.surprisal("the END")) == len("the END") + 1
    assert len(haarkov.AdaptiveVLMC(fitted=model).learn("the END")) == len("the END")
