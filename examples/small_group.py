"""A small group that a robust fit serves better: people in poor health, in the RAND experiment.

The table ships with statsmodels (RAND Health Insurance Experiment, public domain). It gives each
person's visits to a doctor. The model never sees who is in poor health, which is 1.5% of them.
"""

import argparse

import numpy as np
from statsmodels.datasets import randhie

import rayopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--splits", type=int, default=10)
splits = parser.parse_args().splits
table, errors = randhie.load_pandas().data, []
for seed in range(splits):
    train = table.sample(frac=0.5, random_state=seed)
    test = table.drop(train.index)
    groups = [test[test["hlthp"] == poor] for poor in (1, 0)]
    options = {"target": "mdvis", "group": "hlthp", "shards": 0}
    fits = rayopt.fit(train, robust="none", **options), rayopt.fit(train, **options)
    errors.append([[rayopt.predict(fit, rows).scores["rmse"] for fit in fits] for rows in groups])
for name, (plain, robust) in zip(
    ["poor health", "the rest"], np.transpose(errors, (1, 2, 0)), strict=True
):
    print(
        f"{name}: RMSE {plain.mean():.2f} plain, {robust.mean():.2f} robust; change "
        f"{(robust - plain).mean():+.2f}, better in {(robust < plain).sum()} of {splits} splits"
    )
