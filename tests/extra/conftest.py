"""The helpers, fixtures and closing line of tests/system."""
import runpy
from pathlib import Path

# Both files are modules named conftest, so this one cannot import the other.
_shared = runpy.run_path(str(Path(__file__).resolve().parents[1] / "system/conftest.py"))
globals().update({name: value for name, value in _shared.items() if not name.startswith("_")})
