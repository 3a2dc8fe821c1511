"""Variances and covariances of random effects, which papers print and fits give as sd and cor."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import xarray as xr

_VARIANCE = re.compile(r"var\((.+)\)")
_COVARIANCE = re.compile(r"cov\((.+)\|(.+)\)")


def factors(name: str, parameters: Collection[str]) -> tuple[str, ...]:
    """The parameters whose product is ``name``; none if it cannot be made from them."""
    candidates: list[tuple[str, ...]] = [(name,)]
    if found := _VARIANCE.fullmatch(name):
        candidates.append((f"sd({found[1]})",) * 2)
    elif found := _COVARIANCE.fullmatch(name):
        pair, group = found.groups()
        for comma in re.finditer(",", pair):  # a term may hold commas of its own
            a, b = pair[: comma.start()].strip(), pair[comma.end() :].strip()
            spreads = (f"sd({a}|{group})", f"sd({b}|{group})")
            candidates += [(*spreads, f"cor({x},{y}|{group})") for x, y in ((a, b), (b, a))]
    return next((one for one in candidates if all(part in parameters for part in one)), ())


def with_parameters(cube: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The cube in these parameters, each derived fit by fit.

    A variance has the delta method's standard error. A covariance has none, since a cube does not
    hold the covariances of the estimates.
    """
    parameters = cube["parameter"].to_numpy().tolist()
    held = [name for name in ("estimate", "se", "truth", "full_se") if name in cube]
    columns = []
    for name in names:
        first, *rest = (
            cube[held].sel(parameter=part, drop=True) for part in factors(name, parameters)
        )
        column = first.copy()
        for value, error in (("estimate", "se"), ("truth", "full_se")) if rest else ():
            product = first[value] * rest[0][value]
            if len(rest) == 2:  # at a spread of zero the correlation need not exist
                product = (product * rest[1][value]).where(product != 0, 0.0)
            if error in held:
                column[error] = 2 * first[value] * first[error] * (1 if len(rest) == 1 else np.nan)
            column[value] = product
        columns.append(column.expand_dims(parameter=[name], axis=-1))
    derived: xr.Dataset = xr.concat(columns, "parameter")
    return derived.assign(status=cube["status"]).assign_attrs(cube.attrs)
