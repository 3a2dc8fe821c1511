"""``panelcube.fit``."""

from typing import Any

from .estimators.model import specify
from .estimators.result import Result, fit_model
from .storage.readers import as_table


def fit(formula: str, data: Any, method: str | None = None, **options: Any) -> Result:
    """Fit one model.

    Args:
        formula: Such as ``"y ~ lag(y) + price * C(brand)"``.
        data: A pandas, polars or Arrow table, a dict of arrays, a path, or the name of a bundled
            data set. It is never changed.
        method: One of those that ``panelcube list methods`` shows. If not given, ``"pooled"``, or
            ``"auto"`` for a formula with random effects.
        **options: The method's options, such as ``unit``, ``time``, ``family``, ``vcov`` and
            ``cluster``. One that the method does not take is an error.

    Raises:
        InputError: If the formula, the data or an option cannot be used.

    Warns:
        ConvergenceWarning: If the status is not ``converged``.
        DataWarning: If a regressor is dropped, or the standard errors are doubtful.
    """
    return fit_model(specify(formula, method, options), data, as_table)
