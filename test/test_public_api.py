"""`public_api.txt` holds the names, arguments and flags that the manual shows. They are kept."""

import dataclasses
import doctest
import inspect
import re
import shlex
import typing
from itertools import product
from pathlib import Path

import pytest
from qiskit.primitives import BaseEstimatorV2
from qiskit_algorithms import Eigensolver
from qiskit_nature.second_q.drivers import BaseDriver

import qiskit_excited
from qiskit_excited.cli import main
from qiskit_excited.cli.command import Flag

HERE = Path(__file__).parent


def parameters(owner, function):
    listed = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(p for p in listed if p.name != "self"):
        where = place if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else "*"
        yield f"{owner}({where}: {parameter.name})"


def public_api():
    for name in qiskit_excited.__all__:
        exported = getattr(qiskit_excited, name)
        yield name
        if inspect.isfunction(exported):
            yield from parameters(name, exported)
            continue
        if dataclasses.is_dataclass(exported):
            yield from (
                f"{name}.{field.name}"
                for field in dataclasses.fields(exported)
                if field.name[0] != "_"
            )
        elif not issubclass(exported, Exception | qiskit_excited.ExcitedStatesResult):
            yield from parameters(name, exported)
        ours = [base for base in exported.__mro__ if base.__module__.startswith("qiskit_excited")]
        for member in {m for base in ours for m in vars(base) if not m.startswith("_")}:
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(exported, member, None)) and callable(value):
                yield from parameters(f"{name}.{member}", value)
    for name, command in main.commands.commands.items():
        for option in command.params:
            choices = option.declared.kind.choices if isinstance(option, Flag) else ()
            for flag, choice in product(option.opts + option.secondary_opts, ("", *choices)):
                yield f"qiskit-excited {name} {flag} {choice}".strip()


def test_all_that_the_manual_has_shown_still_exists():
    assert not set((HERE / "public_api.txt").read_text().splitlines()) - set(public_api())


def functions_and_solvers():
    exported = (getattr(qiskit_excited, name) for name in qiskit_excited.__all__)
    runnable = BaseDriver, BaseEstimatorV2, Eigensolver, qiskit_excited.RuntimeDevice
    return [each for each in exported if inspect.isfunction(each) or issubclass(each, runnable)]


@pytest.mark.parametrize("exported", functions_and_solvers(), ids=lambda each: each.__name__)
def test_each_docstring_has_its_sections_and_names_every_argument(exported):
    text = exported.__doc__
    returns = ["Returns:"] * (inspect.isfunction(exported) or issubclass(exported, Eigensolver))
    assert not [part for part in ("Args:", *returns, "Raises:", ">>> ") if part not in text]
    parameters = inspect.signature(exported).parameters.keys() - {"options"}
    assert not [name for name in parameters if f"{name}:" not in text]


@pytest.mark.parametrize("exported", functions_and_solvers(), ids=lambda each: each.__name__)
def test_no_argument_is_typed_as_any(exported):
    parameters = inspect.signature(exported).parameters.values()
    assert {p.name for p in parameters if p.annotation in ("Any", typing.Any)} <= {"options"}


PAGES = [HERE.parent / "README.md", *sorted((HERE.parent / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```pycon" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(monkeypatch, page):
    monkeypatch.chdir(HERE.parent)
    blocks = re.findall(r"```pycon\n(.*?)```", page.read_text(), flags=re.DOTALL)
    example = doctest.DocTestParser().get_doctest("\n".join(blocks), {}, page.name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert (outcome.failed, outcome.attempted) == (0, page.read_text().count("\n>>> "))


def test_the_readme_command_prints_the_readme_table(monkeypatch, capsys):
    monkeypatch.chdir(HERE.parent)
    readme = Path("README.md").read_text()
    arguments = shlex.split(re.search(r"bin/qiskit-excited (solve .*)", readme)[1])
    with pytest.raises(SystemExit, match="0"):
        main.main(arguments)

    def rows(text):
        return [line.split() for line in text.splitlines() if re.match(r"\d  ", line)]

    printed = rows(capsys.readouterr().out)
    assert len(printed) == 4
    for ours, shown in zip(printed, rows(readme), strict=True):
        assert ours[:2] + ours[5:] == shown[:2] + shown[5:]
        assert float(ours[2]) == pytest.approx(float(shown[2]), abs=0.002)
