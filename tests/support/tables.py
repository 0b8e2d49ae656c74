"""Tables, and the optimum of a robust fit by a convex solver."""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer

import rayopt
from rayopt import ChiSquare, ChiSquarePenalty, CVaR


def program(uncertainty, count):
    """The weights as a variable, the penalty, and the constraints."""
    q = cp.Variable(count, nonneg=True)
    if isinstance(uncertainty, ChiSquarePenalty):
        return q, uncertainty.weight * cp.sum_squares(count * q - 1) / (2 * count), [cp.sum(q) == 1]
    if isinstance(uncertainty, CVaR):
        return q, 0, [cp.sum(q) == 1, q <= 1 / (uncertainty.alpha * count)]
    return q, 0, [cp.sum(q) == 1, cp.norm(count * q - 1) <= np.sqrt(2 * count * uncertainty.rho)]


def data(rows, classes=2, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, 3))
    return features, (
        features[:, :1] * np.arange(classes) * 3 + rng.gumbel(size=(rows, classes))
    ).argmax(axis=1)


def cancer(uncertainty):
    features, labels = load_breast_cancer(return_X_y=True)
    return rayopt.RobustRisk(
        (features - features.mean(axis=0)) / features.std(axis=0), labels, uncertainty
    )


def optimum(oracle):
    """By the dual of each set, which is a convex program."""
    w, b, level = cp.Variable(30), cp.Variable(), cp.Variable()
    losses, risk = (
        cp.logistic(cp.multiply(1 - 2 * oracle.targets, oracle.features @ w + b)),
        oracle.uncertainty,
    )
    if isinstance(risk, CVaR):
        value = level + cp.mean(cp.pos(losses - level)) / risk.alpha
    elif isinstance(risk, ChiSquare):
        value = level + np.sqrt((1 + 2 * risk.rho) / 569) * cp.norm(cp.pos(losses - level))
    else:
        value = (
            level
            + risk.weight / 2
            + cp.sum_squares(cp.pos(losses - level)) / (2 * 569 * risk.weight)
        )
    return cp.Problem(cp.Minimize(value + 0.01 * cp.norm1(w))).solve(cp.CLARABEL)


MESSY = """\
PassengerId,name,age,port,children,born,woke,share,kind
1,Ann,20,S,0,13/01/1970,06:30,5%,a
2,Bob,,C,1,02/01/1970,18:00:00,10%,b
3,Cyd,40,,3+,,6:00 pm,20%,a
4,Dan,NA,S,0,05/01/1970,00:00,5%,b
5,Eve,60,NA,1,01/02/1970,12:00,5%,a
6,Fay,30,C,3+,01/01/1970,12:00,5%,b
7,Gus,30,C,0,01/01/1970,12:00,5%,a
8,Hal,30,C,0,01/01/1970,12:00,5%,b
9,Ida,30,C,0,01/01/1970,12:00,5%,NA
"""
