import subprocess
import sys

SCRIPT = """
import sys
import gpytorch_epgp
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
try:
    from gpytorch_epgp import plot
except ImportError as error:
    print(error)
"""


def test_matplotlib_is_optional_and_its_absence_names_the_extra():
    assert "plot extra" in subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
