"""The commands, called in this process; test_processes starts them for real."""

import io
import json

import pandas as pd
import pytest
from support.panels import YOGURT
from support.studies import SMALL, snapshot

import panelcube as pc

PCML = f"yogurt '{YOGURT}' --method pcml --unit id --time t"
HERE = "--workers 0 --direct"


def test_fit_prints_table_3_2_of_the_thesis(cli):
    done = cli(f"fit {PCML} -o vcov=robust --json")
    printed = json.loads(done.out)
    assert (done.code, done.err, printed["status"], printed["nobs"]) == (0, "", "converged", 904)
    assert [round(value, 3) for value in printed["params"].values()] == [-3.390, 0.723, 2.326]
    assert [round(value, 3) for value in printed["se"].values()] == [0.702, 0.438, 0.389]
    assert "-3.3901" in cli(f"fit {PCML}").out


def test_fit_prints_partial_effects(cli):
    assert "Average partial effects" in cli(f"fit {PCML} --partial-effects").out
    effects = json.loads(cli(f"fit {PCML} --partial-effects --json").out)["partial_effects"]
    assert effects["lag(dannon)"]["kind"] == "change" and effects["price"]["estimate"] < 0


def test_resample_prints_the_interval_asked_for_or_the_combined_estimate(cli):
    basic = json.loads(
        cli(
            f"resample {PCML} --scheme parametric --reps 40 --interval basic --json --out p {HERE}"
        ).out
    )
    assert basic["lower"]["price"] == pc.summarize("p").basic_lower.sel(parameter="price")
    assert "Intervals: bca" in cli("summary p --interval bca").out
    done = cli(f"resample {PCML} --scheme jackknife {HERE}")
    assert done.out.split()[:5] == ["estimator", "parameter", "uncorrected", "combined", "se"]
    assert "904 rows of 49 units" in done.out and "99 rows without lag(dannon)" in done.out


def test_both_commands_take_the_options_of_a_file(cli, yogurt):
    with pd.ExcelWriter("a.xlsx") as book:
        yogurt[:300].to_excel(book, sheet_name="Old")
        yogurt[300:600].to_excel(book, sheet_name="New")
    expected = pc.fit("dannon ~ price", yogurt[300:600]).params.to_dict()
    for command in ("fit", f"resample --reps 3 {HERE}"):
        assert "Give the option 'sheet'" in cli(f"{command} a.xlsx 'dannon ~ price'").err
        done = cli(f"{command} a.xlsx 'dannon ~ price' -o sheet=New --json")
        assert json.loads(done.out)["params"] == pytest.approx(expected)


@pytest.mark.parametrize("command", ["fit", "resample"])
def test_a_fit_that_does_not_converge_exits_with_3(cli, tmp_path, command):
    (tmp_path / "split.csv").write_text("y,x\n0,1\n0,2\n1,3\n1,4\n")
    done = cli(f"{command} split.csv 'y ~ x' --json")
    assert done.code == 3 and "Separation" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["split.csv"]
    if command == "fit":
        assert json.loads(done.out)["se"] == {"Intercept": None, "x": None}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit yogurt 'dannon ~ prize'", "Did you mean 'price'"),
        ("fit yogurt 'featured ~ price'", "must be 0 or 1"),
        ("fit yogurt 'dannon ~ price' --method logit", "Unknown method 'logit'"),
        (f"fit {PCML} -o nodes=3", "Unknown option 'nodes'"),
        (f"fit {PCML} -o robust", "key=value"),
        (f"fit {PCML} -o unit=t", "both 'id' and 't'"),
        ("fit absent.csv 'y ~ x'", "no data file 'absent.csv'"),
        (f"resample {PCML} --scheme wild", "Unknown resampling scheme 'wild'"),
        (f"resample {PCML} --reps 0", "'replications'"),
        (f"resample {PCML} --scheme jackknife --interval bca", "takes neither"),
        ("run absent.toml", "no study file"),
        ("run quickstart --out nowhere://bucket/cube", "Protocol not known"),
        ("status absent.zarr", "no cube at 'absent.zarr'"),
        ("summary .", "not a panelcube cube"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(cli, tmp_path, line, cause):
    done = cli(line)
    assert (done.code, done.out) == (2, "")
    assert cause in done.err and len(done.err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_run_status_and_summary(cli, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    ran = cli(f"run small.toml {HERE}")
    assert ran.code == 0 and ran.out == cli("summary small.zarr").out
    assert len(ran.out.splitlines()) == 1 + 4 * 3  # the static estimator has no lag(y)
    assert "96 of 96 fits (100%), complete" in cli("status small.zarr").out

    chosen = cli(
        "summary small.zarr --where gamma=1 --where estimator=pcml --where periods=5 --csv"
    )
    table = pd.read_csv(io.StringIO(chosen.out))
    expected = pc.summarize("small.zarr").sel(gamma=1, estimator="pcml", periods=5)
    assert table.parameter.tolist() == ["x", "lag(y)"]
    assert table.rmse_mcse.tolist() == pytest.approx(expected.rmse_mcse.values.tolist())
    assert "The cube has: 3, 5" in cli("summary small.zarr --where periods=4").err
    assert "Did you mean 'periods'" in cli("summary small.zarr --where period=3").err

    before = snapshot(tmp_path)
    refused = cli(f"run small.toml --seed 1 {HERE}")
    assert refused.code == 2 and "seed is 7 there and 1 here" in refused.err
    assert "already holds every replication" in cli("run small.toml").err
    assert snapshot(tmp_path) == before


def test_summary_compares_with_published_figures(cli, tmp_path):
    study = SMALL.replace("120", "250").replace("[0, 1]", "[0.5]")
    (tmp_path / "small.toml").write_text('published = "valentini-dynamic-logit"' + study)
    cli(f"run small.toml {HERE}")
    text = cli("summary small.zarr --published").out
    assert "Theirs: Valentini" in text and "of 4 comparable figures" in text
    chosen = cli("summary small.zarr --published --where parameter=x --csv").out
    expected = pc.compare_published("small.zarr").xs("x", level="parameter")
    assert pd.read_csv(io.StringIO(chosen)).z.tolist() == pytest.approx(expected.z.tolist())

    (tmp_path / "small.zarr/se/c/0/0/0/0/0").write_text("scribble")
    damaged = cli("summary small.zarr")
    assert damaged.code == 4 and "is damaged" in damaged.err and damaged.err.count("\n") == 1


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("study = 'quickstart'\ncron = '0 25 * * *'", "five fields"),
        ("study = 'quick'", "quickstart"),
    ],
)
def test_serve_checks_every_study_before_it_starts(cli, tmp_path, entry, cause):
    (tmp_path / "at.toml").write_text(
        f"[studies.good]\nstudy = 'quickstart'\n[studies.bad]\n{entry}"
    )
    done = cli("serve at.toml")
    assert done.code == 2 and "[studies.bad]" in done.err and cause in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["at.toml"]


def test_resample_finds_its_own_cube_again_and_no_other(cli, tmp_path):
    done = cli(f"resample {PCML} --reps 20 {HERE}")
    assert done.out.split()[:6] == [
        "estimator",
        "parameter",
        "estimate",
        "bootstrap_se",
        "2.5%",
        "97.5%",
    ]
    printed = json.loads(cli(f"resample {PCML} --reps 30 --json {HERE}").out)
    [cube] = tmp_path.iterdir()
    prices = pc.open_cube(cube).estimate.sel(parameter="price").values
    assert printed["n"]["price"] == 30
    assert printed["se"]["price"] == pytest.approx(prices.std(ddof=1))
    assert cli(f"resample {PCML} --reps 5 --seed 1 {HERE}").code == 0
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("what", "expected"),
    [
        ("methods", "two-step | model | robust"),
        ("designs", "gamma: state dependence"),
        ("studies", "quickstart"),
        ("datasets", "A.C. Nielsen"),
    ],
)
def test_list(cli, what, expected):
    assert expected in cli(f"list {what}").out


def test_a_cube_is_exported_and_reported(cli, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    assert cli(f"run small.toml {HERE} --reps 4").code == 0
    chosen = "small.zarr --where gamma=1 --where periods=5 --where parameter=x"
    shown = cli(f"summary {chosen} --reference pcml --measure relative_precision")
    assert "pcml x 1.0000 (0.0000)" in " ".join(shown.out.split())
    assert cli(f"summary {chosen} --out table.md").out == ""
    assert (tmp_path / "table.md").read_text().count("\n| 5 | 1.0 |") == 2
    assert cli(f"report {chosen}").out == "small.html\n"
    assert (tmp_path / "small.html").read_text().count("<img") == 3
    assert cli("report small.zarr --out small.toml").code == 2


def test_a_replication_is_replayed_and_its_sample_saved(cli, tmp_path):
    (tmp_path / "small.toml").write_text(
        SMALL + '[estimators.drawn]\nmethod = "sml"\nformula = "y ~ x + (1|id)"\n'
    )
    assert cli(f"run small.toml {HERE} --reps 3").code == 0
    chosen = "replay small.zarr --where gamma=1 --where periods=5 --replication"
    assert cli(f"{chosen} 2 --save sample.csv").out.count("the same as in the cube") == 3
    stored = pc.open_cube("small.zarr").sel(gamma=1, periods=5, replication=2, estimator="pcml")
    again = pc.fit("y ~ x + lag(y)", "sample.csv", "pcml", unit="id", time="t")
    assert list(again.params) == pytest.approx(list(stored.estimate.values[:2]), rel=1e-12)
    assert "from 0 to 2" in cli(f"{chosen} 3").err
    assert "periods=VALUE. The cube has: 3, 5" in cli("replay small.zarr --replication 0").err
    (tmp_path / "other.toml").write_text(SMALL)
    assert "not the cube's study" in cli(f"{chosen} 0 --study other.toml").err


def test_a_resample_is_replayed_with_its_data(cli, yogurt):
    yogurt.to_csv("own.csv", index=False)
    model = "'dannon ~ price' --method cml --unit id"
    assert cli(f"resample own.csv {model} --reps 3 --out boot.zarr {HERE}").code == 0
    assert "with --data" in cli("replay boot.zarr --replication 1").err
    done = cli("replay boot.zarr --replication 1 --data own.csv --save rows.parquet")
    assert "the same as in the cube" in done.out
    again = pc.fit("dannon ~ price", "rows.parquet", "cml", unit="_unit").params["price"]
    assert again == pytest.approx(pc.open_cube("boot.zarr").estimate.values[1, 0, 0], rel=1e-12)
