"""The helpers and closing line of tests/system, and how a check fails."""
import runpy
import sys
from pathlib import Path

# Both files are modules named conftest, so this one cannot import the other.
_system = Path(__file__).resolve().parents[1] / "system"
_shared = runpy.run_path(str(_system / "conftest.py"))
globals().update({name: value for name, value in _shared.items() if not name.startswith("_")})
sys.path.append(str(_system))


class Violation(AssertionError):
    """The library is wrong. Any other error is the checker's."""


def require(holds, message):
    if not holds:
        raise Violation(message)
