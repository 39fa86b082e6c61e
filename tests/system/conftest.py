import os
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def checkout():
    return Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def call():
    """Runs a command in a folder, and returns what it printed. A failure shows that too."""

    def run(folder, *command, **environment):
        result = subprocess.run(
            list(map(str, command)),
            cwd=folder,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=900,
        )
        assert result.returncode == 0, result.stdout
        return result.stdout

    return run
