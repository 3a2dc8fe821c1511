"""Every method by name. ``fit``, study files, the command line and the docs all read this."""

from .conditional import methods as conditional
from .entropy import methods as entropy
from .fixed import methods as fixed
from .indirect import methods as indirect
from .method import Method
from .mixed import methods as mixed
from .network import methods as network
from .pooled import methods as pooled
from .selection import methods as selection

_ALL: tuple[type[Method], ...] = (
    pooled.Pooled,
    pooled.Lpm,
    conditional.Cml,
    conditional.Qe,
    conditional.QeExtended,
    conditional.QeEqual,
    conditional.Pcml,
    conditional.Hk,
    fixed.Fe,
    fixed.FeAnalytical,
    fixed.FeJackknife,
    fixed.Spj,
    fixed.SpjLikelihood,
    fixed.Mml,
    fixed.Mpl,
    fixed.FePenalized,
    selection.Selection,
    selection.SelectionCre,
    selection.SelectionLpm,
    mixed.Laplace,
    mixed.Agq,
    mixed.Ghq,
    mixed.Glis,
    mixed.Sml,
    indirect.Mql,
    indirect.IiMql,
    indirect.IiLpm,
    entropy.CrossEntropy,
    network.Em,
    network.Mcem,
    network.Ep,
    mixed.Auto,
)

METHODS: dict[str, type[Method]] = {method.name: method for method in _ALL}
DEFAULT_METHOD, DEFAULT_MIXED_METHOD = pooled.Pooled.name, mixed.Auto.name
