"""``panelcube fit``."""

from dataclasses import asdict
from typing import Annotated

import typer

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
    from ..estimators.model import specify
    from ..estimators.result import fit_model
    from ..estimators.summary import format_table
    from ..storage.readers import as_table

    options = arg.collect_options(option, family=family, unit=unit, time=time)
    result = fit_model(specify(formula, method, options), data, as_table)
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
