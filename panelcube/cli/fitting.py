"""``panelcube fit``."""

from dataclasses import asdict
from typing import Annotated

import typer

from ..estimators.errors import InputError
from . import arguments as arg


def fit(
    data: arg.Data,
    formula: arg.Formula,
    method: arg.Method = None,
    family: arg.Family = None,
    unit: arg.Unit = None,
    time: arg.Time = None,
    option: arg.Options = None,
    partial_effects: Annotated[
        bool, typer.Option("--partial-effects", help="Also print average partial effects.")
    ] = False,
    json: arg.Json = False,
) -> None:
    """Fit one model and print its estimates."""
    from .._fit import fit
    from ..estimators.summary import format_table

    options = arg.collect_options(option, family=family, unit=unit, time=time)
    for name in {"formula", "data", "method"} & set(options):
        raise InputError(f"'{name}' is not an option for -o. See 'panelcube fit --help'.")
    result = fit(formula, data, method, **options)
    effects = result.partial_effects() if partial_effects and result.converged else None
    if json:
        content = {
            "method": result.method,
            "params": result.params.to_dict(),
            "se": result.bse.to_dict(),
            "llf": result.llf,
            "nobs": result.nobs,
            "status": result.status,
            "tests": {name: asdict(test) for name, test in result.tests.items()},
        }
        if effects is not None:
            content["partial_effects"] = effects.to_dict("index")
        arg.print_json(content)
    else:
        print(result.summary())
        if effects is not None:
            print(f"\nAverage partial effects:\n{format_table(effects)}")
    if not result.converged:
        raise typer.Exit(arg.NOT_CONVERGED)
