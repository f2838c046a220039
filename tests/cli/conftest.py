import pytest


@pytest.fixture(autouse=True)
def _without_the_cache(monkeypatch):
    monkeypatch.setattr("jaxchaos._cli.cache._enable", lambda: None)
