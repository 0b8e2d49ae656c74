"""The estimators, as scikit-learn uses them."""

import pickle

import numpy as np
import pytest
from sklearn import datasets
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import run, script

import rayopt


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "robust"), [("RobustClassifier", "chi2:0.01"), ("RobustRegressor", None)]
)
def test_the_estimators_pass_scikit_learns_checks(kind, robust):
    results = check_estimator(getattr(rayopt, kind)(robust))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.slow
def test_an_estimator_is_scikit_learns_plain_fit_and_works_in_a_search():
    features, labels = datasets.load_wine(return_X_y=True)
    features, labels = StandardScaler().fit_transform(features), np.array(list("abc"))[labels]
    ours = rayopt.RobustClassifier("none", l2=1 / len(labels)).fit(features, labels)
    theirs = LogisticRegression(tol=1e-9, max_iter=1000).fit(features, labels)
    np.testing.assert_allclose(
        ours.predict_proba(features), theirs.predict_proba(features), atol=1e-3
    )
    pipeline = make_pipeline(StandardScaler(), rayopt.RobustClassifier(l1=0.01))
    search = GridSearchCV(pipeline, {"robustclassifier__robust": ["chi2:0.1", "cvar:0.5"]}, cv=2)
    assert search.fit(features, labels).best_score_ > 0.9
    assert cross_val_score(rayopt.RobustRegressor(), *load_diabetes(return_X_y=True)).mean() > 0.4


@pytest.mark.slow
def test_scikit_learn_is_optional(tmp_path):
    source = """
    sys.modules["sklearn"] = None
    import rayopt
    assert rayopt.fit({"x": [1, 2, 3], "y": [2.5, 4.5, 6.5]}, target="y").objective < 1e-9
    try:
        rayopt.RobustClassifier()
    except ImportError as error:
        print(error)
    """
    assert "needs scikit-learn" in run(script(tmp_path, source), tmp_path)


def test_what_an_estimator_chose_reproduces_its_model():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 5))
    labels = features[:, -1] + rng.logistic(size=300) > 0
    fitted = pickle.loads(pickle.dumps(rayopt.RobustClassifier().fit(features, labels)))
    assert fitted.l2_ == 1 / 300
    spelt_out = rayopt.RobustClassifier(f"{fitted.robust_}"[:], l2=fitted.l2_)
    for again in (clone(rayopt.RobustClassifier(fitted.robust_)), spelt_out):
        np.testing.assert_array_equal(again.fit(features, labels).coef_, fitted.coef_)
    assert rayopt.RobustClassifier("chi2:0.1").fit(features, labels).l2_ == 0
