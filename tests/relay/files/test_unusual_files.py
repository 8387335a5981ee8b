"""Channels as people have them already: in slices, a variable for each helper, two parts, or their own orders."""

import re
import shlex
import struct

import numpy as np
import pytest
from array_files import FORMATS, cells, clean, save
from support import local_run

import hjdist
from hjdist._cli.main import main
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, RELAY_LINKS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIRST, LAST = "draws,helpers,antennas", "antennas,helpers,draws"
SYMBOLS = dict(zip(LINKS, ["h0", "h0_tilde", "g0", "hk", "hk_tilde", "gk"], strict=True))


def assert_reads(path, arrays, **settings):
    found = hjdist.read_channels(path, **settings).arrays()
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, err_msg=name)


def refusal(path, **settings):
    with pytest.raises(hjdist.HjdistError) as caught:
        hjdist.read_channels(path, **settings)
    return str(caught.value)


def draws_last(arrays):
    return {SYMBOLS[name]: array.T for name, array in arrays.items()}


def renamed(name):
    """A file's variables, with this name in place of the symbol that it resembles."""
    variables = draws_last(clean())
    variables[name] = variables.pop({"h0": "h0_tilde", "hk": "hk_tilde", "g0": "g0"}[re.search("[hg][0k]", name)[0]])
    return variables


@pytest.mark.parametrize("name", ["h0t", "hkt", "h0_t", "th0", "t_hk", "h0_t_hat", "h0t_est", "hat_th0", "g0_hat_hat"])
def test_the_spellings_of_the_first_release(tmp_path, name):
    assert_reads(save(tmp_path, "7", renamed(name)), clean(), channel_axes=LAST)
    variables = renamed(name)
    variables["other"] = variables.pop(name)
    assert_reads(save(tmp_path, "7", variables), clean(), channel_axes=LAST, channel_names=f"{name}=other")


@pytest.mark.parametrize("name", ["h0_T", "hk_T", "h0_test", "test_h0"])
def test_a_t_that_may_be_no_tilde_is_announced_until_it_is_named(tmp_path, name):
    path = save(tmp_path, "7", renamed(name))
    with pytest.warns(UserWarning, match=f"{name} is read as .*channel_names=") as caught:
        assert_reads(path, clean(), channel_axes=LAST)
    names = str(caught[0].message).partition("channel_names=")[2]
    assert_reads(path, clean(), channel_axes=LAST, channel_names=names)


def test_a_t_gives_way_to_a_clear_name(tmp_path):
    others = dict.fromkeys(("h0_T", "th0", "hkt", "th2"), 1.0)
    assert_reads(save(tmp_path, "7", draws_last(clean()) | others), clean(), channel_axes=LAST)
    assert "found no variable for relay_bob" in refusal(save(tmp_path, "7", renamed("h0_tt")))


def test_a_t_in_a_radius_and_in_numbered_helpers(tmp_path):
    variables = draws_last(clean())
    variables |= {f"h{k + 1}t": each for k, each in enumerate(variables.pop("hk_tilde").swapaxes(0, 1))}
    path = save(tmp_path, "7", variables | {"eps_h0t": 0.1})
    assert_reads(path, clean() | {"eps_relay_bob": np.full(7, 0.1)}, channel_axes=LAST)


def test_an_array_that_departs_from_the_stated_order_is_announced_until_it_has_its_own(tmp_path):
    arrays = clean()
    path = save(tmp_path, "7", draws_last(arrays) | {"gk": arrays["helper_eve"]})
    with pytest.warns(UserWarning, match=f"gk is 7×5×3, which departs from .* add helper_eve={FIRST} to"):
        assert_reads(path, arrays, channel_axes=LAST)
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
    described = dict(re.findall(r"channel_axes=(\S+)  for (.*)", refusal(path)))
    assert len(set(described.values())) == len(described) > 1
    assert described[LAST].endswith("hk(:,k,d) is helper k in draw d")
    assert f"channel_axes={LAST},helper_eve={LAST} " in refusal(path, channel_axes=f"gk={LAST}")


def test_only_the_relays_links_in_the_commands_and_a_campaign(tmp_path, capsys):
    channels = hjdist.draw(1, helpers=0)
    path = save(tmp_path, "npz", {link: getattr(channels, link) for link in RELAY_LINKS})
    assert main(["solve", str(path), "--scheme=optimal", "--set=helpers=0", f"--out={tmp_path}/out.npz"]) == 0
    rate = hjdist.solve(channels).rate[0]
    assert capsys.readouterr().out.startswith(f"1 draw, 3 antennas, 0 helpers: mean rate {rate:.4f}")
    assert local_run(tmp_path / "run", channels=path, helpers=0).trials["rate"].to_pylist() == [rate]
    assert "1 draw," in repr(hjdist.solve(channels))


@pytest.mark.parametrize("form", FORMATS)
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


@pytest.mark.parametrize("name", ["eps_g1", "eps_h0x"])
def test_a_radius_that_is_not_read_is_announced(tmp_path, name):
    with pytest.warns(UserWarning, match=f"no radius is read from {name}"):
        assert_reads(save(tmp_path, "npz", clean() | {name: 0.1}), clean())


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("sizes", [(7, 5, 3), (7, 5, 2), (7, 0, 3)], ids=str)
def test_real_and_imaginary_parts_on_a_last_axis(tmp_path, form, sizes):
    arrays = clean(*sizes)
    path = save(tmp_path, form, {name: np.stack([array.real, array.imag], -1) for name, array in arrays.items()})
    assert_reads(path, arrays, channel_axes=f"{FIRST},complex")
    with pytest.warns(UserWarning, match="read as real and imaginary parts"):
        assert_reads(path, arrays)
    assert "complex already" in refusal(save(tmp_path, form, arrays), channel_axes="complex")


def test_real_channels_with_two_antennas_stay_real(tmp_path):
    arrays = {name: array.real for name, array in clean(7, 5, 2).items()}
    assert_reads(save(tmp_path, "npz", arrays), arrays)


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


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fixed", [["alice_relay"], ["alice_relay", "alice_helper"], HELPER_LINKS], ids=len)
def test_links_that_are_the_same_for_all_draws(tmp_path, form, fixed):
    arrays = clean()
    path = save(tmp_path, form, arrays | {link: arrays[link][:1] for link in fixed})
    arrays |= {link: np.repeat(arrays[link][:1], 7, axis=0) for link in fixed}
    order = {}
    if fixed == HELPER_LINKS:  # backwards, these are also 3 draws with one antenna at each helper
        assert "5 helpers with 1 antenna" in refusal(path)
        order = {"channel_axes": FIRST}
    with pytest.warns(UserWarning, match="the same for all 7 draws") as caught:
        assert_reads(path, arrays, **order)
    entries = [re.search(r"add (\S+) to", str(each.message))[1] for each in caught]
    assert_reads(path, arrays, channel_axes=",".join([FIRST, *entries]))
    path = save(tmp_path, form, arrays | {link: arrays[link][0] for link in fixed})
    assert_reads(path, arrays, channel_axes=",".join([FIRST, *entries]))


def test_one_helpers_links_that_lack_a_draw_are_not_taken_for_fixed_helpers(tmp_path):
    arrays = clean(7, 1, 3)
    assert "do not match" in refusal(
        save(tmp_path, "npz", arrays | {link: arrays[link][1:, 0] for link in HELPER_LINKS})
    )


def test_following_the_hint_for_a_missing_link_leads_to_the_channels(tmp_path):
    arrays = clean()
    variables = dict(arrays)
    variables |= {"Hb": variables.pop("relay_bob"), "He": variables.pop("relay_eve")}
    path = save(tmp_path, "npz", variables)
    (hint,) = shlex.split(refusal(path, channel_names="relay_bob=Hb[:]").rpartition("--set ")[2])
    assert_reads(path, arrays, channel_names=hint.partition("=")[2].replace("NAME", "He"), channel_axes=FIRST)


@pytest.mark.parametrize("form", FORMATS)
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
    with pytest.warns(UserWarning, match="set 'own_convention' to hermitian"):
        assert hjdist.score(channels, made.W, made.Q).rate.mean() < made.rate.mean() / 2
    scored = hjdist.score(channels, made.W, made.Q, own_convention="hermitian")
    np.testing.assert_allclose(scored.rate, made.rate, atol=1e-9)
    np.testing.assert_allclose(hjdist.score(channels, scored.W, scored.Q).rate, made.rate, atol=1e-9)
    with pytest.warns(UserWarning, match="set 'own_convention' to transpose"):
        hjdist.score(channels, scored.W, scored.Q, own_convention="hermitian")

    path = save(tmp_path, "npz", {"W": made.W, "Q": made.Q})
    settings = {"schemes": [path], "draws": 20, "own_csi": "imperfect"}
    with pytest.warns(UserWarning, match="set 'own_convention' to hermitian"):
        local_run(tmp_path / "run", **settings)
    run = local_run(tmp_path / "run", **settings, own_convention="hermitian")
    np.testing.assert_allclose(run.trials["rate"], made.rate, atol=1e-9)
