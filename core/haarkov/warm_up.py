"""Compiling kernels, or loading them from the cache, before anyone waits for them.

Inputs are converted at the edge, so no other types occur later. Each part imports only what it
needs, since processes warm up different parts side by side.
"""

from functools import cache

import numpy as np

import haarkov

_CODES = np.random.default_rng(0).integers(3, size=200)


def default_fit() -> None:
    """What a stream's refit needs first, and the larger part of `context_models`."""
    haarkov.VLMC().fit(_CODES).update(_CODES)


def default_predictions() -> None:
    """The fit at a fixed alpha is quick to compile, so this can run beside `default_fit`."""
    for model in haarkov.VLMC(alpha=0.01, response="binary"), haarkov.VLMC():
        model.fit(_CODES[:30]).predict(_CODES[:3]), model.log_loss(_CODES), model.tree()


def other_fits() -> None:
    """The rest. It starts with kernels that `default_fit` lacks, so both can run side by side."""
    model = haarkov.VLMC(alpha=0.01, max_depth=2, response="binary").fit(_CODES)
    model.explain(model.sample(3))
    model.surprisal(_CODES), model.accuracy(_CODES), model.forecast(steps=2).summary(1)
    haarkov.AnomalyDetector(0.1, model).fit(_CODES.reshape(20, -1)).explain(_CODES[:3])
    haarkov.markov_path(np.resize([0, 1, 1], 200), n_alphas=2)  # deeper than one table of counts
    haarkov.VLMC(criterion="bic", max_depth=2).fit(_CODES)
    haarkov.VLMC(criterion="bic", max_depth=0, lags=2).fit(np.resize(_CODES[:5], 200))
    haarkov.VLMC(alpha=0.01, seen=True).fit(_CODES).update(_CODES).surprisal(_CODES)
    _interpolated_models()


def _interpolated_models() -> None:
    """Predict with the default's interpolation, and then with a catalogue of three items too."""
    from haarkov.markov.fitted.catalogue import N_FEATURES, Catalogue

    model = haarkov.VLMC().fit(_CODES[:30])
    ones, vectors = np.ones((2, 3), np.float32), np.zeros((3, 3), np.int8)
    first = np.zeros(7, np.int32)
    tables = Catalogue(np.zeros(N_FEATURES), ones, vectors, vectors, first, first, ones[0])
    for catalogue in None, tables:
        model.predictor_.catalogue = catalogue
        model.explain(model.sample(2))


@cache
def context_models() -> None:
    """Fit, predict and explain."""
    default_fit()
    other_fits()


def online_predictors() -> None:
    from haarkov.markov.adaptive.predictor import AdaptivePredictor
    from haarkov.markov.fitted.frozen import FrozenPredictor
    from haarkov.markov.protocol import Draws

    codes = np.arange(512, dtype=np.int32)  # enough to make the adaptive table grow
    for predictor in AdaptivePredictor(0, closed=False), FrozenPredictor(0, closed=False):
        predictor.learn(codes, np.array([0, 0, len(codes), 0]))
        for moments in False, True:
            predictor.sample(codes, len(codes), Draws(np.zeros((1, 1)), moments=moments))


def coding() -> None:
    from haarkov.coding.mixer.byte_tree import build_tree
    from haarkov.coding.priming import node_logits

    haarkov.compress(bytes(range(8)) * 64)
    codes = np.zeros(256, np.int32)
    node_logits(np.ones(1), codes, build_tree(0).children, codes.copy())


def first_lasso() -> None:
    """The commonest part of `regression`: a dense matrix, in either order."""
    X = np.random.default_rng(0).normal(size=(40, 10))
    for form in X, np.asfortranarray(X):
        haarkov.Lasso(alpha=0.01).fit(form, X[:, 0] + X[:, 1])


def regression() -> None:
    """Fit each loss and penalty, and each form in which a matrix can arrive."""
    from scipy import sparse

    from haarkov.solvers.design.matrices import SparseRowDesign

    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 30))
    Y = X[:, :2] + X[:, 2:4]
    classes = np.arange(len(X)) % 3
    responses = {"gaussian": Y, "huber": Y, "poisson": classes, "multinomial": classes}
    for family, y in (responses | {"binomial": classes % 2}).items():
        for options in ({"penalty": "l1"}, {"penalty": "group", "groups": 2}):
            haarkov.glm_path(X, y, family, n_alphas=4, **options)
    for dense in (X, X.astype(np.float32)):
        # Only a large matrix is read by rows.
        by_rows = SparseRowDesign(sparse.csr_matrix(dense), np.full(40, 1 / 40), True, False)
        by_rows.correlate(np.arange(2), np.ones((1, 40)))
        forms = (np.asarray, np.asfortranarray, sparse.csr_matrix, sparse.csc_matrix)
        for form in forms:
            haarkov.Lasso(alpha=0.01).fit(form(dense), Y[:, 0])
            haarkov.MultiTaskLasso(alpha=0.01).fit(form(dense), Y)
            haarkov.MRSR(alpha=0.01).fit(form(dense), Y)
