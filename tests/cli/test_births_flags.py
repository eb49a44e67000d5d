"""The flags that the commands share for reading births."""

import inspect

import pytest
import typer

import sae_bridge as sb
from sae_bridge.cli.flags import command
from sae_bridge.cli.inputs import Inputs, files_of


def run(*arguments):
    app, surveys = typer.Typer(add_completion=False), []

    @app.command()
    @command(inputs=files_of("read_births", "The surveys."))
    def read(inputs: Inputs, covariate: str = "b3") -> None:
        surveys.extend(inputs.read(keep=[covariate]))

    app([str(argument) for argument in arguments], standalone_mode=False)
    return surveys


def test_a_flag_is_given_once_or_once_for_each_file(tmp_path):
    files = [tmp_path / "older.csv", tmp_path / "newer.csv"]
    for file, area in zip(files, ("sdist", "district"), strict=True):
        file.write_text(f"b3,v008,b5,b7,v005,v021,{area}\n1300,1400,1,,5,1,{file.stem}\n")
    surveys = run(*files, "--area", "sdist", "--area", "district", "--weight", "none", "--id", "b3,b5")
    records = [survey.records.loc[0, ["area", "weight", "id"]].tolist() for survey in surveys]
    assert records == [["older", 1, "1300/1"], ["newer", 1, "1300/1"]]
    with pytest.raises(sb.InputError, match=r"no column 'sdist' \(for area\) in newer.csv"):
        run(*files, "--area", "sdist")
    with pytest.raises(sb.InputError, match="--area is given 3 times for 2 files"):
        run(*files, *["--area", "sdist"] * 3)


def test_every_keyword_is_a_flag():
    flags = [flag.name for flag in files_of("read_births", "").parameters]
    assert set(inspect.signature(sb.read_births).parameters) - set(flags) == {"source", "keep"}
