"""Compile the kernels of every method into the cache, by fitting each to a small sample.

    python deploy/compile_kernels.py

Run it once where workers will find the cache: in an image, or on a cluster's compute node.
"""

import sys
import warnings
from typing import Any, get_args, get_type_hints

import numpy as np

import panelcube as pc
from panelcube.estimators.options import option_names
from panelcube.estimators.registry import METHODS
from panelcube.tasks.designs import DESIGNS

PANELS = {
    name: {"units": 60, "periods": 8}
    for name in ("static-logit", "dynamic-logit", "endogenous-dummy")
}
GROUPS = {"sector-probit": {"regions": 30, "sectors": 2, "firms": 8}}
VARIANTS: dict[str, list[dict[str, Any]]] = {
    "ce": [{"candidates": 30}, {"candidates": 50, "objective": "published"}],
    "ep": [{"penalty": 0.1}],
}


def attempts(design: Any, method: Any) -> list[dict[str, Any]]:
    """The method's options for this design. Random effects' kernels serve every family alike."""
    taken = option_names(method)
    options = {name: value for name, value in design.options.items() if name in taken}
    families = () if method.takes_random_effects else get_args(get_type_hints(method).get("family"))
    variants = VARIANTS.get(method.name) or [{"family": family} for family in families] or [{}]
    return [options | variant for variant in variants]


def compile_default_routes() -> None:
    """The default has kernels of its own for crossed and for serial effects."""
    design = DESIGNS["static-logit"](**PANELS["static-logit"])
    sample = design.draw(np.random.default_rng(0))
    for terms in ("(1|id) + (1|t)", "ar1(t|id)"):
        pc.fit(f"y ~ x + {terms}", sample)


def main() -> None:
    warnings.simplefilter("ignore")
    designs = [DESIGNS[name](**arguments) for name, arguments in (PANELS | GROUPS).items()]
    samples = [design.draw(np.random.default_rng(0)) for design in designs]
    missed = []
    for name, method in METHODS.items():
        fits = 0
        for design, sample in zip(designs, samples, strict=True):
            for options in attempts(design, method):
                try:
                    pc.fit(design.formula, sample, name, **options)
                except pc.InputError:  # not a model for this design
                    continue
                fits += 1
        print(f"{name}: {fits} fits", flush=True)
        missed += [] if fits else [name]
    compile_default_routes()
    if missed:
        print(f"No design suits {', '.join(missed)}: these compile on first use.", file=sys.stderr)


if __name__ == "__main__":
    main()
