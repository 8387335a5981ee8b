import warnings

import pytest

from hjdist._cli import checking, main
from hjdist._util.errors import HjdistWarning, warn


def test_a_warning_points_at_the_line_outside_hjdist():
    inside = {"__name__": "hjdist._api.example", "warn": warn}
    exec("def call(): warn('careful')", inside)
    with pytest.warns(HjdistWarning, match="careful") as caught:
        inside["call"]()
    assert caught[0].filename == __file__


def test_a_command_prints_each_warning_once_as_one_line(monkeypatch, capsys):
    def execute(args):
        warn("careful")
        warn("careful")
        warnings.warn("from a library", stacklevel=1)
        return 0

    monkeypatch.setattr(checking, "status_command", execute)
    with pytest.warns(UserWarning, match="from a library"):
        assert main.main(["status", "anywhere"]) == 0
    assert capsys.readouterr().err == "warning: careful\n"
