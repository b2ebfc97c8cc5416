"""Check the contracts on imports in pyproject.toml. import-linter has no module to run."""

import sys

from importlinter.cli import lint_imports

if __name__ == "__main__":
    sys.exit(lint_imports(no_cache=True))
