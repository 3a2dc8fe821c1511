"""The data sets that ship with the package, and whom to credit for them."""

from pathlib import Path
from typing import NamedTuple

from ...estimators.errors import unknown


class Dataset(NamedTuple):
    about: str
    source: str


DATASETS = {
    "yogurt": Dataset(
        "1,788 purchases of Dannon or Yoplait by 99 households",
        "Jain, Vilcassim and Chintagunta (1994), A.C. Nielsen; Ecdat::Yogurt",
    ),
    "cbpp": Dataset(
        "cases of bovine pleuropneumonia in 15 herds", "Lesnoff et al. (2004); lme4::cbpp"
    ),
    "contraception": Dataset(
        "contraceptive use by 1,934 women in 60 districts",
        "Huq and Cleland (1990), Bangladesh Fertility Survey; mlmRev::Contraception",
    ),
    "grouseticks": Dataset(
        "ticks on 403 grouse chicks, by brood and location",
        "Elston et al. (2001); lme4::grouseticks",
    ),
    "guimmun": Dataset(
        "immunisation of 2,159 children, by mother and community",
        "Rodriguez and Goldman (1995); mlmRev::guImmun",
    ),
    "verbagg": Dataset(
        "answers of 316 people to 24 items on verbal aggression",
        "De Boeck and Wilson (2004); lme4::VerbAgg",
    ),
}


def dataset_path(name: str) -> Path:
    if name not in DATASETS:
        raise unknown("data set", name, DATASETS)
    return Path(__file__).with_name(f"{name}.csv")
