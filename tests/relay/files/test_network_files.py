"""Channel and design files with several Eves, or with helpers whose arrays differ from the relay's."""

import itertools

import numpy as np
import pytest
from array_files import FIRST, SYMBOLS, cells, offers, refusal, save
from scipy.io import savemat

import hjdist
from hjdist._cli.main import main
from hjdist._relay.files.channels import write_channels
from hjdist._relay.files.designs import read_designs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NETWORKS = [
    {"helper_antennas": 2},
    {"eves": 3, "helpers": 3, "helper_antennas": 1},
    {"eve_antennas": 2, "antennas": 1},
    {"eves": 2, "eve_antennas": 4, "helpers": 0},
]


def assert_same(found, wanted):
    assert list(found.arrays()) == list(wanted.arrays())
    for name, array in wanted.arrays().items():
        np.testing.assert_array_equal(found.arrays()[name], array, strict=True)


@pytest.mark.parametrize("draws", [pytest.param(1, marks=pytest.mark.slow), 3])
@pytest.mark.parametrize("sizes", NETWORKS, ids=str)
def test_our_files_and_a_plain_npz_are_read_back(sizes, draws, tmp_path):
    channels = hjdist.draw(draws, errors=True, **sizes)
    for name, version in (("a.npz", "7"), ("b.mat", "7"), ("c.mat", "7.3")):
        write_channels(tmp_path / name, channels, mat_version=version)
        assert_same(hjdist.read_channels(tmp_path / name), channels)
    np.savez(tmp_path / "plain.npz", **channels.arrays())
    assert_same(hjdist.read_channels(tmp_path / "plain.npz"), channels)


@pytest.mark.parametrize("draws", [1, 7])
@pytest.mark.parametrize("sizes", NETWORKS[:3], ids=str)
def test_matlabs_order_names_and_dropped_axes(sizes, draws, tmp_path):
    def dropped(array):
        return dropped(array[..., 0]) if array.ndim > 2 and array.shape[-1] == 1 else array

    channels = hjdist.draw(draws, **sizes)
    savemat(tmp_path / "mine.mat", {SYMBOLS[link]: dropped(array.T) for link, array in channels.arrays().items()})
    assert_same(hjdist.read_channels(tmp_path / "mine.mat", channel_axes="antennas,helpers,draws"), channels)


def test_an_order_that_the_shapes_leave_open_is_asked_for(tmp_path):
    channels = hjdist.draw(3, eves=3, helpers=3)
    savemat(tmp_path / "mine.mat", channels.arrays())
    with pytest.raises(hjdist.HjdistError, match=r"more than one way(.|\n)*channel_axes=draws,helpers,antennas"):
        hjdist.read_channels(tmp_path / "mine.mat")


def test_helpers_that_are_as_many_as_the_relays_antennas_keep_their_own_size(tmp_path):
    channels = hjdist.draw(7, helpers=3, helper_antennas=2)
    np.savez(tmp_path / "mine.npz", **channels.arrays())
    assert_same(hjdist.read_channels(tmp_path / "mine.npz"), channels)
    path = save(tmp_path, "7", channels.arrays() | {"Nt": 3})
    assert "for 7 draws, 2 helpers, 3 antennas" in refusal(path)
    for settles in ({"helper_antennas": 2}, {"channel_axes": FIRST}):
        assert_same(hjdist.read_channels(path, **settles), channels)


def test_a_further_axis_may_be_the_eves_or_their_antennas(tmp_path):
    channels = hjdist.draw(7, eve_antennas=2)
    path = save(tmp_path, "7", {name: array.squeeze() for name, array in channels.arrays().items()} | {"Nt": 3})
    several, one = (hjdist.read_channels(path, **offer) for offer in offers(refusal(path)))
    assert (several.eves, several.eve_antennas) == (2, 1)
    assert_same(one, channels)


def test_links_to_different_numbers_of_eves_are_refused(tmp_path):
    arrays = hjdist.draw(7, eves=4).arrays()
    np.savez(tmp_path / "mine.npz", **arrays | {"relay_eve": arrays["relay_eve"][:, :2]})
    with pytest.raises(hjdist.HjdistError, match="helper_eve is 7×5×4×3, not 7×5×2×3"):
        hjdist.read_channels(tmp_path / "mine.npz")


@pytest.mark.parametrize("antennas", [1, 2])
def test_designs_have_the_helpers_own_size(antennas, tmp_path):
    channels = hjdist.draw(4, helper_antennas=antennas)
    best = hjdist.solve(channels)
    savemat(tmp_path / "mine.mat", {"W": best.W.transpose(1, 2, 0), "Q": best.Q.transpose(2, 3, 1, 0)})
    rate = hjdist.score(channels, *read_designs(tmp_path / "mine.mat", channels)).rate
    np.testing.assert_allclose(rate, best.rate, atol=1e-9)


@pytest.mark.parametrize("draws", [2, 4, 50])
@pytest.mark.parametrize(("antennas", "helpers", "helper_antennas"), [(4, 5, 1), (3, 4, 1), (4, 1, 2), (2, 1, 4)])
def test_a_plain_npz_is_not_taken_for_links_that_all_draws_share(draws, antennas, helpers, helper_antennas, tmp_path):
    channels = hjdist.draw(draws, antennas=antennas, helpers=helpers, helper_antennas=helper_antennas)
    np.savez(tmp_path / "plain.npz", **channels.arrays())
    assert_same(hjdist.read_channels(tmp_path / "plain.npz"), channels)


@pytest.mark.parametrize(
    ("draws", "sizes"), [(1, {"eves": 2}), (7, {"eves": 2, "antennas": 1}), (9, {"helper_antennas": 1})]
)
def test_a_mat_file_that_may_be_a_network_or_share_its_links_is_asked_about(draws, sizes, tmp_path):
    channels = hjdist.draw(draws, **sizes)
    savemat(tmp_path / "mine.mat", channels.arrays())
    with pytest.raises(hjdist.HjdistError, match="--set channel_axes=draws,helpers,antennas"):
        hjdist.read_channels(tmp_path / "mine.mat")
    assert_same(hjdist.read_channels(tmp_path / "mine.mat", channel_axes="draws,helpers,antennas"), channels)


def in_order(channels, order):
    """The arrays, with their axes in this order."""
    eve_axes = ["eves", "eve_antennas"][: channels.relay_eve.ndim - 2]
    arrays = {}
    for name, array in channels.arrays().items():
        axes = ["draws", *["helpers"] * ("helper" in name), *eve_axes * name.endswith("eve"), "antennas"][: array.ndim]
        arrays[name] = array.transpose([axes.index(axis) for axis in order if axis in axes])
    return arrays


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "axes"),
    [
        ({"eves": 2, "antennas": 2, "helpers": 2}, "draws helpers eves antennas"),
        ({"eves": 2, "eve_antennas": 2, "helper_antennas": 2}, "draws helpers eves eve_antennas antennas"),
        ({"eves": 2, "helpers": 1, "helper_antennas": 1}, "draws helpers eves antennas"),
        ({"eves": 3, "helpers": 0}, "draws helpers eves antennas"),
        ({"helper_antennas": 4}, "draws helpers antennas"),
    ],
    ids=str,
)
def test_named_axes_may_come_in_any_order(sizes, axes, tmp_path):
    channels = hjdist.draw(2, errors=True, **sizes)
    for index, order in enumerate(itertools.permutations(axes.split())):
        path = save(tmp_path, ("npz", "7")[index % 2], in_order(channels, order))
        words = order if "eves" in order else [axis.replace("antennas", "helper_antennas") for axis in order]
        assert_same(hjdist.read_channels(path, channel_axes=words), channels)


def test_axes_of_length_one_cells_and_other_words(tmp_path):
    channels = hjdist.draw(7, eve_antennas=2)
    arrays = in_order(channels, ["eve_antennas", "antennas", "eves", "helpers", "draws"])
    path = save(tmp_path, "7", {name: array.squeeze() for name, array in arrays.items()})
    assert_same(hjdist.read_channels(path, channel_axes="Ne x N x K x draws"), channels)
    with pytest.raises(hjdist.HjdistError, match="more than one way"):
        hjdist.read_channels(path, channel_axes="eves,eve_antennas,antennas,helpers,draws")

    channels = hjdist.draw(7, eves=2)
    arrays = in_order(channels, ["eves", "antennas", "helpers", "draws"])
    arrays |= {link: cells(list(arrays[link])) for link in ("relay_eve", "helper_eve")}
    assert_same(hjdist.read_channels(save(tmp_path, "7", arrays), channel_axes="M,N,K,trials"), channels)


def test_a_link_to_the_eves_with_an_order_of_its_own(tmp_path):
    channels = hjdist.draw(7, eves=2, errors=True)
    arrays = channels.arrays() | {"relay_eve": channels.relay_eve.swapaxes(0, 1)}
    path = save(tmp_path, "npz", arrays | {"channel_axes": "draws,helpers,antennas"})
    own = "g0=eves,draws,antennas"
    assert_same(hjdist.read_channels(path, channel_axes=own), channels)
    assert_same(hjdist.read_channels(path, channel_axes=f"{own},eps_g0=draws,eves"), channels)
    with pytest.raises(hjdist.HjdistError, match=r"do not match with channel_axes=.*relay_eve is 2×7×3, not 7×2×3"):
        hjdist.read_channels(path, channel_axes="draws,helpers,eves,antennas")


def test_a_square_radius_may_follow_its_link_or_the_other_arrays(tmp_path):
    channels = hjdist.draw(2, eves=2, errors=True)
    arrays = channels.arrays() | {"eps_relay_eve": np.array([[1.0, 2.0], [3.0, 4.0]])}
    path = save(tmp_path, "npz", arrays | {"channel_axes": FIRST})
    found = [
        hjdist.read_channels(path, **each) for each in offers(refusal(path, channel_axes="g0=eves,draws,antennas"))
    ]
    assert sorted(each.eps_relay_eve[0, 1] for each in found) == [2, 3]


def test_a_network_with_a_shared_link_a_scalar_radius_and_parts(tmp_path):
    channels = hjdist.draw(7, eves=2)
    arrays = channels.arrays() | {"relay_eve": channels.relay_eve[0]}
    arrays = {name: np.stack([array.real, array.imag], -1) for name, array in arrays.items()}
    path = save(tmp_path, "npz", arrays | {"eps_gk": 0.1})
    found = hjdist.read_channels(path, channel_axes="draws,helpers,eves,antennas,complex,g0=eves,antennas,complex")
    changed = {"relay_eve": channels.relay_eve[[0] * 7], "eps_helper_eve": np.full((7, 5, 2), 0.1)}
    assert_same(found, hjdist.Channels(**channels.arrays() | changed))


@pytest.mark.parametrize("words", [["schemes=optimal"], ["schemes=robust-exact", "eves=2"]], ids=str)
def test_a_file_of_the_channels_command_can_be_unpacked_into_channels(words, tmp_path):
    (tmp_path / "campaign.yaml").write_text("draws: 3\npr_dbm: 17")
    path = tmp_path / "channels.npz"
    assert main(["channels", str(tmp_path), "--out", str(path), *(f"--set={word}" for word in words)]) == 0
    with np.load(path) as file:
        variables = dict(file)
    unpacked = hjdist.Channels(**variables)
    assert_same(unpacked, hjdist.read_channels(path))
    assert unpacked.settings == hjdist.read_channels(path).settings and unpacked[:2].settings["pr_dbm"] == 17
    assert hjdist.Channels(**variables, settings={"pr_dbm": 3}).settings["pr_dbm"] == 3
    with pytest.raises(hjdist.HjdistError, match="read_channels"):
        hjdist.Channels(**variables | {"channel_axes": "antennas,helpers,draws"})
