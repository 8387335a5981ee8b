"""The commands that need no cluster."""

import os
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from scipy.io import loadmat, savemat
from support import EXPECTED, REFERENCE, ROOT, hjdist_command, hjdist_process, judged, local_run, reference_case

import hjdist
from hjdist._cli.main import main
from hjdist._relay.system.channels import LINKS
from hjdist._sdp.mosek_licence import mosek_licensed

CHANNELS = REFERENCE / "paper-nt3.npz"
EXAMPLE = f"{ROOT}/examples/matched.py:matched"


def test_solve_writes_designs_that_score_as_reported(tmp_path):
    (channels, scenario), out = reference_case("robust-paper"), tmp_path / "out.npz"
    hjdist_command(
        "solve", REFERENCE / "robust-paper.npz", "--scheme", "robust-exact", "--out", out, "--set", "Pr=20 dBm"
    )
    written = np.load(out)
    assert {"W", "Q", "rate", "bound", "gamma_b", "gamma_e", "status"} < set(written)
    assert list(written["status"]) == ["ok"] * 4
    np.testing.assert_allclose(written["rate"], judged(channels, scenario, written["W"], written["Q"])[0], atol=1e-8)
    np.testing.assert_allclose(written["rate"], EXPECTED["robust-paper"]["rate"]["robust-exact"], atol=2e-5)


def test_help_and_a_closed_form_solve_load_no_heavy_library(tmp_path):
    heavy = {"ray", "mlflow", "cvxpy", "numba", "scipy", "pyarrow", "matplotlib", "clarabel"}
    solve = ["solve", CHANNELS, "--scheme", "optimal", "--out", tmp_path / "out.npz"]
    for words, banned in ((["--help"], heavy | {"numpy"}), (solve, heavy)):
        log = hjdist_process(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
        imported = set(re.findall(r"\| +(\w+)", log))
        assert "argparse" in imported and not imported & banned


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run nonsense", "Bundled: "),
        ("run --set ps_dmb=3", "Did you mean 'ps_dbm'"),
        ("run --set antennas=1", "'isotropic' needs at least 2 antennas"),
        ("run --set method=closed-form", "solves no SDPs"),
        ("run --set schemes=missing.py:f", "missing.py"),
        (f"run --set schemes={ROOT}/examples/matched.py:matchd", "Did you mean 'matched'"),
        (f"run --set schemes={ROOT}/examples/matched.py:unit", "must take two arguments"),
        ("run --set channels=missing.mat", "missing.mat"),
        ("run --shard 4/4", "from 0 to N − 1"),
        ("run --shard 0/2 --set target_interval=0.1", "cannot be sharded"),
        ("run --workers 0", "from 1 up"),
        pytest.param("run --out /proc/nowhere", "cannot write to", marks=pytest.mark.linux),
        ("run --set solver=mosek", "MOSEKLM_LICENSE_FILE"),
        (f"solve {CHANNELS} --scheme optimal --out x.npz --gamma-e -1", "from 0 up"),
        (f"solve {CHANNELS} --scheme optimal --out x.npz --set antennas=4", "the channels have 3"),
        (f"solve {CHANNELS} --scheme optimal --out {CHANNELS}", "would overwrite"),
        (f"solve {CHANNELS} --scheme robust --out x.npz --set method=closed-form", "has no closed form"),
        ("channels rate-vs-ps --out x.mat", "--set antennas=3"),
        ("status .", "is not a run"),
        ("merge nothing", "holds no shards"),
        ("slurm quickstart --partition a;b", "not a plain Slurm option"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, words, message):
    if "mosek" in words and mosek_licensed():
        pytest.skip("this machine has a MOSEK licence")
    assert message in hjdist_command(*words.split(), expect=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_designs_made_elsewhere_on_our_channels_join_the_curves(tmp_path, version):
    channels, designs = tmp_path / "channels.mat", tmp_path / "designs.mat"
    (tmp_path / "few.yaml").write_text("draws: 12")
    hjdist_command("channels", tmp_path / "few.yaml", "--out", channels, "--mat-version", version)
    hjdist_command("solve", channels, "--scheme", "isotropic", "--out", designs)
    made = loadmat(designs)
    made["W"][4] *= 1.01
    savemat(designs, {"W": np.moveaxis(made["W"], 0, -1), "Q": made["Q"].transpose(2, 3, 1, 0)})
    assert "1 over-budget: the relay spends more than Pr" in hjdist_command("score", channels, designs, expect=1).stdout

    trials = local_run(tmp_path / "run", draws=12, schemes=["isotropic", str(designs)]).trials.to_pandas()
    theirs, ours = (trials[trials.scheme == name].rate.to_numpy() for name in ("designs.mat", "isotropic"))
    np.testing.assert_allclose(theirs, np.where(np.arange(12) == 4, np.nan, ours), atol=1e-9)


def test_a_channel_file_gives_all_its_draws_and_the_same_trials_as_drawing_them(tmp_path):
    np.savez(tmp_path / "mine.npz", **hjdist.draw(600, errors=True, antennas=2).arrays())
    settings = {"schemes": ["optimal", "non-robust", EXAMPLE], "error_samples": 2, "sweep": {"pr_dbm": [0, 10]}}
    from_file = local_run(tmp_path / "file", channels=tmp_path / "mine.npz", **settings)
    assert from_file.trials.equals(local_run(tmp_path / "drawn", draws=600, antennas=2, **settings).trials)
    assert len(from_file.failures) == 0


@pytest.mark.parametrize("protocol", ["fixed-actual", "fixed-estimate"])
def test_a_trial_is_replayed_alone_from_a_folder_that_has_moved(tmp_path, protocol):
    settings = {"schemes": ["robust-exact", EXAMPLE], "draws": 3, "error_samples": 4, "error_protocol": protocol}
    trials = local_run(tmp_path / "run", sweep={"pr_dbm": [10, 20]}, **settings).trials.to_pandas()
    folder, out = (tmp_path / "run").rename(tmp_path / "moved"), tmp_path / "trial.npz"
    words = ("replay", folder, "--scheme", "robust-exact", "--draw", 2, "--error-sample", 3, "--out", out)
    assert "--set pr_dbm=10" in hjdist_command(*words, expect=2).stderr
    hjdist_command(*words, "--set", "pr_dbm=20")
    replayed, stored = np.load(out), trials.query("scheme == 'robust-exact' and pr_dbm == 20").iloc[-1]
    assert (replayed["rate"][0], replayed["achieved"][0]) == (stored.rate, stored.achieved)
    actual = hjdist.Channels(**{link: replayed[f"actual_{link}"] for link in LINKS})
    assert judged(actual, hjdist.Scenario(pr_dbm=20), replayed["W"], replayed["Q"])[0][0] == pytest.approx(
        stored.achieved
    )
    assert hjdist_command("verify", folder, "--sample", 8).stdout.startswith("ok: 48 trials complete; 8 recomputed")


def test_verify_finds_altered_missing_and_repeated_trials(tmp_path):
    local_run(tmp_path, draws=5)
    (part,) = (tmp_path / "trials").iterdir()
    original, table = part.read_bytes(), pq.read_table(part)
    rates = pa.array(table["rate"].to_numpy() + np.array([0, 0, 0.01, 0, 0]))
    altered = table.set_column(table.column_names.index("rate"), "rate", rates)
    pq.write_table(altered.replace_schema_metadata(pq.read_metadata(part).metadata), part, store_schema=True)
    found = hjdist_command("verify", tmp_path, expect=1).stdout
    assert f"optimal, draw 2 had {rates[2]} for rate, and now has {table['rate'][2]}" in found
    assert "curves.parquet is not that of the trials" in found
    for name in (part.name, "part-copy.parquet"):
        part.with_name(name).write_bytes(original)
    assert "repeated or outdated rows" in hjdist_command("verify", tmp_path, expect=1).stdout
    hjdist_command("verify", tmp_path, "--repair")
    assert len(pq.read_table(part.parent)) == 5
    for file in tmp_path.rglob("trials/*"):
        file.unlink()
    assert "5 trials of optimal are missing" in hjdist_command("verify", tmp_path, expect=1).stdout


def test_a_dry_run_counts_the_work_and_estimates_the_disk(tmp_path):
    (tmp_path / "c.yaml").write_text("schemes: [optimal, structured]\ndraws: 20000\nps_dbm: [10, 30]\n")
    printed = hjdist_command("run", "c.yaml", "--dry-run", cwd=tmp_path).stdout
    assert "80,000 trials" in printed and "40,000 designs" in printed
    assert not (tmp_path / "runs").exists()
    local_run(tmp_path / "run", schemes=["optimal", "structured"], draws=20000, ps_dbm=[10, 30])
    megabytes = sum(file.stat().st_size for file in (tmp_path / "run/trials").iterdir()) / 1e6
    assert float(re.search(r"about ([\d.]+) MB", printed)[1]) == pytest.approx(megabytes, rel=0.2)


def test_a_dry_run_checks_the_requirements():
    assert "absent is not installed" in hjdist_command("run", "--dry-run", "--set=requirements=absent", expect=2).stderr


@pytest.mark.parametrize("file", ["cluster.yaml", "jobs/cluster-aws.yaml"])
def test_the_cluster_files_fit_rays_schema(file):
    from ray.autoscaler._private.util import validate_config

    # `ray up` fills in this default before it validates.
    configuration = {"cluster_synced_files": []} | yaml.safe_load((ROOT / file).read_text())
    assert all((ROOT / source).exists() for source in configuration["file_mounts"].values())
    if configuration["provider"]["type"] == "local":
        from ray.autoscaler._private.local.config import prepare_local

        configuration = prepare_local(configuration)[0]
    validate_config(configuration)
    with pytest.raises(Exception, match="max_wrokers"):
        validate_config(configuration | {"max_wrokers": 3})


@pytest.mark.slow
def test_a_locale_without_our_symbols_stops_no_command(tmp_path):
    local_run(tmp_path, name="Étude", schemes=["optimal", "no-jamming"], draws=30, ps_dbm=[10, 20])
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "?tude: mean secrecy rate" in hjdist_process("report", tmp_path, env=ascii_only).stdout
    assert "Étude" in (tmp_path / "report.html").read_text()
    assert hjdist_process("verify", tmp_path, env=ascii_only).stdout.startswith("ok")
    (tmp_path / "named.yaml").write_text("name: Étude")
    assert "Set PYTHONUTF8=1" in hjdist_process("run", "named.yaml", env=ascii_only, cwd=tmp_path, expect=2).stderr


@pytest.mark.slow
def test_a_quick_reproduction_takes_fewer_error_samples_only_where_there_are_any(tmp_path, capsys):
    assert main(["reproduce", "--quick", "--only", "rate-vs-pr,rate-cdf", "--out", str(tmp_path)]) == 0
    assert "error_samples" not in capsys.readouterr().err
    assert hjdist.load(tmp_path / "rate-cdf").settings["error_samples"] == 300
    assert (tmp_path / "figures/rate-vs-pr.png").exists()
