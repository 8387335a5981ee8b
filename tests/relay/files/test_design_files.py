"""Designs made elsewhere come back exactly, and never transposed."""

import itertools

import numpy as np
import pytest
from array_files import FORMATS, MAT, cells, clean, save, structs

from hjdist._relay.files.channels import marked
from hjdist._relay.files.designs import read_designs
from hjdist._relay.system.channels import Channels
from hjdist._util.array_files import write_arrays
from hjdist._util.errors import HjdistError


def case(draws=4, helpers=2, antennas=3):
    """Channels, and a W and Q with no symmetry that could hide a transposition."""
    random = np.random.default_rng(2)
    shapes = (draws, antennas, antennas), (draws, helpers, antennas, antennas)
    relay, jamming = (random.normal(size=shape) + 1j * random.normal(size=shape) for shape in shapes)
    return Channels(**clean(draws, helpers, antennas)), relay, jamming


def draws_last(relay, jamming):
    return {"W": relay.transpose(1, 2, 0), "Q": jamming.transpose(2, 3, 1, 0)}


def assert_reads(path, channels, relay, jamming):
    for found, expected in zip(read_designs(path, channels), (relay, jamming), strict=True):
        np.testing.assert_array_equal(found, expected.astype(complex), strict=True)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("sizes", [(4, 2, 3), (3, 3, 3), (2, 0, 2), (1, 1, 1)], ids=str)
def test_written_designs_read_back(tmp_path, form, sizes):
    channels, relay, jamming = case(*sizes)
    path = tmp_path / ("out.npz" if form == "npz" else "out.mat")
    write_arrays(path, marked({"W": relay, "Q": jamming}), mat_version="7" if form == "npz" else form)
    assert_reads(path, channels, relay, jamming)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMATS)
def test_both_layouts_at_every_tie_and_dropped_axis(tmp_path, form):
    for draws, helpers, antennas in itertools.product([1, 2, 3], [0, 1, 2, 3], [1, 2]):
        channels, relay, jamming = case(draws, helpers, antennas)
        tied = (draws == antennas > 1 and helpers in (0, 1, antennas)) or (antennas == 1 and draws == helpers > 1)
        tied = tied or (draws == 1 and helpers == antennas > 1)
        for layout, variables in {"first": {"W": relay, "Q": jamming}, "last": draws_last(relay, jamming)}.items():
            if tied:
                with pytest.raises(HjdistError, match=f"more than one way.*design_axes = 'draws-{layout}'"):
                    read_designs(save(tmp_path, form, variables), channels)
                variables["design_axes"] = f"draws-{layout}"
            assert_reads(save(tmp_path, form, variables), channels, relay, jamming)


@pytest.mark.parametrize("form", MAT)
def test_cells_and_structs(tmp_path, form):
    channels, relay, jamming = case()
    grid = cells(list(jamming.reshape(-1, 3, 3)), (4, 2))
    for stored in (
        grid,
        grid.T,
        cells([cells(list(draw)) for draw in jamming]),
        cells([draw.transpose(1, 2, 0) for draw in jamming]),
        cells(list(jamming.transpose(1, 2, 3, 0))),
    ):
        assert_reads(save(tmp_path, form, {"W": cells(list(relay)), "Q": stored}), channels, relay, jamming)
    records = [{"W": one, "Qk": cells(list(many))} for one, many in zip(relay, jamming, strict=True)]
    assert_reads(save(tmp_path, form, {"result": structs(records)}), channels, relay, jamming)


def test_cells_of_q_say_nothing_about_a_plain_w(tmp_path):
    channels, relay, jamming = case(3, 2, 3)
    variables = {"W": relay, "Q": cells([draw.transpose(1, 2, 0) for draw in jamming])}
    with pytest.raises(HjdistError, match="W is 3×3×3, which can be read in more than one way"):
        read_designs(save(tmp_path, "7", variables), channels)
    assert_reads(save(tmp_path, "7", variables | {"design_axes": "draws-first"}), channels, relay, jamming)


def test_square_cells_are_not_settled_by_the_layout(tmp_path):
    channels, relay, jamming = case(2, 2, 3)
    variables = {"W": relay, "Q": cells(list(jamming.reshape(-1, 3, 3)), (2, 2))}
    with pytest.raises(HjdistError, match=r"Q is 2×2 cells of 3×3.*one array without cells"):
        read_designs(save(tmp_path, "7", variables), channels)


@pytest.mark.parametrize("form", FORMATS)
def test_real_single_and_non_finite_entries_are_kept(tmp_path, form):
    channels, relay, jamming = case()
    relay, jamming = relay.real.astype("f4"), jamming.astype("c8")
    relay[1, 0, 2], jamming[3, 1, 0, 0] = np.nan, np.inf
    assert_reads(save(tmp_path, form, draws_last(relay, jamming)), channels, relay, jamming)


def test_q_may_be_absent_only_without_helpers(tmp_path):
    channels, relay, jamming = case(helpers=0)
    assert_reads(save(tmp_path, "7", {"W": relay}), channels, relay, jamming)
    with pytest.raises(HjdistError, match=r"no variable Q\. The file holds W \(4×3×3\)\."):
        read_designs(save(tmp_path, "7", {"W": relay}), case()[0])
    with pytest.raises(HjdistError, match="Q is 4×2×3×3, but these channels need 4×0×3×3"):
        read_designs(save(tmp_path, "7", {"W": relay, "Q": case()[2]}), channels)


def test_designs_for_other_channels(tmp_path):
    path = save(tmp_path, "7", draws_last(*case(draws=5)[1:]))
    with pytest.raises(HjdistError, match=r"W is 3×3×5, but these channels need 4×3×3 \(draws first\) or 3×3×4"):
        read_designs(path, case()[0])


def test_rival_variables_and_an_unknown_mark(tmp_path):
    channels, relay, jamming = case(2, 2, 2)
    design = {"W": relay, "Q": jamming}
    with pytest.raises(HjdistError, match=r"W could be a\.W or b\.W"):
        read_designs(save(tmp_path, "7", {"a": design, "b": design}), channels)
    with pytest.raises(HjdistError, match="design_axes must be 'draws-first' or 'draws-last', not 'last'"):
        read_designs(save(tmp_path, "7", design | {"design_axes": "last"}), channels)


@pytest.mark.parametrize("rival", ["Qk", "Q_k", "best"])
def test_no_name_for_a_design_wins_over_another(tmp_path, rival):
    channels, relay, jamming = case()
    other = {"W": 2 * relay} if rival == "best" else 2 * jamming
    with pytest.raises(HjdistError, match=f"could be [QW] or {rival}"):
        read_designs(save(tmp_path, "7", {"W": relay, "Q": jamming, rival: other}), channels)


def test_a_mark_that_the_shape_of_q_contradicts_leaves_w_open(tmp_path):
    channels, relay, jamming = case(3, 2, 3)
    variables = {"W": relay, "Q": draws_last(relay, jamming)["Q"], "design_axes": "draws-first"}
    with pytest.raises(HjdistError, match="W is 3×3×3, which can be read in more than one way"):
        read_designs(save(tmp_path, "7", variables), channels)
