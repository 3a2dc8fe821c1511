"""``panelcube fit``."""

from dataclasses import asdict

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
    json: arg.Json = False,
) -> None:
    """Fit one model and print its estimates."""
    from ..estimators.model import specify
    from ..storage.readers import as_table

    model = specify(
        formula, method, arg.collect_options(option, family=family, unit=unit, time=time)
    )
    result = model.fit(as_table(data, model.request.id_columns))
    if json:
        arg.print_json(
            {
                "method": result.method,
                "params": result.params.to_dict(),
                "se": result.bse.to_dict(),
                "llf": result.llf,
                "nobs": result.nobs,
                "status": result.status,
                "tests": {name: asdict(test) for name, test in result.tests.items()},
            }
        )
    else:
        print(result.summary())
    if not result.converged:
        raise typer.Exit(arg.NOT_CONVERGED)
