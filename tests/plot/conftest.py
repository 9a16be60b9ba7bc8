import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def headless(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(pyplot, "show", lambda *_, **__: pytest.fail("A plot called show."))
    yield
    pyplot.close("all")
