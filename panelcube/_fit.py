"""``panelcube.fit``."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import PositiveInt

from .estimators.errors import InputError
from .estimators.model import specify
from .estimators.numerics.jit import announcing_compilation
from .estimators.numerics.threads import using
from .estimators.options import configure
from .estimators.result import Result, fit_model
from .storage.files.source import check_spelling, split_options
from .storage.readers import as_table, check_options


@dataclass(frozen=True)
class _Resources:
    threads: PositiveInt


def fit(
    formula: str,
    data: Any,
    method: str | None = None,
    *,
    threads: int | None = None,
    **options: Any,
) -> Result:
    """Fit one model.

    Args:
        formula: Such as ``"y ~ lag(y) + price * C(brand)"``.
        data: A pandas, polars or Arrow table, a dict of arrays, a path, or the name of a bundled
            data set. It is never changed.
        method: One of those that ``panelcube list methods`` shows. If not given, ``"pooled"``, or
            ``"auto"`` for a formula with random effects.
        threads: How many a large fit may use. By default one for each core, but one in a study or
            any Dask task. The result is the same with any number.
        **options: The method's options, such as ``unit``, ``time``, ``family``, ``vcov`` and
            ``cluster``; and for a file ``sheet``, ``encoding``, ``decimal``, ``missing`` and
            ``labels``. One that does not apply is an error.

    Raises:
        InputError: If the formula, the data or an option cannot be used.

    Warns:
        ConvergenceWarning: If the status is not ``converged``.
        DataWarning: If a regressor is dropped, or the standard errors are doubtful.
    """
    for_file, for_method = split_options(options)
    check_options(data, for_file)
    try:
        model = specify(formula, method, for_method)
    except InputError:
        check_spelling(for_method)
        raise
    if threads is not None:
        threads = configure(_Resources, {"threads": threads}, "option", "a fit").threads
    with using(threads), announcing_compilation():
        return fit_model(model, data, partial(as_table, options=for_file))
