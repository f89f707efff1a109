import pytest

HOSTILE_TITLE = '<script>document.title="ran"</script> & $\\x$ <img src=x>'


@pytest.fixture(scope="session")
def head_report(head_fit, tmp_path_factory):
    return head_fit.report(tmp_path_factory.mktemp("report") / "report.html", title=HOSTILE_TITLE)
