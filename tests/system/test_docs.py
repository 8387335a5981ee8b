"""The commands and examples in the README and the docs."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from matplotlib.figure import Figure
from nbclient import NotebookClient
from support import ROOT

import hjdist
from hjdist._cli.main import COMMANDS, main, parsed
from hjdist._experiments.choice import find_experiment
from hjdist._sweep.campaign.dump import read_resolved

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
FILE = re.compile(r"`([\w.]+)`:\n\n^```(?:python|yaml)\n(.*?)^```", re.M | re.S)


def blocks(language):
    """Those of every page but the tutorial, which is followed by itself. A block under a file's name is that file."""
    text = "".join(page.read_text() for page in PAGES if page != TUTORIAL)
    return re.findall(rf"^```{language}\n(.*?)^```", FILE.sub("", text), re.M | re.S)


def commands(language):
    lines = (shlex.split(line, comments=True) for block in blocks(language) for line in block.splitlines())
    return [words for words in lines if words]


def test_the_shell_examples_run_and_print_what_the_pages_show(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")
    monkeypatch.setenv("COLUMNS", "80")
    for name, text in FILE.findall("".join(page.read_text() for page in PAGES if page != TUTORIAL)):
        Path(name).write_text(text)
    examples = commands("sh")
    assert len(examples) > 15 and {words[0] for words in examples} == {"hjdist"}
    assert main(["run"]) == 0  # what `make run` leaves behind
    for words in examples:
        assert main(words[1:]) == 0, words
    printed = capsys.readouterr().out
    assert len(blocks("text")) > 3 and [block for block in blocks("text") if block not in printed] == []


def test_the_tutorial_leads_to_its_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed = []
    steps = re.findall(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", TUTORIAL.read_text(), re.M | re.S)
    for file, language, text in steps:
        if language != "sh":
            with Path(file).open("a") as stream:
                stream.write(text)
            continue
        for line in text.splitlines():
            assert main(shlex.split(line)[1:]) == 0, line
            output = capsys.readouterr()
            assert "warning" not in output.out + output.err
            printed += re.findall(r"([\d,]+) trials to compute", output.out)
    assert printed == ["1,600", "1,600", f"{200 * (2 + 9):,}"]
    assert all((tmp_path / path).exists() for path in re.findall(r"`(runs/[^`]+)`", TUTORIAL.read_text()))

    run = hjdist.load("runs/mine")
    legend = {text.get_text() for text in hjdist.plot(run, Figure().subplots()).get_legend().get_texts()}
    assert legend == {"Proposed", "Optimum", "No helpers"} and len(run.failures) == 0
    means = run.curves.to_pandas().query("quantity == 'rate'").groupby("scheme")["mean"].max()
    assert means["no-jamming"] < means["mine.py:steered"] < means["optimal"]


def test_the_commands_that_need_a_cluster_or_a_person_parse():
    examples = [words for words in commands("console") if words[0].endswith("hjdist")]
    assert examples
    for words in examples:
        assert parsed(words[1:]).execute.__name__ == f"{words[1]}_command"


def test_the_python_examples_run_in_a_notebook(tmp_path):
    made_by_make_run = 'import hjdist\nhjdist.run("quickstart", tracking_uri="none")'
    cells = [made_by_make_run, *blocks("python"), "import ray\nassert not ray.is_initialized()"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.outputs)
    assert "1,200/1,200 trials" in printed and "MLflow: logged" in printed
    assert (tmp_path / "runs/mine/figures/main.png").exists()


def test_the_campaign_examples_load():
    assert all(read_resolved(block, find_experiment(None)).schemes for block in blocks("yaml"))


def test_every_command_and_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in COMMANDS if f"hjdist {name}" not in text] == []
    api = (ROOT / "docs/python.md").read_text()
    assert [name for name in hjdist.__all__ if name not in api and name != "__version__"] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w\u0300-\u036f -]", "", text.lower()).replace(" ", "-") for text in headings]
