"""What crosses to R arrives intact, and the comparison fails when it should."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sae_bridge
from sae_bridge.rbridge.agreement import assemble
from sae_bridge.rbridge.check import Check, Claim, Headline
from sae_bridge.rbridge.exchange import SCRIPTS, write_check
from sae_bridge.rbridge.session import run_in_r
from sae_bridge.rbridge.tolerances import ARITHMETIC, COUNT, Tolerance

TEXTS = [
    "São Tomé",
    "ሰሜን 北",
    "NA",
    "%NA",
    "",
    " =padded;+1\t@2 ",
    'a "b", c',
    "two\nlines\r",
    "-50%2C",
    "back\\slash\t#",
    "`); stop('ran'); (`",
    "007",
]
LAST_BIT = Tolerance("last bit", 2.3e-16, 0, "R's own parser may round the 17th digit the other way.")


def compare(*checks):
    answers = run_in_r(checks)
    result = SimpleNamespace(overview=lambda: SimpleNamespace(title="trial"))
    return [assemble([c], [a], result, None) for c, a in zip(checks, answers, strict=True)]


def odd_check(script):
    """R reports the bytes of each text, so a fault on the way in can't be undone on the way out."""
    numbers = [0.1, 1 / 3, -2147483648, 1e-300, 1e300, np.inf, -np.inf, 2.0**53, 0, 1e22, np.nan, 5]
    table = pd.DataFrame(
        {
            "number": numbers,
            "whole": pd.array([None, *range(11)], dtype="Int32"),
            "truth": pd.array([True, None, *[False] * 10], dtype="boolean"),
            "text": [*TEXTS[:-1], None],
            "factor": pd.Categorical([None, *TEXTS[1:]], TEXTS[::-1]),
        }
    )
    name = script(
        """bytes <- function(x) unlist(lapply(x, function(one) c(as.integer(charToRaw(one)), -1)))
        rows <- input$rows
        report("number", rows$number, from_script())
        report("missing", which(is.na(rows)), from_script())
        report("text", bytes(na.omit(rows$text)), from_script())
        report("levels", bytes(levels(rows$factor)), from_script())
        report("codes", as.integer(rows$factor), from_script())
        report("names", bytes(names(input$named)), from_script())
        report("option", bytes(option$texts), from_script())
        report("absent", c(is.null(option$none), nrow(input$empty), option$yes), from_script())
        report("by label", rev(seq_along(option$texts)), from_script(), rev(option$texts))"""
    )

    def encoded(texts):
        return [byte for text in texts for byte in (*text.encode(), -1)]

    claims = [
        Claim("number", numbers, LAST_BIT),
        Claim("missing", [11, 13, 26, 48, 49], COUNT),
        Claim("text", encoded(TEXTS[:-1]), COUNT),
        Claim("levels", encoded(TEXTS[::-1]), COUNT),
        Claim("codes", [np.nan, *range(11, 0, -1)], COUNT),
        Claim("names", encoded(TEXTS), COUNT),
        Claim("option", encoded(TEXTS), COUNT),
        Claim("absent", [1, 0, 1], COUNT),
        Claim("by label", range(1, 13), COUNT, TEXTS),
    ]
    tables = {"rows": table, "named": pd.DataFrame([range(12)], columns=TEXTS), "empty": table[:0]}
    options = {"texts": TEXTS, "none": None, "yes": True}
    return Check(script=name, tables=tables, options=options, claims=claims)


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_odd_text_missing_values_and_factor_order_cross_intact(script, locale, monkeypatch, tmp_path):
    monkeypatch.setenv("LC_ALL", locale)
    check = odd_check(script)
    (found,) = compare(check)
    assert found.agrees, found
    assert found.notes == ()
    assert found.table.query("quantity == 'by label'")["where"].tolist() == TEXTS

    folder = tmp_path / "a folder"
    write_check(check, folder)
    done = subprocess.run(["Rscript", folder / check.script], capture_output=True, text=True, env=os.environ)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"R agrees on all {len(found.table)} values" in done.stdout


def test_no_two_scripts_share_a_name():
    assert set(Path(sae_bridge.__file__).parent.rglob("*.R")) <= set(SCRIPTS.values())


def test_the_verdict_names_the_packages_and_counts_no_echo(script, tmp_path):
    name = script(
        """report("theirs", 1:3, from_package(c("utils", "stats"), c("head", "sd")))
        report("ours", 1:2, from_script("tools"))
        report("given", input$given$x, echoed)"""
    )

    def check(theirs, given):
        values = {"theirs": theirs, "ours": [1, 2], "given": given}
        claims = [Claim(quantity, found, COUNT) for quantity, found in values.items()]
        return Check(script=name, tables={"given": pd.DataFrame({"x": [7, 8]})}, claims=claims)

    wrong = check([1, 2, 4], [7, 9])
    good, bad = compare(check([1, 2, 3], [7, 8]), wrong)
    confirmed = "Other people's packages (stats, utils) confirm {}, and our own scripts 2."
    assert good.verdict() == f"R agrees on all 5 values. {confirmed.format(3)}"
    assert bad.verdict().endswith(confirmed.format(2))
    assert bad.table.query("~agrees")["quantity"].tolist() == ["theirs", "given"]
    write_check(wrong, tmp_path / "export")
    done = subprocess.run(["Rscript", tmp_path / "export" / name], capture_output=True, text=True)
    assert f"R DISAGREES on 2 of 6 values. {confirmed.format(2)}" in done.stdout


def test_only_equal_values_agree(script):
    name = script(
        """report("x", option$r, from_package("stats", "none"), option$labels)
        if (!is.null(option$skip)) not_checked("x", "R has no such thing.", option$skip)
        if (isTRUE(option$all)) known_departure("x", "We differ.")
        if (isTRUE(option$fail)) stop("no convergence")"""
    )

    def check(python, labels=None, unchecked=(), **options):
        rest = {"unchecked": unchecked, "headlines": [Headline("means", 2, "x")]}
        claims = [Claim("x", python, ARITHMETIC, ["a", "b"])]
        options = {"r": [1, 2], "labels": labels} | options
        return Check(script=name, tables={}, claims=claims, options=options, **rest)

    cases = {
        "equal": (check([1, 2]), True),
        "matched by label": (check([2, 1], ["b", "a"]), True),
        "missing on both sides": (check([1, np.nan], r=[1, np.nan]), True),
        "one left out": (check([1, 9], skip="b", unchecked=["The flags."]), True),
        "nudged": (check([1, 2 + 1e-7]), False),
        "missing in Python": (check([1, np.nan]), False),
        "missing in R": (check([1, 2], r=[1, np.nan]), False),
        "infinite in R": (check([1, 2], r=[1, np.inf]), False),
        "too few": (check([1, np.nan], r=[1]), False),
        "too many": (check([1, 2], r=[1, 2, 3]), False),
        "another label": (check([1, 2], ["a", "c"]), False),
        "nothing reported": (check([1, 2], r=None), False),
        "nothing but gaps": (check([np.nan] * 2, r=[np.nan] * 2), False),
        "nothing compared": (check([1, 2], all=True), False),
        "an error at the end": (check([1, 2], fail=True), False),
        "no claim": (Check(script=name, tables={}, claims=[]), False),
    }
    found = dict(zip(cases, compare(*(check for check, _ in cases.values())), strict=True))
    assert {case: found[case].agrees for case in cases} == {case: want for case, (_, want) in cases.items()}
    assert "x of b: 2.0000001 in Python, 2 in R" in repr(found["nudged"])
    assert found["one left out"].unchecked == (
        "Not checked: The flags.",
        "Not checked: x of b. R has no such thing.",
    )
    assert found["one left out"].table["where"].tolist() == ["a"]
    assert found["one left out"].verdict().startswith("Not checked: 1 of the 2 means. R agrees on all 1 ")
    assert found["nothing compared"].verdict().startswith("Not checked: the means. Nothing")
    assert found["equal"].verdict().startswith("R agrees")
    assert "Known departure: x. We differ." in repr(found["nothing compared"])
    assert "no convergence" in found["an error at the end"].verdict()
    assert found["equal"].table["reference"].str.fullmatch(r"stats \d\.\d\.\d \(none\)").all()
    assert found["equal"].table["independent"].all()
