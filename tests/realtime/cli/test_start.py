import subprocess
import sys


def test_the_commands_are_listed_without_loading_any_large_library():
    script = "import sys, placeloop.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "typer" in loaded and not {"numpy", "pydantic", "numba", "scipy"} & set(loaded)
