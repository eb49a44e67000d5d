import shutil

import pytest

from sae_bridge.rbridge import exchange

HEADER = (
    'here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))\n'
    'source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))\n'
)


@pytest.fixture
def script(live_r, tmp_path, monkeypatch):
    """Writes an R script beside a copy of the shipped ones, and returns its name."""
    folder = shutil.copytree(exchange.SCRIPTS, tmp_path / "scripts")
    monkeypatch.setattr(exchange, "SCRIPTS", folder)

    def write(body):
        path = folder / f"trial{len(list(folder.iterdir()))}.R"
        path.write_text(f"{HEADER}{body}\nfinish()\n", encoding="utf-8")
        return path.name

    return write
