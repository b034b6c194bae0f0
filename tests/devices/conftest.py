import pytest

from tests import emulation


@pytest.fixture
def meter():
    """`tests.emulation.meter`. A real GPU keeps no such counts."""
    if not emulation.is_active():
        pytest.skip("only the emulated GPU counts its work")
    from tests.emulation import meter

    return meter


@pytest.fixture
def nothing_is_small(monkeypatch):
    """Keeps a small problem on the device, where a large one would be solved."""
    monkeypatch.setattr("cpbackend.backend.small.SMALL", 0)
