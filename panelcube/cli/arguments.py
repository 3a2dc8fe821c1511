"""Arguments that several commands share."""

from typing import Annotated, Any, Literal

from typer import Argument, Option

from ..estimators.errors import InputError
from ..estimators.registry import DEFAULT_METHOD, DEFAULT_MIXED_METHOD, METHODS

NOT_CONVERGED = 3

Data = Annotated[str, Argument(metavar="DATA", help="A data file, or a bundled data set.")]
Formula = Annotated[str, Argument(metavar="FORMULA", help="Such as 'y ~ lag(y) + x'.")]
Cube = Annotated[str, Argument(metavar="CUBE", help="The cube's folder.")]
Method = Annotated[
    str | None,
    Option(
        help=f"One of: {', '.join(METHODS)}. The default is {DEFAULT_METHOD}, "
        f"or {DEFAULT_MIXED_METHOD} with random effects."
    ),
]
Family = Annotated[str | None, Option(help="The outcome model. The default is logit.")]
Unit = Annotated[str | None, Option(help="The column that identifies the unit.")]
Time = Annotated[str | None, Option(help="The column that gives the period.")]
Options = Annotated[
    list[str] | None,
    Option(
        "-o",
        "--option",
        metavar="KEY=VALUE",
        help="Any other option that 'panelcube list methods' shows, or for the data file: sheet, "
        "encoding, decimal, missing. May be repeated.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]

Out = Annotated[str | None, Option(metavar="CUBE", help="Where to write or resume the cube.")]
Reps = Annotated[int | None, Option(help="The number of replications.")]
Seed = Annotated[int | None, Option(help="The seed of all random draws.")]
Recompute = Annotated[
    list[str] | None,
    Option(
        metavar="ESTIMATOR",
        help="Compute it again if its method has been corrected since. May be repeated.",
    ),
]
Workers = Annotated[
    int | None, Option(help="Local worker processes: one for each core by default, 0 for none.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use instead of local workers.")
]
Direct = Annotated[bool, Option("--direct", help="Run without a Prefect server.")]
Where = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUE",
        help="Keep one grid value, estimator or parameter. Repeat a key to keep several.",
    ),
]
Interval = Annotated[
    Literal["percentile", "basic", "bca"] | None,
    Option(help="The kind of bootstrap interval. The default is percentile."),
]


def split_pairs(items: list[str] | None, flag: str) -> list[tuple[str, str]]:
    pairs = []
    for item in items or ():
        key, equals, value = item.partition("=")
        if not (key.strip() and equals and value.strip()):
            raise InputError(f"{flag} takes key=value, not '{item}'.")
        pairs.append((key.strip(), value.strip()))
    return pairs


def collect_options(items: list[str] | None, **flags: str | None) -> dict[str, Any]:
    """A method's options, from their own flags and from ``-o``."""
    options = {name: value for name, value in flags.items() if value is not None}
    for key, value in split_pairs(items, "-o"):
        if options.setdefault(key, value) != value:
            raise InputError(f"The option '{key}' is given as both '{options[key]}' and '{value}'.")
    return options


def print_json(content: dict[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    import json

    print(json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=2))
