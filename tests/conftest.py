import signal

import pytest
from hypothesis import HealthCheck, settings

from riskmdp.cli import main
from riskmdp.solvers import bracket

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with Ctrl-C ignored


@pytest.fixture(autouse=True)
def no_hurry(monkeypatch):
    """A busy machine must not decide a test. Those of the deadline bring a clock of their own."""
    monkeypatch.setattr(bracket, "GRACE", 3600.0)


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and gives its exit status, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return run
