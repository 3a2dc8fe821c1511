"""The commands that read a cube."""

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
    where: arg.Where = None,
    measure: Annotated[
        list[str] | None,
        typer.Option(help="Show this measure instead of the main ones. May be repeated."),
    ] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="ESTIMATOR", help="Add precision relative to this one.")
    ] = None,
    interval: arg.Interval = None,
    published: Annotated[
        bool, typer.Option("--published", help="Compare with the figures that the study names.")
    ] = False,
    statistics: Annotated[
        bool, typer.Option("--statistics", help="Summarise p-values and the other statistics.")
    ] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print every measure, as CSV.")] = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a .csv, .parquet, .md or .tex file.")
    ] = None,
) -> None:
    """Print bias, coverage and the other measures."""
    from ..storage import export, tables
    from ..storage.cube import open_cube, select
    from ..storage.published import comparison
    from ..storage.summaries import summarize

    conditions = arg.split_pairs(where, "--where")
    statistics = statistics or any(name == "statistic" for name, _ in conditions)
    if published and (interval or measure or reference or statistics):
        raise InputError("--published takes no --interval, --measure, --reference or --statistics.")
    if csv and out:
        raise InputError("Give --csv or --out, not both.")
    exact = csv or (out is not None and export.check_format(out) in (".csv", ".parquet"))
    chosen = select(open_cube(cube), conditions)
    if published:
        compared = comparison.compare_published(chosen)
        table = tables.flattened(compared) if exact else comparison.comparison_text(compared)
        notes = comparison.comparison_notes(chosen, compared)
    else:
        found = summarize(chosen, reference=reference, statistics=statistics)
        table, notes = (
            export.summary_table(found, measure, exact, interval),
            tables.summary_notes(found, interval),
        )
        if "statistics" in chosen and not statistics:
            notes.append("The cube also holds statistics, which --statistics shows.")
    if out:
        export.write_table(table, out)
    elif csv:
        print(export.to_csv(table), end="")
    else:
        print(table.to_string(index=False), *notes, sep="\n")


def report(
    cube: arg.Cube,
    where: arg.Where = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="By default, the cube's name with .html.")
    ] = None,
) -> None:
    """Write one HTML page with the study, its failures, tables and plots."""
    from ..storage.cube import open_cube, select
    from ..storage.export import write_file
    from ..storage.location import Location
    from ..storage.report import render_report

    name = Location.of(cube).name.removesuffix(".zarr") or "cube"
    path = out or f"{name}.html"
    if not path.lower().endswith((".html", ".htm")):
        raise InputError(f"A report is an .html file, which '{path}' is not.")
    page = render_report(select(open_cube(cube), arg.split_pairs(where, "--where")), name)
    write_file(path, page.encode())
    print(path)


def replay(
    cube: arg.Cube,
    replication: Annotated[int, typer.Option(help="Its number, from 0.")],
    where: arg.Where = None,
    save: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the sample as .csv or .parquet.")
    ] = None,
    study: Annotated[
        str | None, typer.Option(metavar="FILE", help="The study, if it has functions of your own.")
    ] = None,
    data: Annotated[
        str | None, typer.Option(metavar="FILE", help="The data that it resamples.")
    ] = None,
) -> None:
    """Draw one sample of a study again, and print its fits."""
    from ..flows.replay import replay
    from ..storage.export import write_table

    if save is not None and not save.lower().endswith((".csv", ".parquet")):
        raise InputError(f"A sample is saved as .csv or .parquet, which '{save}' is not.")
    found = replay(cube, arg.split_pairs(where, "--where"), replication, study, data)
    if save is not None:
        write_table(found.sample(), save)
    print(*found.fits(), sep="\n\n")
