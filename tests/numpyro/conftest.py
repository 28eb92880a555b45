import pytest


@pytest.fixture
def bar(monkeypatch):
    """NumPyro hides its progress bar in CI, and without it compiles its own loop on each run."""
    for name in ("CI", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(name, raising=False)
