import pytest

from bknn_dask.job import retry
from tests.job.conftest import expected, inputs, model, output  # noqa: F401
from tests.storage.servers import WebHandler, WebHdfsHandler, serving


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(retry, "_LONGEST_PAUSE", 0)


@pytest.fixture
def web():
    pytest.importorskip("aiohttp")
    with serving(WebHandler) as server:
        yield server


@pytest.fixture
def webhdfs(tmp_path, monkeypatch):
    """A server of `tmp_path`, and the start of its URLs."""
    pytest.importorskip("requests")
    monkeypatch.setenv("no_proxy", "*")
    with serving(WebHdfsHandler) as server:
        server.root, server.url = tmp_path, f"webhdfs://127.0.0.1:{server.server_port}"
        yield server
