import pytest

from sae_bridge.rbridge import exchange

HEADER = (
    'here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))\n'
    'source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))\n'
)


@pytest.fixture
def script(live_r, tmp_path, monkeypatch):
    """Writes an R script that the bridge will find, and returns its name."""

    def write(body):
        path = tmp_path / f"trial{len(exchange.SCRIPTS)}.R"
        path.write_text(f"{HEADER}{body}\nfinish()\n", encoding="utf-8")
        monkeypatch.setitem(exchange.SCRIPTS, path.name, path)
        return path.name

    return write
