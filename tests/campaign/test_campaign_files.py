"""Campaigns as people type them: each form gives the clean campaign, or an error with its place and cause."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import ROOT, hjdist_command

from hjdist._api.opening import find_experiment, load_campaign, load_paper, load_settings
from hjdist._campaign import dump
from hjdist._campaign.campaign import build_campaign, setting_table
from hjdist._campaign.dump import dump_campaign
from hjdist._campaign.parsing import entry
from hjdist._campaign.sources import bundled_campaigns
from hjdist._cli.running import campaign_template
from hjdist._relay.experiment.settings import scheme_entry
from hjdist._util.errors import HjdistError

RADIO = find_experiment(None)
SETTINGS = setting_table(RADIO)
MANUAL = ROOT / "docs" / "campaigns.md"
CLEAN = """\
# Débit
name: Müller
schemes: [optimal, zero-forcing]
draws: 1000
noise_dbm: -60
method: reduced
sweep:
  ps_dbm: [0, 5, 10]
  antennas: [5, 3]
"""
EXPECTED = build_campaign(
    RADIO,
    {"name": "Müller", "schemes": ("optimal", "zero-forcing"), "draws": 1000, "noise_dbm": -60.0, "method": "reduced"},
    {"ps_dbm": (0.0, 5.0, 10.0), "antennas": (5, 3)},
)


def read_resolved(text):
    return dump.read_resolved(text, RADIO)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(content, *overrides):
    Path("sweep.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_campaign("sweep.yaml", overrides)


def refusal(function, *arguments):
    with pytest.raises(HjdistError) as caught:
        function(*arguments)
    return str(caught.value)


FILES = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "non-breaking": CLEAN.replace(" ", "\xa0"),
    "semicolons": re.sub(r"(?<!:)\n", "; # note\n", CLEAN),
    "equals": CLEAN.replace(": ", " = "),
    "no-space": CLEAN.replace(": ", ":"),
    "minus": CLEAN.replace("-60", "−60"),
    "smart-quotes": CLEAN.replace("Müller", "“Müller”").replace("optimal", "‘optimal’"),
    "matlab-comment": CLEAN.replace("#", "%"),
    "fenced": f"```yaml\n{CLEAN}```\n",
    "spellings": CLEAN.replace("noise_dbm", "Noise dBm").replace("ps_dbm", "P_s").replace("antennas", "Nt"),
    "case": CLEAN.replace("sweep", "SWEEP").replace("reduced", "Reduced").replace("ps_dbm", "ps-dbm"),
    "direct-sweep": CLEAN.replace("sweep:\n", "").replace("  ", ""),
    "block-list": CLEAN.replace(" [5, 3]", "\n    - 5\n    - 3"),
    "bare-schemes": CLEAN.replace("[optimal, zero-forcing]", "Algorithm I, ZF"),
    "versioned": "format_version: 1\n" + CLEAN,
    "legacy-comment": "# Débit\n".encode("cp1252") + CLEAN.encode(),
} | {name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")}


@pytest.mark.parametrize("form", FILES)
def test_a_file_in_any_form_gives_the_clean_campaign(form):
    campaign = load(FILES[form])
    assert campaign == EXPECTED
    assert list(campaign.sweep) == ["ps_dbm", "antennas"]


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("eta: 1e-3", "eta", 0.001),
        ("η: 7 %", "eta", 0.07),
        ("eta: 1/4", "eta", 0.25),
        ("grid_min: 2×10^-3", "grid_min", 0.002),
        ("draws: 1e3", "draws", 1000),
        ("draws: 1_000", "draws", 1000),
        ("draws: '20'", "draws", 20),
        ("seed: 010", "seed", 10),
        ("seed: 9007199254740991", "seed", 2**53 - 1),
        ("Ps: 25 dBm", "ps_dbm", 25.0),
        ("Ps: 10 W", "ps_dbm", 40.0),
        ("Pr: 100mW", "pr_dbm", 20.0),
        ("Pr: -3 dBW", "pr_dbm", 27.0),
        ("σ²: 1 µW", "noise_dbm", -30.0),
        ("Pr: 0.5 dBm", "pr_dbm", 0.5),
        ("pr_dbm: 0.5", "pr_dbm", 0.5),
        ("Pr: 100 mw", "pr_dbm", 20.0),
        ("Pr: 1 KW", "pr_dbm", 60.0),
        ("logistic_max_mw: 0.024 W", "logistic_max_mw", 24.0),
        ("logistic_max: 500 µW", "logistic_max_mw", 0.5),
        ("logistic_max_mw: 20 dBm", "logistic_max_mw", 100.0),
        ("logistic_midpoint_mw: -20 dBW", "logistic_midpoint_mw", 10.0),
        ("logistic_slope_per_mw: 150 /W", "logistic_slope_per_mw", 0.15),
        ("logistic_slope_per_mw: 150 1/W", "logistic_slope_per_mw", 0.15),
        ("logistic_slope_per_mw: 150 per W", "logistic_slope_per_mw", 0.15),
        ("logistic_slope_per_mw: 0.2 mW^-1", "logistic_slope_per_mw", 0.2),
        ("reference_distance_m: 500 mm", "reference_distance_m", 0.5),
        ("bob_distance_m: 7 M", "bob_distance_m", 7.0),
        ("solve_timeout_s: 2 hours", "solve_timeout_s", 7200.0),
        ("harvester: [-10:-16, 0:-3]", "harvester", "-10:-16 0:-3"),
        ("harvester: [-10:-16,0:-3]", "harvester", "-10:-16 0:-3"),
        ("harvester: -10:-16, 0:-3", "harvester", "-10:-16 0:-3"),
        ("harvester:\n  - -10: -16\n  - 0: -3", "harvester", "-10:-16 0:-3"),
        ("K_R: 5", "rician_factor", 5.0),
        ("K: 2", "helpers", 2),
        ("N: 4", "antennas", 4),
        ("eve_angle_deg: pi/6 rad", "eve_angle_deg", 30.0),
        ("eve_angle: -2π/3 rad", "eve_angle_deg", -120.0),
        ("eve_angle: 45°", "eve_angle_deg", 45.0),
        ("bob_distance_m: 0.1 km", "bob_distance_m", 100.0),
        ("solve_timeout_s: 2 min", "solve_timeout_s", 120.0),
        ("target_interval: 0.1 bps/Hz", "target_interval", 0.1),
        ("outage: 5%", "outage", (0.05,)),
        ("outage: [3%, 0.2]", "outage", (0.03, 0.2)),
        ("noise_eve_dbm: null", "noise_eve_dbm", None),
        ("channels: None", "channels", None),
        ("name: no", "name", "no"),
        ("name: 010", "name", "010"),
        ("name: Bob's run, 0:5:30 # Eve's", "name", "Bob's run, 0:5:30"),
        ("name: “a: b # c”", "name", "a: b # c"),
        ("method: Closed Form", "method", "closed-form"),
        ("channel_axes: [draws, helpers, antennas]", "channel_axes", "draws,helpers,antennas"),
        ("channel_names: {relay_bob: Hb}", "channel_names", ("relay_bob=Hb",)),
        ("Ps: &power 17\nPr: *power", "pr_dbm", 17.0),
    ],
)
def test_values(line, name, value):
    found = load(line).settings()[name]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("ps_dbm", "0:10:30", (0, 10, 20, 30)),
        ("ps_dbm", "[0:10:30];", (0, 10, 20, 30)),
        ("ps_dbm", "0:10:35 dBm", (0, 10, 20, 30)),
        ("ps_dbm", "20:−10:0", (20, 10, 0)),
        ("ps_dbm", "[0 10 -20]", (0, 10, -20)),
        ("ps_dbm", "[0;10;20]", (0, 10, 20)),
        ("ps_dbm", "[0,10,20]", (0, 10, 20)),
        ("ps_dbm", "0,10,20", (0, 10, 20)),
        ("ps_dbm", "[0:5:10, 30]", (0, 5, 10, 30)),
        ("ps_dbm", "[1 mW, 1 W]", (0, 30)),
        ("ps_dbm", "[20]", (20,)),
        ("ps_dbm", "{from: 0 dBm, to: 10 dBm, step: 5 dB}", (0, 5, 10)),
        ("ps_dbm", "{from:0, to:10, step:5}", (0, 5, 10)),
        ("logistic_max_mw", "0.01:0.01:0.03 W", (10, 20, 30)),
        ("logistic_max_mw", "{from: 0 dBm, to: 20 dBm, step: 10 dB}", (1, 10, 100)),
        ("logistic_slope_per_mw", "[100 1/W, 0.2/mW]", (0.1, 0.2)),
        ("harvester", "-10:-16 0:-3,-9:-16 0:-4", ("-10:-16 0:-3", "-9:-16 0:-4")),
        ("eve_positions_m", "[4:3, 5:-1]", ("4:3", "5:-1")),
        ("helpers", "1:5", (1, 2, 3, 4, 5)),
        ("eta", "0.1:0.1:0.3", (0.1, 0.2, 0.3)),
        ("eta", "{from: 0.1, to: 0.3, step: 0.1}", (0.1, 0.2, 0.3)),
        ("eta", "0:10:30%", (0, 0.1, 0.2, 0.3)),
        ("eve_angle_deg", "-pi/6:pi/6:pi/3 rad", (-30, 0, 30, 60)),
        ("los_norm", "[per-antenna,total]", ("per-antenna", "total")),
    ],
)
def test_sweeps_read_alike_in_files_and_on_the_command_line(name, text, values):
    assert load(f"sweep:\n  {name}: {text}").sweep == {name: values}
    assert load(f"{name}: {text}").sweep == {name: values}
    assert load_campaign({}, [f"{name}={text}"]).sweep == {name: values}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ps_dmb: 3", "unknown setting 'ps_dmb'. Did you mean 'ps_dbm'?"),
        ("swep: {}", "Did you mean 'sweep'?"),
        ("α²: 10%", "'error_eve'"),
        ("helpers: 2", "given twice (see line 1)"),
        ("K: 2", "given twice, as 'helpers' and 'K'"),
        ("sweep: {K: [1, 2]}", "both fixed and swept"),
        ("sweep: {draws: [1, 2]}", "cannot be swept"),
        ("sweep: ps_dbm", "indented below"),
        ("draws: [1, 2]", "takes one value"),
        ("draws: 2.5", "whole number"),
        ("draws:", "needs a value"),
        ("draws: no", "must be a number, not 'no'"),
        ("error_relay_eve: none", "Write null"),
        ("sensitivity_dbm: null, -10", "cannot be unset at only some points"),
        ("eta: 50", "from 0 to 1"),
        ("eta: .nan", "must be a number"),
        ("eta: 1/0", "must be a number"),
        ("draws: 10²", "must be a number"),
        ("draws: 1e999", "must be from"),
        ("eta: 0,5", "decimal comma"),
        ("Ps: 12,5", "decimal comma"),
        ("Ps: [2,5, 7,6]", "decimal comma"),
        ("Ps: [2,5; 7,6]", "decimal comma"),
        ("Ps: 0:2,5:10", "decimal comma"),
        ("Ps: {from: 0, to: 2,5}", "decimals with a point"),
        ("draws: 1,000", "thousands"),
        ("draws: 1.000", "thousands"),
        ("bob_distance_m: 1 500", "thousands"),
        ("rician_factor: 1,234,567", "thousands"),
        ("Ps: 30 dB", "unit 'dB' does not fit"),
        ("Ps: 1 MW", "does not fit"),
        ("logistic_max_mw: 24 MW", "A capital M means mega. If you mean mW"),
        ("Ps: 1 Mw", "mega"),
        ("Ps: 1 PW", "peta"),
        ("logistic_slope_per_mw: 1/MW", "mega"),
        ("bob_distance_m: 1 Mm", "mega"),
        ("solve_timeout_s: 500 Ms", "mega"),
        ("target_interval: 1 B/s/Hz", "bytes"),
        ("logistic_max_mw: 24 m", "Use mW, dBm"),
        ("logistic_max_mw: 1e99 dBm", "must be from"),
        ("logistic_max_mw: [24, 0.03 W]", "Give each its unit"),
        ("harvester: [linear, -10:-16, 0:-3]", "needs at least two points. Write a table as"),
        ("Ps: 10%", "does not fit"),
        ("rician_factor: 3 dB", "plain number"),
        ("A0: 1e-3", "looks linear"),
        ("σ²: 1e-8", "looks linear"),
        ("Ps: 0 W", "above 0"),
        ("Ps: [1, 10, 100 mW]", "Give each its unit"),
        ("Ps: 1 mW:1:2 W", "mixes units"),
        ("eta: 0:0.05:20%", "mixes units"),
        ("eve_angle_deg: pi/6", "pi/6 rad"),
        ("Ps: 0:0:30", "step of 0"),
        ("Ps: 30:5:0", "is empty"),
        ("Ps: 0:30:5", "FROM:STEP:TO"),
        ("Ps: 0:1:2:3", "not a range"),
        ("Ps: {from: 0, to: 9, stpe: 3}", "Did you mean 'step'?"),
        ("Ps: {from: 0, to: 9, to: 3}", "twice"),
        ("Ps: {from: 0}", "needs 'to'"),
        ("Ps: []", "no values"),
        ("Ps: [30 dBm, 1 W]", "twice"),
        ("Ps: [[1, 2], [3]]", "flat list"),
        ("Ps: [0, 10\ndraws: 5", "cannot read 'Ps: [0, 10'"),
        ("Nt: 2:0.5:3", "whole number"),
        ("solver: mosk", "Did you mean 'mosek'?"),
        ("schemes: [optimall]", "Did you mean 'optimal'?"),
        ("schemes: [ZF, Suboptimal 2]", "listed twice"),
        ("schemes: []", "is empty"),
        ("schemes: [gone.py:design]", "gone.py does not exist"),
        ("schemes: [gone.mat]", "gone.mat does not exist"),
        ("schemes: [mine.py]", "mine.py:design"),
        ("Nt: [3, 1]\nschemes: ZF", "at least 2 antennas"),
        ("grid_min: 1000", "must not exceed"),
        ("format_version: 99\nnew_setting: 1", "upgrade hjdist"),
        ("name: !!python/name:os.getcwd", "tags are not read"),
        ("name: a\x07", "U+0007"),
        ("name: Müller".encode("cp1252"), "Save the file as UTF-8"),
        (r'channels: "D:\U20240101.mat"', "single quotes"),
        ("Nt: 1025", "from 1 to 1024"),
        ("Ps: 0:1e-300:30", "over 10,000 values"),
        ("Ps: " + "[" * 5000, "nested over 8"),
        ("Ps: &a [*a]", "nested over 8"),
        ("Ps: [&a 1" + ", *a" * 101 + "]", "over 100 YAML aliases"),
        (f"Ps: [&a [{'1, ' * 99}], &b [{'*a, ' * 30}], [{'*b, ' * 30}]]", "over 50,000 items"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_mistake_is_named_with_its_line(line, cause):
    message = refusal(load, b"helpers: 4\n" + (line if isinstance(line, bytes) else line.encode()))
    assert message.startswith("sweep.yaml, line 2: ")
    assert cause in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("# nothing\n", "holds no settings"),
        (CLEAN.replace("  antennas", "\tantennas"), "indented with tabs and others with spaces"),
        ("- draws: 5", "one setting a line"),
        ("sweep: {Ps: 1}\nsweep: {Pr: 1}", "line 2: 'sweep' is given twice"),
        (b"PK\x03\x04\0\0\xff and more bytes", "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        ("#" * (entry.MAX_FILE_BYTES + 1), "over 1,000,000 bytes"),
        ("Ps: 0:0.1:99\nPr: 0:0.1:99", "line 2: the sweep 'ps_dbm' × 'pr_dbm' has 982,081 points"),
        ("target_interval: 0.1\nmax_draws: 100", "line 2: 'target_interval' needs 'max_draws'"),
        ("schemes: robust\nmethod: closed-form", "line 2: the scheme 'robust' has no closed form"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_file_that_is_wrong_as_a_whole(content, cause):
    assert cause in refusal(load, content)


@settings(max_examples=200)
@given(
    st.sampled_from(["Ps: ", "draws: ", "schemes: ", "name: ", "outage: ", "los_norm: ", "sweep:\n  eta: ", ""]),
    st.lists(st.sampled_from([*"019.,:;-[]{}'\"\\#%&*!|?/ \n\t“”", "e", "pi", "W", "from", "to", "null", ": "])),
)
def test_any_text_gives_a_campaign_that_can_be_stored_or_a_located_error(start, pieces):
    try:
        campaign = load(start + "".join(pieces))
    except HjdistError as error:
        assert str(error).startswith("sweep.yaml")
    else:
        assert read_resolved(dump_campaign(campaign)) == campaign


def test_every_setting_takes_the_units_of_its_kind():
    # A text, and what it comes to in the setting's own unit.
    examples = {
        "dBm": ("2 mW", 10 * np.log10(2)),
        "mW": ("-3 dBm", 10**-0.3),
        "1/mW": ("2/uW", 2000),
        "m": ("150 cm", 1.5),
        "deg": ("1 rad", np.degrees(1)),
        "s": ("1500 ms", 1.5),
        "bit/s/Hz": ("0.5 nats/s/Hz", 0.5 / np.log(2)),
        "ratio": ("20%", 0.2),
        "dB": ("3 DB", 3),
    }
    for name in (name for name, setting in SETTINGS.items() if setting.unit):
        text, value = examples[SETTINGS[name].unit]
        assert np.ravel(load_settings({name: text}, [name])[name]) == pytest.approx([value], rel=1e-12), name


def test_a_list_of_single_pairs_is_one_harvester():
    assert load_campaign({}, ["harvester=-10:-16,0:-3"]).values["harvester"] == "-10:-16 0:-3"
    assert load("harvester: [linear, [-10:-16, 0:-3]]").sweep == {"harvester": ("linear", "-10:-16 0:-3")}


def test_set_fixes_and_sweeps():
    fixed = load(CLEAN, "Ps=20")
    assert (fixed.values["ps_dbm"], fixed.sweep) == (20, {"antennas": (5, 3)})
    swept = load(CLEAN, "noise_dbm=-70,-60", "sweep.ps_dbm=7", "eta=0.1,0.2")
    assert list(swept.sweep.items()) == [
        ("ps_dbm", (7,)),
        ("antennas", (5, 3)),
        ("noise_dbm", (-70, -60)),
        ("eta", (0.1, 0.2)),
    ]
    assert read_resolved(dump_campaign(swept)) == swept
    assert load(CLEAN, "draws=1", "draws=2").draws == 2


def test_set_splits_lists_but_not_text():
    words = ["schemes=optimal,robust", "name==a,b;", "channels=a,b.npz", "channel_axes=draws,helpers,antennas"]
    campaign = load_campaign({}, [*words, "channel_names=relay_bob=Hb,relay_eve=He"])
    assert campaign.schemes == ("optimal", "robust")
    assert (campaign.name, campaign.values["channel_axes"]) == ("=a,b;", "draws,helpers,antennas")
    assert campaign.values["channels"] == str(Path.cwd() / "a,b.npz")
    assert campaign.values["channel_names"] == ("relay_bob=Hb", "relay_eve=He")


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("draws", "NAME=VALUE"),
        ("drwas=5", "Did you mean 'draws'?"),
        ("draws=1,000", "thousands"),
        ("eta=0,1", "decimal comma"),
        ("sweep.seed=1,2", "cannot be swept"),
        ("sweep=ps_dbm", "one setting at a time"),
        ("antennas=1", "at least 2 antennas"),
    ],
)
def test_a_bad_word_is_named(word, cause):
    message = refusal(load, CLEAN, word)
    assert message.startswith(f"--set {word}: ")
    assert cause in message


def test_python_values():
    source = {"name": "Müller", "schemes": ("optimal", "ZF"), "draws": np.int64(1000), "Ps": np.arange(0.0, 11, 5)}
    overrides = {"noise_dbm": np.array(-60), "method": "reduced", "sweep": {"Nt": range(5, 2, -2)}}
    assert load_campaign(source, overrides) == EXPECTED
    assert load_campaign({"eta": np.float32([0.1, 0.3])}).sweep == {"eta": (0.1, 0.3)}
    assert load_campaign({"channels": Path("h.npz")}).values["channels"] == str(Path.cwd() / "h.npz")
    assert "over 10,000 values" in refusal(load_campaign, {"helpers": range(10**15)})
    assert "must be a number" in refusal(load_campaign, {"draws": True})
    assert "must be from" in refusal(load_campaign, {"Ps": np.array([0, np.nan])})


def test_paths_start_where_they_were_written(tmp_path):
    folder = tmp_path / "study"
    folder.mkdir()
    (folder / "Mine.py").write_text("raise SystemExit('imported')")
    (folder / "w.mat").touch()
    (folder / "campaign.yaml").write_text("schemes: [Mine.py:Design, w.mat]\nchannels: ../h.npz")
    campaign = load_campaign("study")
    assert campaign.schemes == (f"{folder / 'Mine.py'}:Design", str(folder / "w.mat"))
    assert campaign.values["channels"] == str(tmp_path / "h.npz")

    (folder / "Mine.py").unlink()
    changed = load_campaign(folder, ["schemes=study/w.mat", "channels=g.npz"])
    assert (changed.schemes, changed.values["channels"]) == ((str(folder / "w.mat"),), str(tmp_path / "g.npz"))
    assert read_resolved(dump_campaign(campaign)) == campaign


@pytest.mark.parametrize("name", ["antennas", "helpers", "eve_distance_m", "shadowing_db", "rician_factor"])
def test_a_channel_file_leaves_only_powers_and_ratios_to_sweep(name):
    source = {"channels": "h.npz", "schemes": "ZF", "antennas": 1, "Ps": [0, 10], "error_eve": [0, 0.1]}
    assert len(load_campaign(source).points()) == 4
    assert f"sweeping '{name}' does nothing" in refusal(load_campaign, source, {name: [2, 3]})


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Algorithm I", "optimal"),
        ("algorithm ii", "robust"),
        ("Suboptimal 1", "structured"),
        ("robust_exact", "robust-exact"),
        ("Robust w/o HJ", "robust-no-jamming"),
        ("Non-robust with HJ", "non-robust"),
    ],
)
def test_scheme_names(text, name):
    assert scheme_entry(text, Path()) == name


def test_an_installed_scheme(tmp_path, monkeypatch):
    package = tmp_path / "beams-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: beams\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[hjdist.schemes]\nmax-ratio = beams:design\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert scheme_entry("Max_Ratio", Path()) == "max-ratio"
    assert "Did you mean 'max-ratio'?" in refusal(scheme_entry, "max-raito", Path())


def test_names_and_bundled_campaigns():
    assert load("draws: 5").name == "sweep"
    assert "Did you mean 'sweep.yaml'?" in refusal(load_campaign, "sweep")
    Path("quickstart").mkdir()
    assert load_campaign("quickstart").name == "quickstart"
    message = refusal(load_campaign, "quikstart")
    assert "Did you mean 'quickstart'?" in message
    for name in bundled_campaigns():
        assert name in message
        assert load_paper(name).name == name
    Path("empty").mkdir()
    assert "holds no campaign.yaml" in refusal(load_campaign, "empty")


def test_single_settings():
    values = load_settings(["Ps=10 W", "METHOD=full"], ["ps_dbm", "method"])
    assert values == {"ps_dbm": 40, "method": "full"}
    assert "does not apply here" in refusal(load_settings, {"draws": 5}, ["ps_dbm"])
    assert "one value here" in refusal(load_settings, ["Ps=0:5:30"], ["ps_dbm"])


def test_set_words_need_no_heavy_import():
    code = (
        "import sys; from hjdist._api.opening import load_settings;"
        "load_settings(['Ps=1 W', 'schemes=ZF'], ['ps_dbm', 'schemes']);"
        "heavy = ('yaml', 'scipy', 'numba', 'pyarrow', 'cvxpy', 'clarabel', 'importlib.metadata');"
        "print([name for name in heavy if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.slow
@settings(max_examples=60)
@given(st.text(min_size=1).filter(str.strip), st.floats(-250, 200))
@example("=1+1 <b>\"x\"</b> 'y' # z;", 1e-7)
@example(" “η”\xa0\t\u2028\ufeff\\\udce9\n", -0.0)
@example("null", 0.1 + 0.2)
def test_a_dumped_campaign_loads_as_itself(name, power):
    values = {"name": name, "channel_axes": name, "channel_names": (name,), "noise_eve_dbm": power, "outage": ()}
    campaign = build_campaign(RADIO, values, {"pr_dbm": (power, -123.456), "los_norm": ("total",)})
    text = dump_campaign(campaign)
    assert load(text) == read_resolved(text) == campaign
    assert all(f"{setting}:" in text for setting in SETTINGS)


def test_an_older_stored_campaign_takes_defaults_and_keeps_its_paths():
    stored = read_resolved("format_version: 1\nschemes: [gone.py:f, uninstalled]\nchannels: h.npz\n")
    assert stored == build_campaign(RADIO, {"schemes": ("gone.py:f", "uninstalled"), "channels": "h.npz"})


def test_init_writes_once():
    assert "hjdist run campaign.yaml" in hjdist_command("init").stdout
    assert load_campaign("campaign.yaml").sweep
    Path("campaign.yaml").write_text("mine")
    assert "already exists" in hjdist_command("init", expect=2).stderr
    assert Path("campaign.yaml").read_text() == "mine"


def test_each_commented_line_of_the_template_holds_a_default():
    text = campaign_template("study")
    campaign, lines = load(text), text.splitlines()
    assert set(re.findall(r"^(?:# |  )?(\w+):", text, re.MULTILINE)) == {*SETTINGS, "sweep"}
    for index, line in enumerate(lines):
        assert load("\n".join([*lines[:index], re.sub("^# ?", "", line), *lines[index + 1 :]])) == campaign


def test_the_manual_gives_every_setting_with_its_default():
    table = MANUAL.read_text().partition("## Settings")[2].partition("\n## ")[0]
    rows = dict(re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", table, re.MULTILINE))
    assert set(rows) == set(SETTINGS)
    assert read_resolved("\n".join(f"{name}: {default}" for name, default in rows.items())) == build_campaign(RADIO, {})


def test_the_manual_gives_the_limits():
    section = MANUAL.read_text().partition("## Limits")[2].partition("\n## ")[0]
    assert all(f"| {value:,} |" in section for name, value in vars(entry).items() if name.startswith("MAX_"))
