import pytest


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("unrolled_admm.training.dashboard.Dashboard.on_validation_end", lambda *_: None)
