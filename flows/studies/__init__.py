"""The studies that ship with the package."""

from pathlib import Path

_FILES = sorted(Path(__file__).parent.glob("*.toml"), key=lambda path: path.stem)
STUDIES = {path.stem: path for path in _FILES}
