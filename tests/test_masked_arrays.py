import numpy as np
import pytest

import haarkov
from haarkov import InputError
from haarkov.wire.packing import Packer

X = np.random.default_rng(0).normal(size=(40, 3))
CODES = np.resize([0, 1, 1, 2], 40)


def vlmc():
    return haarkov.VLMC(alpha=0.01, max_depth=2)


def lasso():
    return haarkov.Lasso(0.01)


CALLS = {
    "X": lambda m: lasso().fit(m(X), CODES).coef_,
    "y": lambda m: lasso().fit(X, m(CODES)).coef_,
    "weights": lambda m: lasso().fit(X, CODES, m(CODES)).coef_,
    "X to predict": lambda m: lasso().fit(X, CODES).predict(m(X)),
    "X of a path": lambda m: haarkov.glm_path(m(X), CODES, n_alphas=2).coefs,
    "classes": lambda m: haarkov.glm_path(X, m(CODES), "multinomial", n_alphas=2).coefs,
    "a sequence": lambda m: vlmc().fit(m(CODES)).objective_,
    "padded sequences": lambda m: vlmc().fit(m(CODES.reshape(4, -1))).objective_,
    "one sequence of a list": lambda m: vlmc().fit([CODES, m(CODES)]).objective_,
    "a context": lambda m: vlmc().fit(CODES).predict_proba(m(CODES)),
    "a covariate": lambda m: vlmc().fit(CODES, covariates={"x": m(X[:, 0])}).objective_,
    "online": lambda m: haarkov.AdaptiveVLMC().learn(m(CODES)),
    "sent": lambda m: Packer().pack(m(X)),
    "sent in a list": lambda m: Packer().pack([CODES, m(CODES)]),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_values_under_a_mask_do_not_pass_for_data(call):
    with pytest.raises(InputError, match="masked values"):
        call(lambda values: np.ma.masked_equal(values, values.flat[1]))
    np.testing.assert_equal(call(np.ma.masked_invalid), call(np.asarray))
