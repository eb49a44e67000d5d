"""A short R script and the tables that it reads.

The script holds only our own words and numbers. Columns go under stand-in names, and the user's names and
labels stay in the CSV files, so none of them can become code.
"""

import csv
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from sae_bridge.rbridge.exchange import representable

SCRIPT, FOLDER = "analysis.R", "analysis"
_LABELS = ("area", "group")
# Where a spreadsheet could start a cell and see a formula, an apostrophe goes in. One already there is
# doubled, so that R can take ours out again.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=\s*['=+\-@])")
_UNGUARD = r"""unguard <- function(text) gsub("(^|[;\t\r\n])'", "\\1", text, perl = TRUE)"""


@dataclass(frozen=True, eq=False)
class Calls:
    """`lines` start from the `tables`, each under its name, and leave their answer in `result`.

    `remarks` say what that answer matches, and what no package has. `names` explains the stand-ins.
    """

    remarks: Sequence[str]
    lines: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)

    def remarking(self, *remarks: str) -> "Calls":
        return replace(self, remarks=[*self.remarks, *remarks])

    def write(self, folder: Path) -> None:
        """The script, and a folder of its tables."""
        tables, remarks, code = dict(self.tables), list(self.remarks), []
        if self.names:
            tables["names"] = pd.DataFrame(self.names.items(), columns=["column", "holds"])
            remarks.append(f"{FOLDER}/names.csv says what each column holds.")
        unguarding = []
        for name, table in tables.items():
            texts = table.select_dtypes(exclude=["number", "bool"]).astype(object)
            texts = texts.map(representable, na_action="ignore")
            guarded = texts.map(lambda text: _FORMULA.sub("'", text), na_action="ignore")
            (folder / FOLDER).mkdir(exist_ok=True)
            table.assign(**guarded).to_csv(
                folder / FOLDER / f"{name}.csv", index=False, quoting=csv.QUOTE_NONNUMERIC
            )
            changed = [c for c in texts if name in self.tables and not guarded[c].equals(texts[c])]
            unguarding += [f"{name}${column} <- unguard({name}${column})" for column in changed]
        if self.lines:
            remarks.append(f"{FOLDER}/ holds the input's records. Run it in this folder: Rscript {SCRIPT}")
            code = ["", *(_reading(*named) for named in self.tables.items())]
            code += [_UNGUARD, *unguarding] if unguarding else []
            code += [*self.lines, "print(result)"]
        comments = [f"# {line}" for remark in remarks for line in textwrap.wrap(remark, 108)]
        (folder / SCRIPT).write_text("\n".join([*comments, *code]) + "\n", encoding="utf-8")


def covariates(x: np.ndarray, names: Sequence[str]) -> tuple[pd.DataFrame, dict[str, str], str]:
    """A model matrix as the columns x1, x2 and so on, what each holds, and the right side of a formula."""
    has_intercept = bool(names) and names[0] == "Intercept" and bool((x[:, 0] == 1).all())
    held = {f"x{number}": name for number, name in enumerate(names[has_intercept:], start=1)}
    columns = pd.DataFrame(x[:, int(has_intercept) :], columns=list(held))
    return columns, held, " + ".join(held if has_intercept else ["0", *held]) or "1"


def survey_design(rows: pd.DataFrame) -> list[str]:
    """The lines that make `design` from the table `d`, by the design's columns that it has."""
    parts = ["~cluster" if "cluster" in rows and rows["cluster"].nunique() > 1 else "~1"]
    parts += [
        f"{keyword} = ~{name}"
        for keyword, name in {"strata": "stratum", "weights": "weight", "fpc": "fpc"}.items()
        if name in rows
    ]
    return [
        "library(survey)",
        'options(survey.lonely.psu = "adjust")',
        f"design <- svydesign({', '.join(parts)}, data = d, nest = TRUE)",
    ]


def design_columns(records: pd.DataFrame) -> pd.DataFrame:
    """The weights, and the strata and clusters as numbers from 1."""
    codes = {name: pd.factorize(records[name])[0] + 1 for name in ("stratum", "cluster") if name in records}
    return pd.DataFrame({"weight": records["weight"].to_numpy(), **codes})


def _reading(name: str, table: pd.DataFrame) -> str:
    # Read as text, an area called 007 or NA keeps its name.
    labels = ", ".join(f'{column} = "character"' for column in _LABELS if column in table)
    as_text = f', colClasses = c({labels}), na.strings = "", encoding = "UTF-8"' if labels else ""
    return f'{name} <- read.csv("{FOLDER}/{name}.csv"{as_text})'
