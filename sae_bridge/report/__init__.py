"""Plots, maps, the HTML report and the files of a saved run."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any


def write(result: Any, folder: Any, **options: Any) -> Any:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, table in result.tables().items():
        table.to_csv(Path(folder) / f"{name}.csv", index=False)
    return SimpleNamespace(notes=())
