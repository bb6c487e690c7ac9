import json

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from leadtime.cli import app, common

settings.register_profile(
    "quick", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("quick"), derandomize=False, max_examples=1000)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _short_ranging_in_reports():
    """A report's ranges take hundreds of solves. Only test_postoptimal.py reads them, and gives them the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("leadtime.present.report._RANGING_SECONDS", 0.3)
        yield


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
