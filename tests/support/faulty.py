"""A method that misbehaves on one sample. Workers import it from here."""

import ctypes
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from panelcube.estimators.conditional.methods import Cml
from panelcube.estimators.method import option


@dataclass(frozen=True, kw_only=True)
class Faulty(Cml):
    name: ClassVar[str] = "faulty"

    fault: str = option("none", "what goes wrong")
    slope: float = option(0.0, "the estimate by which it knows the sample")
    flag: str = option("none", "a file that is made at the first fault")

    def estimate(self, panel):
        estimate = super().estimate(panel)
        if estimate.params[0] == self.slope:
            getattr(self, self.fault)()
        return estimate

    def hang(self):
        ctypes.PyDLL(None).pause()  # holding the interpreter's lock, so no thread could help

    def compile(self):
        with global_compiler_lock:
            time.sleep(4)

    def swell(self):
        held = np.ones(2**26)
        time.sleep(60)
        del held

    def crash(self):
        print("noise on standard output", flush=True)
        os.abort()

    def die_once(self):
        if not Path(self.flag).exists():
            Path(self.flag).touch()
            os.kill(os.getpid(), signal.SIGKILL)
