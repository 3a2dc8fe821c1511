"""Exports, plots and the report show the summary's numbers, and a user's text as text."""

import base64
import io
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.studies import run_here

import panelcube as pc
from panelcube.storage import measures, pieces
from panelcube.storage.export import to_latex
from panelcube.storage.report import render_report

HOSTILE = r"=1+1 <b>&$x^$|_[a]\%"


@pytest.fixture(scope="module")
def cube():
    labels = {"n": [200, 50, 100], "kind": ["a", "b"], "replication": range(40)}
    labels |= {"estimator": ["plain", HOSTILE], "parameter": ["x", "sd(1|g)"]}
    noise = xr.DataArray(
        np.random.default_rng(0).normal(size=(3, 2, 40, 2, 2)), labels, list(labels)
    )
    status = 1 + 5 * (noise.isel(parameter=0, drop=True) > 1.5)
    study = {"source": {"design": HOSTILE}, "description": "<script>alert(1)</script>", "seed": 0}
    study |= {"arguments": {}, "grid": {}, "estimators": {HOSTILE: {"method": "cml"}}}
    return xr.Dataset(
        {
            "estimate": 1 + noise / 2,
            "se": 0.4 + 0 * noise,
            "status": status,
            "message": xr.where(status == 6, "<i>failed", ""),
            "truth": 1 + 0 * noise.isel(replication=0, drop=True),
        },
        attrs={"study": json.dumps(study), "versions": "{}"},
    )


def test_a_summary_is_the_same_in_pieces_of_any_size(cube, monkeypatch):
    whole = pc.summarize(cube, reference="plain")
    for read, reduced in ((1, 1), (130, 90), (500, 170)):
        monkeypatch.setattr(pieces, "READ_AT_ONCE", read)
        monkeypatch.setattr(pieces, "REDUCED_AT_ONCE", reduced)
        xr.testing.assert_identical(pc.summarize(cube.chunk(n=1), reference="plain"), whole)


@pytest.mark.parametrize("size", [1, 13])
def test_a_long_series_is_summarised_in_parts_to_the_same_figures(cube, monkeypatch, size):
    cube = cube.isel(n=0).assign(status=lambda cube: cube.status * (cube.replication > 13))
    whole = pc.summarize(cube, reference="plain")
    for module in (measures, pieces):
        monkeypatch.setattr(module, "PART", size)
    xr.testing.assert_allclose(pc.summarize(cube.chunk(), reference="plain"), whole, rtol=1e-12)


def test_a_selection_reads_only_its_own_blocks(tmp_path):
    study = {"source": {"design": "static-logit", "units": 30}, "grid": {"periods": [4, 5]}}
    whole = run_here(study | {"estimators": {"a": {"method": "lpm"}}}, tmp_path / "cube", reps=3)
    wanted = pc.summarize(whole).sel(periods=4)
    (tmp_path / "cube/estimate/c/1/0/0/0").write_bytes(b"spoilt")
    xr.testing.assert_equal(pc.summarize(pc.open_cube(tmp_path / "cube").sel(periods=4)), wanted)
    with pytest.raises(pc.RunError, match="damaged"):
        pc.summarize(tmp_path / "cube")


def test_exact_formats_hold_the_numbers_and_no_formula(cube, tmp_path):
    pc.export(cube, tmp_path / "s.parquet")
    pc.export(cube, tmp_path / "s.CSV", measures=["bias"])
    table, text = pd.read_parquet(tmp_path / "s.parquet"), pd.read_csv(tmp_path / "s.CSV")
    np.testing.assert_array_equal(
        table.coverage_mcse, pc.summarize(cube).coverage_mcse.values.ravel()
    )
    np.testing.assert_allclose(text.bias, table.bias, rtol=1e-12)
    assert list(text)[4:] == ["bias", "bias_mcse", "bias_n"] and text.bias.min() < 0
    assert (table.estimator[2], text.estimator[2]) == (HOSTILE, f"'{HOSTILE}")


def test_markdown_and_latex_escape_every_label(cube, tmp_path):
    one = pc.summarize(cube.sel(n=50, kind="a", estimator=HOSTILE, parameter="sd(1|g)"))
    cell = f"{one['mean'].item():.4f} ({one.mean_mcse.item():.4f})"
    for name in ("s.md", "s.tex"):
        pc.export(one, tmp_path / name, measures=["mean"])
    markdown = (tmp_path / "s.md").read_text().splitlines()[2]
    assert markdown == rf"| =1+1 \<b\>\&\$x^\$\|\_\[a\]\\% | sd(1\|g) | {cell} |"
    label = r"=1+1 \textless{}b\textgreater{}\&\$x\textasciicircum{}\$\textbar{}\_{[}a{]}"
    row = label + rf"\textbackslash{{}}\% & sd(1\textbar{{}}g) & {cell} \\"
    assert (tmp_path / "s.tex").read_text().splitlines()[4] == row


def test_latex_makes_no_dashes_or_quotation_marks_of_a_label():
    row = to_latex(pd.DataFrame({"label": ["a---b ''c`"]})).splitlines()[4]
    assert row == r"a-{}-{}-b '{}'c\textasciigrave{} \\"


def test_curves_hold_the_measure_in_the_order_of_the_axis(cube):
    summary = pc.summarize(cube).sortby("n").sel(kind="b", parameter="x", estimator=HOSTILE)
    for figure, measure in ((pc.plot(cube), "bias"), (pc.plot(cube, "power"), "rejection")):
        axes = figure.axes[1]
        assert len(figure.axes) == 4 and axes.get_title() == "x\nkind = b"
        np.testing.assert_array_equal(axes.lines[1].get_xydata().T, (summary.n, summary[measure]))
        top = (summary[measure] + 1.96 * summary[f"{measure}_mcse"]).max().item()
        band = axes.collections[1].get_paths()[0].vertices
        assert band[:, 1].max() == pytest.approx(top, abs=1e-4)


def test_a_nested_loop_holds_every_cell(cube):
    steps = pc.plot(cube.sel(parameter="x"), "nested-loop", measure="rmse").axes[0].patches[0]
    wanted = pc.summarize(cube).rmse.sel(parameter="x", estimator="plain")
    np.testing.assert_array_equal(steps.get_data().values, wanted.values.ravel())


def test_more_estimators_than_colours_stay_apart(cube):
    many = cube.isel(estimator=[0] * 9, parameter=0).assign_coords(estimator=list("abcdefghi"))
    steps = pc.plot(many, "nested-loop").axes[0].patches
    assert len({(one.get_edgecolor(), one.get_linestyle()) for one in steps}) == 9


def test_plots_of_replications_leave_out_the_failures(cube):
    one = cube.sel(n=50, kind="a", parameter="x", estimator="plain")
    summary, axes = pc.summarize(one), pc.plot(one, "zip").axes[0]
    assert len(axes.collections[0].get_segments()) == summary.coverage_n < 40
    assert axes.get_xlabel() == f"{summary.coverage.item():.1%} cover"
    median = pc.plot(one, "distribution").axes[0].lines[0].get_xdata()[1]
    assert median == pytest.approx(1 + summary.median_bias)


def test_a_coefficient_plot_of_fits_has_their_intervals():
    fits = {
        "short": pc.fit("dannon ~ price", "yogurt"),
        "$": pc.fit("dannon ~ featured + price", "yogurt"),
    }
    axes = pc.plot(fits, level=0.9).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "Intercept",
        "price",
        "featured",
    ]
    bounds = np.array(axes.collections[1].get_segments())[:, :, 0]
    np.testing.assert_allclose(bounds, fits["$"].conf_int(0.1).iloc[[0, 2, 1]])


def test_what_cannot_be_shown_is_named(cube, tmp_path):
    for call, message in [
        (lambda: pc.plot(pc.summarize(cube)[["bias", "bias_mcse"]]), "argument 'measure'"),
        (lambda: pc.export(pc.summarize(cube)[["mean_n"]], tmp_path / "s.md"), "all its variables"),
        (lambda: pc.plot(cube[["estimate"]]), "all its variables"),
        (lambda: pc.plot(cube.sel(parameter="x", drop=True)), "which 'parameter' it is of"),
        (lambda: pc.export(cube.isel(estimator=0, drop=True), tmp_path / "s.md"), "'estimator'"),
        (lambda: pc.plot(cube, "zipper"), "Did you mean 'zip'"),
        (lambda: pc.plot(cube, measure="rsme"), "Did you mean 'rmse'"),
        (lambda: pc.plot(cube, x="m"), "Unknown grid axis 'm'"),
        (lambda: pc.plot(cube, "zip", measure="bias"), "takes no 'measure'"),
        (lambda: pc.plot(cube.isel(n=0, kind=0), "power"), "needs a cube with a grid"),
        (lambda: pc.plot(cube.isel(n=[0] * 9), "zip"), "72 panels"),
        (lambda: pc.plot(pc.summarize(cube), level=0.5), "at the level 0.95"),
        (lambda: pc.plot([1]), "a dict of fits"),
        (lambda: pc.export(cube, tmp_path / "s.xlsx"), "End it in one of"),
        (lambda: pc.export(cube, tmp_path / "no" / "s.md"), "Cannot write"),
        (lambda: pc.summarize(cube, reference="plane"), "Did you mean 'plain'"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            call()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_the_report_stands_alone_and_keeps_text_as_text(cube):
    from matplotlib.image import imread

    page = Page(render_report(cube.sel(parameter=["x"]), "<u>"))
    assert not {"script", "b", "i", "u", "link"} & {tag for tag, _ in page.tags}
    assert {HOSTILE, "<script>alert(1)</script>", "<u>"} <= set(page.texts)
    assert any(text.endswith("of plain failed: <i>failed") for text in page.texts)
    assert f"{pc.summarize(cube).rmse.values.flat[0]:.4f}" in page.texts
    pictures = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(pictures) == 6
    for picture in pictures:
        assert imread(
            io.BytesIO(base64.b64decode(picture.removeprefix("data:image/png;base64,")))
        ).std()
