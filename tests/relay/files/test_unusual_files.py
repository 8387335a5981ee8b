"""Channels as people have them already: in slices, a variable for each helper, two parts, or their own orders."""

import re
import shlex
import struct

import numpy as np
import pytest
from array_files import (
    FIRST,
    LAST,
    SLOW_FORMATS,
    SYMBOLS,
    assert_reads,
    cells,
    clean,
    draws_last,
    offers,
    refusal,
    save,
)
from support import local_run

import hjdist
from hjdist._cli.main import main
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, RELAY_LINKS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_an_array_that_departs_from_the_stated_order_is_refused_until_it_has_its_own(tmp_path):
    arrays = clean()
    path = save(tmp_path, "7", draws_last(arrays) | {"gk": arrays["helper_eve"]})
    assert offers(refusal(path, channel_axes=LAST))[0] == {"channel_axes": f"{LAST},helper_eve={FIRST}"}
    assert_reads(path, arrays, channel_axes=f"{LAST},helper_eve={FIRST}")
    assert "gk is 7×5×3, not 3×5×7" in refusal(path, channel_axes=f"{LAST},gk={LAST}")
    assert "an order for nothing, which is not read" in refusal(path, channel_axes=f"{LAST},nothing={FIRST}")


@pytest.mark.parametrize(
    "axes",
    [
        f"{LAST},Ge=helpers,antennas,draws",
        f"{LAST}; gk = K x N x draws",
        dict.fromkeys(LINKS, LAST) | {"helper_eve": "helpers,antennas,draws"},
    ],
)
def test_one_variable_has_its_own_order_where_no_shape_shows_it(tmp_path, axes):
    arrays = clean(7, 3, 3)
    variables = draws_last(arrays)
    variables["Ge"] = variables.pop("gk").swapaxes(0, 1)
    assert_reads(save(tmp_path, "7", variables), arrays, channel_axes=axes, channel_names="gk=Ge")


def test_options_of_equal_sizes_are_told_apart_and_keep_what_was_given(tmp_path):
    path = save(tmp_path, "7", draws_last(clean(7, 3, 3)))
    found = [hjdist.read_channels(path, **offer).helper_eve for offer in offers(refusal(path))]
    assert len({array.tobytes() for array in found}) == len(found) > 1
    assert f"channel_axes={LAST},helper_eve={LAST} " in refusal(path, channel_axes=f"gk={LAST}")


def test_only_the_relays_links_in_the_commands_and_a_campaign(tmp_path, capsys):
    channels = hjdist.draw(1, helpers=0)
    path = save(tmp_path, "npz", {link: getattr(channels, link) for link in RELAY_LINKS})
    assert main(["solve", str(path), "--scheme=optimal", "--set=helpers=0", f"--out={tmp_path}/out.npz"]) == 0
    rate = hjdist.solve(channels).rate[0]
    assert capsys.readouterr().out.startswith(f"1 draw, 3 antennas, 0 helpers: mean rate {rate:.4f}")
    assert local_run(tmp_path / "run", channels=path, helpers=0).trials["rate"].to_pylist() == [rate]
    assert "1 draw," in repr(hjdist.solve(channels))


@pytest.mark.parametrize("form", SLOW_FORMATS)
@pytest.mark.parametrize("sizes", [(7, 11, 3), (7, 3, 3), (3, 3, 3), (4, 1, 2), (1, 2, 3)], ids=str)
def test_a_variable_for_each_helper(tmp_path, form, sizes):
    arrays = clean(*sizes)
    variables = draws_last({link: arrays[link] for link in RELAY_LINKS})
    for k in range(sizes[1]):
        variables |= {SYMBOLS[link].replace("k", str(k + 1)): arrays[link][:, k].T for link in HELPER_LINKS}
        variables[f"eps_g{k + 1}"] = k / 4
    radii = {"eps_helper_eve": np.tile(np.arange(sizes[1]) / 4, (sizes[0], 1))}
    assert_reads(save(tmp_path, form, variables), arrays | radii, channel_axes=LAST)


def test_helpers_are_listed_by_name_and_a_gap_is_refused(tmp_path):
    arrays = clean(7, 2, 3)
    variables = draws_last(arrays)
    variables["g3"], variables["g1"] = variables.pop("gk").swapaxes(0, 1)
    path = save(tmp_path, "7", variables)
    assert "helper 2 is missing" in refusal(path)
    assert_reads(path, arrays, channel_names="helper_eve=g3,g1", channel_axes=LAST)
    assert "but g1 is 3×7" in refusal(path, channel_names="helper_eve=g1,g3(:,1)")


@pytest.mark.parametrize("form", SLOW_FORMATS)
@pytest.mark.parametrize("sizes", [(7, 5, 3), (7, 5, 2), (7, 0, 3)], ids=str)
def test_real_and_imaginary_parts_on_a_last_axis(tmp_path, form, sizes):
    arrays = clean(*sizes)
    path = save(tmp_path, form, {name: np.stack([array.real, array.imag], -1) for name, array in arrays.items()})
    assert_reads(path, arrays, channel_axes=f"{FIRST},complex")
    assert_reads(path, arrays, **offers(refusal(path))[0])
    assert "complex already" in refusal(save(tmp_path, form, arrays), channel_axes="complex")


def test_real_channels_with_two_antennas_stay_real(tmp_path):
    arrays = {name: array.real for name, array in clean(7, 5, 2).items()}
    assert_reads(save(tmp_path, "npz", arrays), arrays)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "h0=H(1,:,:),h0_tilde=H(2,:,:),g0=H(3,:,:),gk=H(4:end,:,:)",
        "h0=H[0],h0_tilde=H[1,...],g0=H[2,:,:],gk=H[3:]",
        "h0=C{1},h0_tilde=C{2},g0=C{3},gk=H(4,:,:),H(5,:,:)",
    ],
)
def test_slices(tmp_path, names):
    arrays = clean(7, 2, 3)
    variables = draws_last(arrays)
    relay = [variables.pop(SYMBOLS[link]) for link in RELAY_LINKS]
    variables |= {"H": np.array([*relay, *variables.pop("gk").swapaxes(0, 1)]), "C": cells(relay)}
    path, axes = save(tmp_path, "7", variables), f"{LAST},gk=helpers,antennas,draws"
    assert_reads(path, arrays, channel_names=names, channel_axes=axes)
    local_run(tmp_path / "run", channels=path, channel_names=names, channel_axes=axes)
    assert main(["replay", str(tmp_path / "run"), "--scheme=optimal", "--draw=6"]) == 0


@pytest.mark.parametrize("subscripts", ["(0,:,:)", "(3,:,:)", "(1,:)", "[2]", "[0,0,0,0]", "(a,:,:)", "{1}", "[::0]"])
def test_a_bad_slice_is_refused_with_the_shape(tmp_path, subscripts):
    path = save(tmp_path, "7", clean() | {"H": np.ones((2, 7, 3))})
    assert f"cannot take H{subscripts}: H is 2×7×3" in refusal(path, channel_names=f"h0=H{subscripts}")


@pytest.mark.parametrize("form", SLOW_FORMATS)
@pytest.mark.parametrize("fixed", [["alice_relay"], ["alice_relay", "alice_helper"], HELPER_LINKS], ids=len)
def test_links_that_are_the_same_for_all_draws(tmp_path, form, fixed):
    arrays = clean()
    path = save(tmp_path, form, arrays | {link: arrays[link][:1] for link in fixed})
    arrays |= {link: np.repeat(arrays[link][:1], 7, axis=0) for link in fixed}
    offer = offers(refusal(path))[0]
    assert offers(refusal(path, channel_axes=FIRST))[0] == offer
    assert_reads(path, arrays, **offer)
    path = save(tmp_path, form, arrays | {link: arrays[link][0] for link in fixed})
    assert_reads(path, arrays, **offer)


def test_one_helpers_links_that_lack_a_draw_are_not_taken_for_fixed_helpers(tmp_path):
    arrays = clean(7, 1, 3)
    path = save(tmp_path, "npz", arrays | {link: arrays[link][1:, 0] for link in HELPER_LINKS})
    assert "more than one way" in refusal(path)
    assert "do not match" in refusal(path, channel_axes=FIRST)


def test_following_the_hint_for_a_missing_link_leads_to_the_channels(tmp_path):
    arrays = clean()
    variables = dict(arrays)
    variables |= {"Hb": variables.pop("relay_bob"), "He": variables.pop("relay_eve")}
    path = save(tmp_path, "npz", variables)
    (hint,) = shlex.split(refusal(path, channel_names="relay_bob=Hb[:]").rpartition("--set ")[2])
    assert_reads(path, arrays, channel_names=hint.partition("=")[2].replace("NAME", "He"), channel_axes=FIRST)


@pytest.mark.parametrize("form", SLOW_FORMATS)
def test_a_workspace_lists_its_arrays_first_with_their_shapes(tmp_path, form):
    variables = {f"a{index}": 1.0 for index in range(30)} | {
        "note": "x",
        "Hb": np.ones((3, 7)),
        "Z": np.ones((3, 5, 7)),
    }
    assert "The file holds Z (3×5×7), Hb (3×7), a" in refusal(save(tmp_path, form, variables))


def test_an_unreadable_struct_is_reported_as_that(tmp_path):
    path = save(tmp_path, "5", {"data": clean()})
    # The first field's class becomes one that does not exist.
    flags = struct.pack("<III", 6, 8, 0x806)
    path.write_bytes(path.read_bytes().replace(flags, struct.pack("<III", 6, 8, 99), 1))
    for settings in ({}, {"channel_names": "h0=data.alice_relay"}):
        assert re.search(r"cannot read data \(.+\), which may hold", refusal(path, **settings))


def test_designs_for_the_conjugate_transpose(tmp_path):
    """Designs for h'*W on these channels are our designs on the channels with a conjugated second hop."""
    channels = hjdist.draw(20, errors=True)
    second_hop = [link for link in LINKS if not link.startswith("alice")]
    theirs = hjdist.Channels(**channels.arrays() | {link: getattr(channels, link).conj() for link in second_hop})
    made = hjdist.solve(theirs, "non-robust")
    with pytest.raises(hjdist.HjdistError, match="set 'own_convention' to hermitian"):
        hjdist.score(channels, made.W, made.Q)
    with pytest.warns(UserWarning, match="set 'own_convention' to hermitian"):
        assert hjdist.score(channels, made.W, made.Q, own_convention="transpose").rate.mean() < made.rate.mean() / 2
    scored = hjdist.score(channels, made.W, made.Q, own_convention="hermitian")
    np.testing.assert_allclose(scored.rate, made.rate, atol=1e-9)
    np.testing.assert_allclose(hjdist.score(channels, scored.W, scored.Q).rate, made.rate, atol=1e-9)
    with pytest.warns(UserWarning, match="set 'own_convention' to transpose"):
        hjdist.score(channels, scored.W, scored.Q, own_convention="hermitian")

    path = save(tmp_path, "npz", {"W": made.W, "Q": made.Q})
    settings = {"schemes": [path], "draws": 20, "own_csi": "imperfect"}
    with pytest.raises(hjdist.HjdistError, match="set 'own_convention' to hermitian"):
        local_run(tmp_path / "run", **settings)
    run = local_run(tmp_path / "run", **settings, own_convention="hermitian")
    np.testing.assert_allclose(run.trials["rate"], made.rate, atol=1e-9)
