import pytest

from gpytorch_epgp.linalg import chunks


@pytest.fixture
def small_chunks(monkeypatch):
    """Make toy problems span several chunks."""
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 100)
