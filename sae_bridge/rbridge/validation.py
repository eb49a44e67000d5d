"""The whole agreement suite against this machine's R, as a report that can be filed."""

import platform
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import chain
from typing import Any

import pandas as pd

from sae_bridge.options.table import public
from sae_bridge.parts import every
from sae_bridge.provenance import Call
from sae_bridge.rbridge import tolerances
from sae_bridge.rbridge.agreement import CrossCheck, packages_behind, tolerance_used
from sae_bridge.rbridge.bridge import cross_check_each
from sae_bridge.rbridge.session import require_r_and_rpy2
from sae_bridge.result import Overview, Result

_LIBRARIES = ("numpy", "scipy", "pandas", "lifelines")
_NUDGE = 1.001


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(CrossCheck):
    """Many cross-checks. `table` has all their rows, each quantity under the name of its case.

    `cases` has a row for each: `case`, `values`, `independent` (how many of those came from an independent
    package), `tolerance_used` (the largest |difference|/tolerance), `worst`, `agrees`, those `packages`,
    and the headline numbers that were `skipped`.
    """

    cases: pd.DataFrame
    date: str

    def overview(self) -> Overview:
        cases = self.cases
        cases["tolerance_used"] = cases["tolerance_used"].map("{:.1e}".format, na_action="ignore")
        cases["agrees"] = cases["agrees"].map({True: "yes", False: "NO"}).fillna("not checked")
        tables = {
            "Cases, on simulated data": cases.rename(columns={"tolerance_used": "share of tolerance used"})
        }
        tables |= {name.capitalize(): table for name, table in self._setting().items()}
        return Overview("Validation of sae-bridge against R", (self.verdict(), f"Run on {self.date}"), tables)

    def tables(self) -> dict[str, pd.DataFrame]:
        named = [
            vars(value) for value in vars(tolerances).values() if isinstance(value, tolerances.Tolerance)
        ]
        return super().tables() | {"cases": self.cases, **self._setting(), "tolerances": pd.DataFrame(named)}

    def _setting(self) -> dict[str, pd.DataFrame]:
        references = self.table.groupby(["reference", "independent"]).size().reset_index(name="values")
        versions = pd.DataFrame(self.versions.items(), columns=["software", "version"])
        return {"references": references, "versions": versions}


def every_example() -> Iterable[tuple[str, Result]]:
    """The cases of the suite, by name."""
    return chain.from_iterable(module.examples() for module in every("examples"))


@public
def validate(*, timeout: float | None = 1800) -> Validation:
    """Check every kind of result, and a control with a wrong number, which R must catch."""
    require_r_and_rpy2()
    results: dict[str, Any] = dict(every_example())
    first = next(iter(results.values()))
    control = replace(first, table=first.table.assign(estimate=first.table["estimate"] * _NUDGE))
    *found, caught = cross_check_each([*results.values(), control], timeout=timeout)
    checks = dict(zip(results, found, strict=True))

    def gathered(field: str) -> tuple[str, ...]:
        by_text: dict[str, list[str]] = {}
        for name, check in checks.items():
            for text in getattr(check, field):
                by_text.setdefault(text, []).append(name)
        return tuple(f"{text} ({'; '.join(names)})" for text, names in by_text.items())

    failures = gathered("failures") + tuple(
        f"Nothing was compared in {name}."
        for name, check in checks.items()
        if check.table.empty and not check.skipped
    )
    said = f"A control, whose estimates were raised by {_NUDGE - 1:.1%}, was"
    partial = sum(bool(check.skipped) for check in checks.values())
    if caught.agrees:
        failures += (f"{said} NOT caught.",)
    return Validation(
        table=pd.concat(
            [
                check.table.assign(quantity=f"{name}: " + check.table["quantity"])
                for name, check in checks.items()
            ],
            ignore_index=True,
        ),
        cases=pd.DataFrame([_case(name, check) for name, check in checks.items()]),
        date=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        subject="every kind of result",
        unchecked=gathered("unchecked"),
        skipped=(f"some headline numbers in {partial} of the {len(checks)} cases",) if partial else (),
        failures=failures,
        versions=caught.versions
        | {name: version(name) for name in _LIBRARIES}
        | {"System": platform.platform()},
        notes=(f"{said} {'NOT ' if caught.agrees else ''}caught.", *gathered("notes")),
        call=Call.of("validate", {}, {"timeout": timeout}),
    )


def _case(name: str, check: CrossCheck) -> dict[str, Any]:
    table = check.table
    used = tolerance_used(table)
    return {
        "case": name,
        "values": len(table),
        "independent": int(table["independent"].sum()),
        "tolerance_used": used.max(),
        "worst": table["quantity"][used.idxmax()] if len(table) else "",
        "agrees": check.agrees if len(table) or check.failures else None,
        "packages": packages_behind(table),
        "skipped": "; ".join(check.skipped),
    }
