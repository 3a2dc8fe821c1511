"""Edits that change what a function computes, though not one of its own instructions."""

import pytest

from panelcube.tasks.own.digest import digest

PRELUDE = "import collections, functools, typing\nimport pandas as pd\n"
CHOICE = """
def low(): return 1
def high(): return 2
RULES, DEFAULT = {{"low": low, "high": high}}, {}
def f(rule=None): return RULES.get(rule, DEFAULT)()
"""
ATTRIBUTE = """
def helper(): return helper.factor
helper.factor = {}
def f(): return helper()
"""
GUARD = """
def f(x):
    {}
        y = 2 / x
    except ZeroDivisionError:
        return None
"""
RECORD = """
class Record(typing.NamedTuple):
    size: int
    def scaled(self): return self.size * {}
RECORD = Record(1)
def f(): return RECORD.scaled()
"""
WRAPPER = """
class Scaled:
    def __init__(self, inner, factor):
        functools.update_wrapper(self, inner)
        self.factor = factor
    def __call__(self): return self.factor * self.__wrapped__()
helper = Scaled(lambda: 1, {})
def f(): return helper()
"""
FACTORY = """
SIZES = collections.defaultdict(lambda: {})
def f(): return SIZES["a"]
"""
LEVELS = """
GROUPS = pd.Series(pd.Categorical(["a", "b"], {}))
def f(): return GROUPS.cat.codes[0]
"""
EDITS = {
    "a helper that is also used elsewhere": (CHOICE, "low", "high"),
    "an attribute of a function": (ATTRIBUTE, 1, 2),
    "the reach of a try": (GUARD, "y = 1 / x\n    try:", "try:\n        y = 1 / x"),
    "a method of a named tuple": (RECORD, 1, 2),
    "the state of a decorator": (WRAPPER, 1, 2),
    "the factory of a defaultdict": (FACTORY, 1, 2),
    "the order of levels": (LEVELS, ["a", "b"], ["b", "a"]),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_changes_the_digest_and_running_the_script_again_does_not(name):
    def of(filling):
        exec(PRELUDE + script.format(filling), names := {"__name__": "__main__"})
        return digest(names["f"])

    script, before, after = EDITS[name]
    assert of(before) == of(before) != of(after)
