"""Every method by name. ``fit``, study files, the command line and the docs all read this."""

from .conditional.methods import Cml, Pcml, Qe, QeEqual, QeExtended
from .method import Method
from .pooled.methods import Lpm, Pooled

_ALL: tuple[type[Method], ...] = (Pooled, Lpm, Cml, Qe, QeExtended, QeEqual, Pcml)

METHODS: dict[str, type[Method]] = {method.name: method for method in _ALL}
DEFAULT_METHOD = Pooled.name
