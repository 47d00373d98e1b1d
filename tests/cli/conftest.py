import pytest


@pytest.fixture
def brief_report(monkeypatch):
    """Drawing is most of a small run's time, so tests of other things write a page with no figures."""
    monkeypatch.setattr(
        "densurf.results.report.document.write_report", lambda results, path: path.write_text(str(results))
    )
