"""The tables, and whether the default meets its target."""

import pandas as pd
from designs import FAMILIES, STRUCTURES

NEAR = 0.25  # in standard errors
FAR = 0.5
SHARE_NEAR = 0.95


def print_report(results: pd.DataFrame) -> bool:
    """Print Markdown. True if the target is met."""
    finite = results[results["kind"] != "infinite"]
    infinite = results[results["kind"] == "infinite"]
    parts = {name: finite[finite["structure"] == name] for name in STRUCTURES}
    parts |= {name: finite[finite["family"] == name] for name in FAMILIES}
    parts |= {name: finite[finite["kind"] == name] for name in ("regular", "irregular")}
    parts["all"] = finite
    _print_table({name: _summary(part) for name, part in parts.items() if len(part)})
    print(
        f"\nSamples without a finite estimate: {len(infinite)}. The default warns on",
        f"{infinite['default_warned'].sum()} and `laplace` on {infinite['laplace_warned'].sum()}.",
    )
    print(_details(finite))
    silent = _silently_far(finite, "default")
    unwarned = infinite[~infinite["default_warned"]]
    missed = finite[finite["default_distance"] > NEAR]
    for title, part in (
        (f"Beyond {NEAR}", missed),
        (f"Beyond {FAR} without a warning", silent),
        ("Without a finite estimate or a warning", unwarned),
    ):
        if len(part):
            print(f"\n{title}: designs {', '.join(map(str, sorted(part['number'])))}.")
    return len(missed) <= (1 - SHARE_NEAR) * len(finite) and silent.empty and unwarned.empty


def _silently_far(results: pd.DataFrame, method: str) -> pd.DataFrame:
    return results[(results[f"{method}_distance"] > FAR) & ~results[f"{method}_warned"]]


def _summary(part: pd.DataFrame) -> dict[str, str]:
    distance = part["default_distance"]
    laplace_near = part["laplace_distance"] <= NEAR
    laplace_far = part["laplace_distance"] > FAR
    ratio = part["default_seconds"] / part["laplace_seconds"]
    return {
        "number": str(len(part)),
        f"within {NEAR}": f"{(distance <= NEAR).mean():.1%}",
        "largest distance": f"{distance.max():.2f}",
        f"beyond {FAR}, unwarned": str(len(_silently_far(part, "default"))),
        "warned": str(part["default_warned"].sum()),
        f"`laplace` within {NEAR}": f"{laplace_near[part['laplace_distance'].notna()].mean():.1%}",
        f"`laplace` beyond {FAR}, unwarned": (
            f"{len(_silently_far(part, 'laplace'))} of {laplace_far.sum()}"
        ),
        f"`laplace` within {NEAR}, warned": (
            f"{part['laplace_warned'][laplace_near].sum()} of {laplace_near.sum()}"
        ),
        "time over `laplace`'s, median": f"{ratio.median():.1f}",
        "90%": f"{ratio.quantile(0.9):.1f}",
    }


def _details(finite: pd.DataFrame) -> str:
    errors = (finite["default_error_ratio"] - 1).abs()[finite["kind"] == "regular"]
    known = finite[finite["exact_llf"].notna()]
    gaps = known["default_llf_gap"].abs()
    allowed = 3 * (known["default_llf_error"] ** 2 + known["exact_llf_error"] ** 2) ** 0.5 + 0.01
    routes = ", ".join(
        f"`{name}` {n}" for name, n in finite["default_route"].value_counts().items()
    )
    return (
        f"The default's standard errors are all within 10% of the exact ones in"
        f" {(errors <= 0.1).sum()} of {len(errors)} regular samples.\n"
        f"Its `llf` is within 0.01 and three of its errors of the exact one in"
        f" {(gaps <= allowed).sum()} of {len(known)}; the median gap is {gaps.median():.3f}.\n"
        f"Routes: {routes}.\n"
        f"`laplace` was stopped on {(finite['laplace_status'] == 'stopped').sum()} designs.\n"
        f"The oracle's own error is at most {finite['own_error'].max():.3f} standard errors."
    )


def _print_table(rows: dict[str, dict[str, str]]) -> None:
    if not rows:
        return
    header = ["designs", *rows["all"]]
    print("|", " | ".join(header), "|")
    print("|---" * len(header) + "|")
    for name, cells in rows.items():
        print("|", " | ".join([name, *cells.values()]), "|")
