import json
import os

# Set before numpy loads. The test workers fill the cores already, and idle BLAS threads spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from leadtime.cli import app, common
from leadtime.solving.practical import finding

settings.register_profile(
    "quick", derandomize=True, max_examples=30, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("quick"), derandomize=False, max_examples=1000)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _short_ranging_in_reports():
    """A report's ranges take hundreds of solves. Only test_postoptimal.py reads them, and gives them the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("leadtime.present.report._RANGING_SECONDS", 0.3)
        yield


@pytest.fixture
def few_cards(monkeypatch):
    """A short search for a practical rule, for tests that hold for any card and do not ask how good it is."""
    search = finding.CardSearch

    def shortened(dynamics, goal, evaluate, tries, deadline):
        return search(dynamics, goal, evaluate, min(tries, 12), deadline)

    monkeypatch.setattr(finding, "CardSearch", shortened)


@pytest.fixture
def few_wider_ranges(monkeypatch):
    """An answer that has settled is tried on up to 4 times its stock range, and not 16. Studies solve many times."""
    monkeypatch.setattr("leadtime.solving.ranging._FURTHEST", 4)


class Command:
    def __call__(self, *arguments, status=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).stdout)

    def error(self, *arguments):
        """The one line that bad input gets."""
        (line,) = self(*arguments, status=2).stderr.splitlines()
        return line


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(common, "GRACE_SECONDS", 200)  # a busy machine must not fail a test
    return Command()
