"""The two ways into R: at once through rpy2, or by a folder that needs no Python."""

import os
import re
import shutil
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sae_bridge import __version__
from sae_bridge.errors import InputError
from sae_bridge.files.writing import HIDDEN, drafting
from sae_bridge.options.table import public
from sae_bridge.parts import part_of
from sae_bridge.rbridge.agreement import CrossCheck, assemble
from sae_bridge.rbridge.check import NO_PACKAGE, Check, estimates_by_area
from sae_bridge.rbridge.exchange import SCRIPTS, write_check
from sae_bridge.rbridge.script import Calls
from sae_bridge.rbridge.session import TIMEOUT, run_in_r
from sae_bridge.result import AreaResult, Result

_RECORDS_WARNING = (
    "holds the input's records, one row each, and withholds nothing: R needs them all. Share it only with "
    "people who may see those data."
)


@public
def cross_check(result: Result, *, timeout: float | None = TIMEOUT) -> CrossCheck:
    """Recompute a result in R, from its input rows and options, and compare the numbers.

    It needs R and rpy2. R runs in a process of its own.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> areas = {"y": [9, 14, 11, 19, 16, 23], "x": [1, 2, 3, 4, 5, 6], "v": [2, 3, 2, 4, 2, 3]}
    >>> fit = sb.fay_herriot("y ~ x", areas, variance="v")
    >>> sb.cross_check(fit).agrees
    True
    """
    return cross_check_each([result], timeout=timeout)[0]


def cross_check_each(results: Sequence[Result], *, timeout: float | None = TIMEOUT) -> list[CrossCheck]:
    """The cross-check of each result, with R started only once."""
    plans = [checks_of(result) for result in results]
    answers = iter(run_in_r([check for plan in plans for check in plan], timeout))
    return [
        assemble(plan, [next(answers) for _ in plan], result, timeout)
        for result, plan in zip(results, plans, strict=True)
    ]


def export_to_r(result: Result, folder: str | os.PathLike[str]) -> Path:
    """Write the data, the scripts and our numbers to a new folder, where `Rscript check.R` repeats the check.

    Its `analysis.R` has the few lines that an R user would have written. It needs neither R nor rpy2.
    The folder holds the survey's records, and a warning says so.

    Parameters
    ----------
    result
        The whole result of any analysis.
    folder
        A folder that is new or empty.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> areas = {"y": [9, 14, 11, 19, 16, 23], "x": [1, 2, 3, 4, 5, 6], "v": [2, 3, 2, 4, 2, 3]}
    >>> fit = sb.fay_herriot("y ~ x", areas, variance="v")
    >>> folder = sb.export_to_r(fit, "for-r")
    """
    plan = checks_of(result)
    target = Path(folder).expanduser()

    def require_empty(_: object = None) -> dict[str, None]:
        if os.path.exists(target) and (
            not target.is_dir() or not all(path.name.startswith(HIDDEN) for path in target.iterdir())
        ):
            raise InputError(f"{target} already exists and is not an empty folder. Give a new folder.")
        return {}

    require_empty()
    with drafting(target, require_empty, last="check.R") as draft:
        _write_export(plan, result.overview().title, draft)
        calls_of(result).write(draft)
    warnings.warn(f"{target} {_RECORDS_WARNING}", stacklevel=2)
    return target


def checks_of(result: Result) -> list[Check]:
    """The runs of R scripts that together recompute a result."""
    own = part_of(result, "r_check") if isinstance(result, Result) else None
    if not (own or isinstance(result, AreaResult)):
        raise InputError(
            f"A {type(result).__name__} cannot be checked in R. Give the whole result of an analysis, "
            "not its table or its input."
        )
    first, *rest = plan = own.checks(result) if own else [Check(unchecked=[f"the estimates. {NO_PACKAGE}"])]
    if isinstance(result, AreaResult) and not any(check.headlines for check in plan):
        first = replace(first, headlines=[estimates_by_area(result.table)])
    return [first, *rest]


def calls_of(result: Result) -> Calls:
    """What an R user would have written for a result."""
    if own := part_of(result, "r_calls"):
        return own.calls(result)
    return Calls(
        ["No R package has this, so there is no call to show. Export the result of one estimator instead."]
    )


def _write_export(plan: Sequence[Check], title: str, folder: Path) -> None:
    scripts = []
    for number, check in enumerate(plan, start=1):
        words = re.sub(r"[^a-z0-9]+", "-", check.name.lower())[:40].strip("-")
        part = Path() if len(plan) == 1 else Path(f"{number:02}-{words}")
        write_check(check, folder / part)
        scripts.append((part / check.script).as_posix())
    for name in ("check.R", "verdict.R"):
        shutil.copyfile(SCRIPTS[name], folder / name)
    (folder / "scripts.txt").write_text("\n".join(scripts) + "\n", encoding="utf-8")
    (folder / "README.txt").write_text(
        f"{title}\nExported by sae-bridge {__version__}.\n\n"
        f"WARNING: this folder {_RECORDS_WARNING}\n\n"
        "To recompute the result in R and compare it with Python's:\n\n    Rscript check.R\n\n"
        "It exits with 0 if R agrees, and with 1 if not. It runs the scripts named in scripts.txt, and each\n"
        "of those also runs by itself. Beside each, data/ holds the input rows, the options (options.csv),\n"
        "and Python's values with their tolerances (python.csv). Text that a spreadsheet could take for a\n"
        "formula is percent-encoded there, and has an apostrophe before it in analysis/. R undoes both.\n\n"
        "To get the result as an R user would, by a few calls of other people's packages:\n\n"
        "    Rscript analysis.R\n\n"
        "Run it in this folder. It reads the tables in analysis/. Its comments say which of our numbers it\n"
        "gives, and where no package has the method.\n",
        encoding="utf-8",
    )
