"""peers.py PACKAGE FILE FORMULA NODES REGRESSOR...: time a Python package on a logit model.

For each line of input it repeats the fit for that many seconds, and prints its version, the median
time, the slopes and any standard deviations of effects. It ends at once if it is not installed.
Like ours, its time runs from a DataFrame to standard errors.
"""

import importlib.metadata
import importlib.util
import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from timing import burst


def glmm(data: pd.DataFrame, formula: str, nodes: int, regressors: list[str]) -> Any:
    import glmm

    fit = glmm.fit(data, formula.replace("(x|", "(1 + x|"), "binomial", nagq=nodes)
    spreads = [sd for term in range(formula.count("|")) for sd in fit.stddev_corr(term)[0]]
    return [*fit.beta[1:], *spreads], fit.se


def gpboost(data: pd.DataFrame, formula: str, nodes: int, regressors: list[str]) -> Any:
    import gpboost

    groups = data[re.findall(r"\|(\w+)\)", formula)]
    model = gpboost.GPModel(group_data=groups, likelihood="bernoulli_logit", num_parallel_threads=1)
    model.fit(y=data.y, X=np.column_stack([np.ones(len(data)), data[regressors]]))
    table = np.asarray(model.get_coef(std_err=True))
    return [*table[0, 1:], *np.sqrt(np.ravel(model.get_cov_pars()))], table[1]


def pyfixest(data: pd.DataFrame, formula: str, nodes: int, regressors: list[str]) -> Any:
    import pyfixest

    fit = pyfixest.feglm(f"{formula} | id", data, family="logit", vcov="iid")
    return fit.coef(), fit.se()


def _tidy(column: pd.Series) -> pd.Series:
    return column.cat.remove_unused_categories() if column.dtype == "category" else column


def main(package: str, file: str, formula: str, nodes: str, *regressors: str) -> None:
    if importlib.util.find_spec(package) is None:
        return
    importlib.import_module(package)
    fit = {"glmm": glmm, "gpboost": gpboost, "pyfixest": pyfixest}[package]
    data = pd.read_csv(file)
    for group in re.findall(r"\|(\w+)\)", formula):
        data[group] = data[group].astype(str).astype("category")
    with suppress(Exception):  # a few rows load and compile whatever a first fit must
        fit(data.iloc[:300].apply(_tidy), formula, int(nodes), list(regressors))
    version, found = importlib.metadata.version(package), []
    repeat = burst(lambda: found.append(fit(data, formula, int(nodes), list(regressors))[0]))
    for line in sys.stdin:
        print("timed", version, repeat(float(line)), *found[-1], flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
