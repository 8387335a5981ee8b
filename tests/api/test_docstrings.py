"""Every public name explains itself, and its example runs."""

import doctest
import inspect

import numpy as np
import pytest

import hjdist

NAMES = [name for name in hjdist.__all__ if name != "__version__"]


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_names_every_parameter_and_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(hjdist, name)
    if public not in (hjdist.HjdistError, hjdist.Solution):  # nobody constructs these
        described = public.__doc__.partition("Parameters\n")[2].partition("Examples\n")[0]
        assert [parameter for parameter in inspect.signature(public).parameters if parameter not in described] == []

    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(public, name, module=False, globs={"hjdist": hjdist, "np": np}):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0
