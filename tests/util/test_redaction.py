"""Secrets in URLs stay out of everything that is stored or shown."""

import json
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support import hjdist_command

from hjdist import HjdistError
from hjdist._api.opening import load_campaign
from hjdist._campaign.dump import dump_campaign, read_resolved
from hjdist._engine.machine import needs_of
from hjdist._util.redaction import public_address, redacted, without_secrets_of

REQUIREMENTS = ["numpy @ git+https://me:S3CRET@127.0.0.1/numpy.git", "scipy @ https://127.0.0.1/scipy.whl?t=S3CRET"]


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("git+https://me:S3CRET@host/x.git@v1#egg=x", "git+https://***@host/x.git@v1#egg=x"),
        ("https://S3CRET@host:8443/x", "https://***@host:8443/x"),
        ("https://me@uni.edu:S3@CRET@host/x", "https://***@host/x"),
        ("s3://KEY:S3/CR?ET@bucket/x", "s3://***@bucket/x"),
        ("/home/me/https:/me:S3CRET@host/x.npz", "/home/me/https:/***@host/x.npz"),
        ("https://host/x?year=2020&private_token=S3CRET", "https://host/x?year=2020&private_token=***"),
        ("https://host/x?sv=1&sig=S3%2BCRET&api_key=S3CRET", "https://host/x?sv=1&sig=***&api_key=***"),
        ("https://host/x?t=a1b2c3d4e5f6a7b8c9#access_token=S3CRET", "https://host/x?t=***#access_token=***"),
        ("mssql://host/db;UID=me;PWD=S3CRET", "mssql://host/db;UID=me;PWD=***"),
    ],
)
def test_a_secret_is_hidden_wherever_the_url_has_it(url, shown):
    assert redacted(f"see '{url}', or {url}.") == f"see '{shown}', or {shown}."
    assert redacted(shown) == shown


@pytest.mark.parametrize(
    "text",
    [
        "git+ssh://git@host/x.git@main#subdirectory=src",
        "git+https://host:8443/x.git@v1",
        "https://me:${TOKEN}@host/x.whl?token=${TOKEN}",
        f"https://host/x.whl#sha256={'a1' * 32}",
        "file:///home/me@uni/x.whl",
        "C:/me@uni/x.whl, me@uni.edu",
    ],
)
def test_what_is_public_stays(text):
    assert redacted(text) == redacted(text, strictly=True) == text


@pytest.mark.parametrize("uri", ["http://me:S3/CRET@host/x?a=b", "http://host/x?user=me@uni&password=S3/CRET"])
def test_an_address_loses_its_login_and_parameters(uri):
    assert public_address(uri) == "http://host/x"
    assert without_secrets_of(uri, f"{uri} refused S3%2FCRET") == "http://host/x refused ***"


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(
        "def trial(scheme, rng, *, source=''):\n"
        "    if rng.random() < 0.3:\n"
        "        raise OSError('cannot fetch https://me:' + 'S3CR' + 'ET@127.0.0.1/x')\n"
        "    return {'x': rng.random()}\n"
    )
    Path("c.yaml").write_text(f"model: m.py:trial\ndraws: 20\nrequirements: {json.dumps(REQUIREMENTS)}\n")


def files_with_the_secret():
    files = [file for file in Path("runs").rglob("*") if file.is_file()]
    tables = {file: str(pq.read_table(file).to_pylist()) for file in files if file.suffix == ".parquet"}
    return [file for file in files if b"S3CRET" in file.read_bytes() or "S3CRET" in tables.get(file, "")]


@pytest.mark.slow
@pytest.mark.mlflow
def test_no_secret_is_stored_or_shown_and_the_run_resumes(study):
    for words in (["slurm", "c.yaml"], ["run", "c.yaml"], ["run", "runs/c", "--set", "draws=30"]):
        done = hjdist_command(*words)
        assert "S3CRET" not in done.stdout + done.stderr
    assert "10 trials to compute" in done.stdout and "https://***@127.0.0.1/x" in done.stdout
    assert Path("runs/mlflow.db").exists() and not files_with_the_secret()


def test_a_cluster_gets_the_whole_url_or_the_user_is_asked_for_it(study):
    campaign = load_campaign("c.yaml")
    assert needs_of(campaign).pip_environment()["pip"] == REQUIREMENTS
    with pytest.raises(HjdistError, match="--set requirements="):
        needs_of(read_resolved(dump_campaign(campaign), campaign.experiment)).pip_environment()


@pytest.mark.parametrize(
    "words",
    [
        "run c.yaml --set source=https://me:S3CRET@127.0.0.1/x",
        "run c.yaml --set source=a,https://127.0.0.1/x?token=S3CRET",
        f"run c.yaml --set requirements=https://me:S3CRET{'x' * 90}@127.0.0.1/x.whl",
        "slurm c.yaml --set requirements=absent@https://127.0.0.1/x.whl?t=S3CRET",
        "run --set channels=https://me:S3CRET@127.0.0.1/h.npz",
        "run c.yaml --out s3://me:S3CRET@bucket/x",
        "status runs --backup s3://me:S3CRET@bucket/x",
        "slurm c.yaml --setup PIP_INDEX_URL=https://S3CRET@127.0.0.1/simple",
        "submit me:S3CRET@127.0.0.1:1 c.yaml",
    ],
)
def test_a_refusal_does_not_repeat_the_secret(words, study):
    done = hjdist_command(*words.split(), expect=2)
    assert "S3CRET" not in done.stdout + done.stderr
    assert not files_with_the_secret()
