"""``panelcube status`` and ``panelcube summary``."""

from typing import Annotated

import typer

from ..estimators.errors import InputError
from . import arguments as arg


def status(cube: arg.Cube) -> None:
    """Show how far a study has come, and why any fits failed."""
    from ..storage.cube import open_cube
    from ..storage.status import format_status

    print(format_status(open_cube(cube)))


def summary(
    cube: arg.Cube,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Keep one grid value, estimator or parameter. Repeat a key to keep several.",
        ),
    ] = None,
    interval: arg.Interval = None,
    published: Annotated[
        bool, typer.Option("--published", help="Compare with the figures that the study names.")
    ] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print every measure, as CSV.")] = False,
) -> None:
    """Print bias, coverage and the other measures."""
    from ..storage.cube import open_cube, select
    from ..storage.published.comparison import compare_published, format_comparison
    from ..storage.summaries import summarize
    from ..storage.tables import format_summary_table, summary_frame

    if published and interval:
        raise InputError("--published compares no intervals, so it takes no --interval.")
    chosen = select(open_cube(cube), arg.split_pairs(where, "--where"))
    if csv:
        table = compare_published(chosen) if published else summary_frame(summarize(chosen))
        print(table.to_csv(lineterminator="\n"), end="")
    elif published:
        print(format_comparison(chosen))
    else:
        print(format_summary_table(summarize(chosen), interval))
