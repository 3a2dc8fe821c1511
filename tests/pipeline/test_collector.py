"""What quick importing does to the garbage collector."""

import gc
from threading import Event

from panelcube.flows import imports


def test_only_the_command_line_has_its_objects_frozen(monkeypatch):
    freezes = []
    monkeypatch.setattr(imports, "_IS_OURS", Event())
    monkeypatch.setattr(gc, "get_freeze_count", lambda: 375)  # as Python 3.12 starts
    monkeypatch.setattr(gc, "freeze", lambda: freezes.append("frozen"))
    with imports.importing():
        assert not gc.isenabled()
    assert not freezes
    imports.own_process()
    with imports.importing():
        pass
    assert freezes == ["frozen"]
