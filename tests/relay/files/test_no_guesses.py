"""A name or an order that is not certain is asked for, with a setting that settles it."""

import numpy as np
import pytest
from array_files import FIRST, LAST, SLOW_FORMATS, assert_reads, clean, draws_last, offers, refusal, save
from support import local_run

import hjdist

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def workspace(folder, extra, without=()):
    variables = {name: array for name, array in draws_last(clean()).items() if name not in without}
    return save(folder, "5", variables | {"channel_axes": LAST} | extra)


@pytest.mark.parametrize("form", ["npz", "5"])
@pytest.mark.parametrize(("draws", "keep"), [(50, np.asarray), (50, np.ascontiguousarray), (4, np.asarray)])
def test_our_names_do_not_vouch_for_arrays_with_the_draws_last(tmp_path, form, draws, keep):
    arrays = clean(draws, 2, 3)
    path = save(tmp_path, form, {name: keep(array.T) for name, array in arrays.items()})
    assert offers(refusal(path)) == [{"channel_axes": LAST}, {"channel_axes": FIRST}]
    assert_reads(path, arrays, channel_axes=LAST)


def test_one_helper_and_helpers_with_one_antenna_look_alike_in_matlab(tmp_path):
    arrays = clean(7, 1, 3)
    path = save(tmp_path, "5", {name: array.squeeze() for name, array in arrays.items()})
    found = [hjdist.read_channels(path, **offer) for offer in offers(refusal(path, channel_axes=FIRST))]
    assert sorted((each.helpers, each.helper_antennas) for each in found) == [(1, 3), (3, 1)]


@pytest.mark.parametrize("name", ["h0t", "th0", "h0_t", "h0_T", "H0_TEST", "test_h0", "h0t_hat", "hkT", "t_hk", "h1t"])
def test_a_t_beside_a_symbol_is_no_tilde(tmp_path, name):
    link, symbol = ("relay_bob", "h0_tilde") if "0" in name else ("helper_bob", "hk_tilde")
    values = clean()[link].T
    assert_reads(workspace(tmp_path, {name: values.conj()}), clean())
    path = workspace(tmp_path, {name: values.conj(), "hb": values}, without=[symbol])
    message = refusal(path)
    assert f"found no variable for {link}" in message and f"{name} (3×" in message
    assert_reads(path, clean(), channel_names=f"{link}=hb")


@pytest.mark.parametrize("form", SLOW_FORMATS)
def test_a_loops_leftover_does_not_win_over_numbered_helpers(tmp_path, form):
    arrays = clean(7, 2, 3)
    variables = draws_last(arrays) | {"channel_axes": LAST}
    variables["g1"], variables["g2"] = variables["gk"].swapaxes(0, 1)
    path = save(tmp_path, form, variables | {"gk": variables["g2"]})
    message = refusal(path)
    assert "helper_eve could be gk or g1,g2" in message
    assert_reads(path, arrays, **offers(message)[0])
    assert_reads(path, arrays, channel_names="ignore=gk")


@pytest.mark.parametrize("rival", ["relay_eve", "RelayEve", "G0", "g0_hat", "old"])
def test_no_name_for_a_link_wins_over_another(tmp_path, rival):
    values = 2 * clean()["relay_eve"].T
    path = workspace(tmp_path, {rival: {"g0": values} if rival == "old" else values})
    assert f"relay_eve could be g0 or {rival}" in refusal(path)
    assert_reads(path, clean(), channel_names="relay_eve=g0")


def test_no_name_for_a_radius_wins_over_another(tmp_path):
    path = workspace(tmp_path, {"eps_g0": 0.1, "eps_relay_eve": 0.2})
    message = refusal(path)
    assert "eps_relay_eve could be eps_g0 or eps_relay_eve" in message
    assert_reads(path, clean() | {"eps_relay_eve": np.full(7, 0.1)}, **offers(message)[0])


@pytest.mark.parametrize(
    ("name", "link"),
    [
        *((name, "relay_eve") for name in ("g0_eps", "g0eps", "eps_relay_eav", "g0_err")),
        *((name, "helper_eve") for name in ("eps_g1", "radius_gk")),
        *((name, "LINK") for name in ("eps_h0t", "eps_h0x", "eps0", "eps", "Epsilon", "HeEps")),
    ],
)
def test_an_unused_variable_that_looks_like_a_radius_is_refused(tmp_path, name, link):
    path = workspace(tmp_path, {name: 0.1})
    message = refusal(path)
    assert f"no error radius is read from {name}" in message
    assert offers(message) == [{"channel_names": f"eps_{link}={name}"}, {"channel_names": f"ignore={name}"}]
    assert_reads(path, clean() | {"eps_relay_bob": np.full(7, 0.1)}, channel_names=f"eps_relay_bob={name}")
    assert_reads(path, clean(), channel_names=f"ignore={name}")


def test_a_radius_in_a_struct_of_parameters_is_not_passed_over(tmp_path):
    path = workspace(tmp_path, {"params": {"eps_g0": 0.1}})
    assert_reads(path, clean() | {"eps_relay_eve": np.full(7, 0.1)}, **offers(refusal(path))[0])


def test_other_variables_do_not_look_like_a_radius(tmp_path):
    others = dict.fromkeys(("steps", "n_reps", "sweeps", "cell_radius", "err", "delta", "grad"), 1.0)
    assert_reads(workspace(tmp_path, others | {"eps_file": "figure.eps"}), clean())


@pytest.mark.slow
def test_a_run_opens_without_reading_its_channel_file_again(tmp_path):
    path = workspace(tmp_path, {})
    rates = local_run(tmp_path / "run", channels=path, schemes="no-jamming").trials["rate"]
    workspace(tmp_path, {"eps0": 0.1})
    assert hjdist.load(tmp_path / "run").trials["rate"] == rates
