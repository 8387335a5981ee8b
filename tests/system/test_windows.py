"""Windows' own Python under Wine, and a run that goes back and forth between it and Linux."""

import os
import shutil
import subprocess

from support import ROOT, hjdist_command, needs

import hjdist

WINPYTHON = ROOT / "tests/rig/winpython"
FILES = {
    "models/link.py": '''
import os, time
from pathlib import Path
from parts.gains import boost

def draw(rng, *, snr_db=0.0):
    """Its text has a letter, γ, that Windows' usual encoding lacks."""
    return 10 ** (snr_db / 10) * rng.exponential() * float((Path(__file__).parent / "data" / "loss.txt").read_text())

def steady(gain, rng):
    while os.environ.get("DAWDLE") and gain > 50:
        time.sleep(1)
    return {"rate": boost(gain)}

def fragile(gain, rng):
    if gain < 0.01:
        time.sleep(600)
    if gain < 0.015:
        os._exit(3)
    return {"rate": gain}
''',
    "models/parts/gains.py": 'def boost(gain):\n    return gain * len("""two\nlines""")\n',
    "link.yaml": "model: models\\link.py\nschemes: [steady]\ndraws: 12\nsweep: {snr_db: [0, 30]}\n",
}
# It runs on Windows.
SCRIPT = r"""
import os, pathlib, subprocess, sys, time
import psutil
from hjdist._cli.main import main

def wait_until(condition):
    deadline = time.time() + 300
    while not condition():
        assert time.time() < deadline
        time.sleep(0.1)

command = [sys.executable, "-m", "hjdist", "run", "link.yaml", "--workers", "2", "--tracking-uri", "none"]
driver = subprocess.Popen(command, env=os.environ | {"DAWDLE": "1"})
wait_until(lambda: list(pathlib.Path("runs/link/trials").glob("part-*")))
family = psutil.Process(driver.pid).children(recursive=True)
driver.kill()
wait_until(lambda: len(family) > 2 and not any(each.is_running() for each in family))

for words in (
    "status runs/link", "run link.yaml", "report runs/link", "export runs/link", "verify runs/link",
    "replay runs/link --draw 3 --scheme steady --set snr_db=0",
    "run link.yaml --out broken --set schemes=fragile --set snr_db=0 --set draws=DRAWS --set solve_timeout_s=3 "
    "--tracking-uri none",
):
    assert main(words.split()) == 0, words
with open("runs/link/figures/main.pdf", "rb"):
    assert main(["report", "runs/link", "--set", "plot.legend=none"]) == 2
assert main(["run", "--engine", "ray"]) == 2
"""


def on_windows(*words, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUTF8"}
    command = [ROOT / "tests/rig/fenced", WINPYTHON, *words]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, encoding="cp1252", timeout=900)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done.stdout + done.stderr


def write_study(folder, newline):
    (folder / "models/parts").mkdir(parents=True, exist_ok=True)
    (folder / "models/data").mkdir(exist_ok=True)
    (folder / "models/data/loss.txt").write_text("0.5")
    for name, text in FILES.items():
        (folder / name).write_text(text, "utf-8", newline=newline)


def test_a_sweep_is_killed_on_windows_and_goes_on_there_and_on_linux(tmp_path):
    needs("wine", "x86_64-w64-mingw32-gcc", "micromamba", "cc", "ip", "unshare", root=True)
    subprocess.run([WINPYTHON, "-V"], check=True, timeout=1800)
    study = tmp_path / "my study"
    write_study(study, "\r\n")
    gains = [hjdist.generator(draw).exponential() / 2 for draw in range(40)]
    expected = ["timeout" if gain < 0.01 else "crashed" if gain < 0.015 else "ok" for gain in gains]
    assert {"timeout", "crashed"} < set(expected)
    (study / "script.py").write_text(SCRIPT.replace("DRAWS", str(len(gains))))

    said = on_windows("script.py", cwd=study)
    assert "Not finished" in said and "MLflow: logged to runs\\mlflow.db" in said
    assert "main.pdf: it is open in another program" in said and "does not run Ray on Windows" in said
    assert hjdist.load(study / "broken").trials["status"].to_pylist() == expected

    # From the same files with Linux's line ends, and then from the run's own copy of them, on each system.
    write_study(study, "\n")
    assert "link: 4 trials to compute" in hjdist_command("run", "link.yaml", "--set", "draws=14", cwd=study).stdout
    hjdist_command("run", "link.yaml", "--set", "draws=16", "--out", tmp_path / "clean", cwd=study)
    shutil.rmtree(study / "models")
    hjdist_command("verify", study / "broken", expect=0)
    words = ("run", "runs/link", "--set", "draws=16", "--tracking-uri", "none")
    assert "link: 4 trials to compute" in on_windows("-m", "hjdist", *words, cwd=study)
    assert hjdist.load(study / "runs/link").trials.equals(hjdist.load(tmp_path / "clean").trials)
