"""The commands and examples in the README and the docs.

Each page is followed from top to bottom, as a reader would. A block's language says what happens to it:

- A `python` or `yaml` block under "`name`:" is added to the file of that name, which a command must then use.
- The commands in an `sh` block are run. Any other `python` block runs in a notebook.
- A `text` block is part of what the block before it printed.
- Any other `yaml` block is a campaign, and a `console` block needs a cluster or a person. Both are only checked.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import nbformat
import pytest
from matplotlib.figure import Figure
from nbclient import NotebookClient
from support import ROOT

import hjdist
from hjdist._cli.main import COMMANDS, main, parsed

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
DEVELOPMENT = ROOT / "docs/development.md"  # its blocks are pieces of the source, and have a test of their own
FOR_USERS = [page for page in PAGES if page != DEVELOPMENT]
TUTORIAL = ROOT / "docs/tutorial.md"
BLOCK = re.compile(r"(?:`(\w+\.(?:py|yaml))`:\n\n)?^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)

# These need MATLAB or LaTeX, and their pages say that they were not run. test_octave.py runs the other MATLAB block.
NOT_RUN = [("channel-files.md", "matlab"), ("matlab.md", "matlab"), ("reports.md", "latex"), ("reports.md", "latex")]


class Block(NamedTuple):
    file: str
    language: str
    text: str
    shown: str


def blocks(page):
    return [Block(*found) for found in BLOCK.findall(page.read_text())]


def examples(language):
    return [block for page in FOR_USERS for block in blocks(page) if block.language == language and not block.file]


def commands(block):
    lines = (shlex.split(line, comments=True) for line in block.text.splitlines())
    return [words for words in lines if words]


def run_commands(block, capsys):
    """Run a block of shell commands, check that it prints what its page shows, and return all that it printed."""
    printed = ""
    for program, *arguments in commands(block):
        if program == "python":
            printed += subprocess.check_output([sys.executable, *arguments], text=True)
            continue
        assert program == "hjdist"
        if arguments[0] == "run":
            arguments += ["--workers", "1"]  # The examples are small, so starting workers is most of their cost.
        code = main(arguments)
        printed += "".join(capsys.readouterr())
        assert code == (2 if block.shown.startswith("error:") else 0), printed
    assert block.shown.strip("\n") in printed, printed
    assert "warning:" not in printed or "warning:" in block.shown, printed
    return printed


def follow(page, capsys):
    """Save a page's files and give its commands, and return what those printed."""
    printed = ""
    for block in blocks(page):
        if block.file:
            with Path(block.file).open("a") as stream:
                stream.write(block.text)
        elif block.language == "sh":
            printed += run_commands(block, capsys)
    return printed


@pytest.fixture(scope="module")
def after_make_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "examples", folder / "examples")
    hjdist.run("quickstart", out=folder / "runs/quickstart", tracking_uri="none", quiet=True)
    return folder


@pytest.fixture
def terminal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```sh" in page.read_text() and page != TUTORIAL], ids=lambda page: page.name
)
def test_the_commands_run_and_print_what_the_page_shows(page, after_make_run, terminal, tmp_path, capsys):
    shutil.copytree(after_make_run, tmp_path, dirs_exist_ok=True)
    assert follow(page, capsys)


def test_the_tutorial_leads_to_its_figure(terminal, tmp_path, capsys):
    printed = follow(TUTORIAL, capsys)
    assert re.findall(r"([\d,]+) trials to compute", printed) == ["1,600", "1,600", f"{200 * (2 + 9):,}"]
    assert all((tmp_path / path).exists() for path in re.findall(r"`(runs/[^`]+)`", TUTORIAL.read_text()))

    run = hjdist.load("runs/mine")
    legend = {text.get_text() for text in hjdist.plot(run, Figure().subplots()).get_legend().get_texts()}
    assert legend == {"Proposed", "Optimum", "No helpers"} and len(run.failures) == 0
    means = run.curves.to_pandas().query("quantity == 'rate'").groupby("scheme")["mean"].max()
    assert means["no-jamming"] < means["mine.py:steered"] < means["optimal"]


def test_the_python_examples_run_in_a_notebook(after_make_run, tmp_path):
    shutil.copytree(after_make_run, tmp_path, dirs_exist_ok=True)
    python = examples("python")
    cells = [*(block.text for block in python), "import ray\nassert not ray.is_initialized()"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = ["".join(output.get("text", "") for output in cell.outputs) for cell in notebook.cells]
    printed = [re.sub(r" +$", "", output, flags=re.M) for output in outputs]
    assert [output for block, output in zip(python, printed, strict=False) if block.shown not in output] == []
    assert "1,200/1,200 trials" in "".join(printed) and "MLflow: logged" in "".join(printed)
    assert (tmp_path / "runs/pair/figures/main.png").exists()


def test_the_commands_that_need_a_cluster_or_a_person_parse():
    lines = [words for block in examples("console") for words in commands(block)]
    lines = [words[2:] if words[:3] == ["python", "-m", "hjdist"] else words for words in lines]
    assert {words[0] for words in lines} == {"hjdist", "make", "python", "ray"}
    for program, command, *arguments in lines:
        if program == "hjdist":
            assert parsed([command, *arguments]).execute.__name__ == f"{command}_command"
        if program == "make":
            assert f"\n{command}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("block", examples("yaml"), ids=lambda block: block.text.partition(":")[0])
def test_the_other_campaigns_are_accepted(block, terminal, capsys):
    Path("campaign.yaml").write_text(block.text)
    words = ["run", "campaign.yaml", "--dry-run"]
    if "requirements:" in block.text:
        assert main(words) == 2 and "is not installed" in capsys.readouterr().err
        words.append("--set=requirements=numpy")
    assert main(words) == 0
    assert "warning:" not in "".join(capsys.readouterr())


def test_the_entry_point_is_in_the_group_that_hjdist_reads():
    (block,) = examples("toml")
    assert list(tomllib.loads(block.text)["project"]["entry-points"]) == ["hjdist.schemes"]


WITH_ADDITIONS = """
import hjdist
from matplotlib.figure import Figure
campaign = {"schemes": ["optimal", "mrt"], "metrics": ["eve_sinr"], "draws": 9, "plot": {"frame": False}}
run = hjdist.run(campaign, out="run", workers=1, tracking_uri="none")
assert len(run.failures) == 0
means = run.curves.to_pandas().set_index(["quantity", "scheme"])["mean"]
assert 0 < means["rate", "mrt"] < means["rate", "optimal"] and means["eve_sinr", "mrt"] > means["eve_sinr", "optimal"]
assert not hjdist.plot(run, Figure().subplots()).get_frame_on()
assert hjdist.plot(run, Figure().subplots(), frame=True).get_frame_on()
"""


def test_a_scheme_a_metric_and_a_figure_option_each_take_one_file(tmp_path):
    source = shutil.copytree(ROOT / "hjdist", tmp_path / "hjdist")
    places = [
        ("_relay/schemes/catalogue.py", "def by_name("),
        ("_relay/schemes/catalogue.py", '        Scheme("optimal"'),
        ("_relay/experiment/metrics.py", "        _optional(_harvested"),
        ("_campaign/parsing/plot.py", "    bands: bool"),
    ]
    pieces = [block.text for block in blocks(DEVELOPMENT) if block.language == "python"]
    for piece, (name, before) in zip(pieces, places, strict=True):
        assert f"`{name}`" in DEVELOPMENT.read_text()
        indent = before.removesuffix(before.lstrip())
        piece = piece.replace(")\n", "),\n") if len(indent) == 8 else piece  # an entry of a list
        (source / name).write_text((source / name).read_text().replace(before, indent + piece + before))
    subprocess.run([sys.executable, "-c", WITH_ADDITIONS], cwd=tmp_path, check=True)


def test_no_example_escapes_these_tests():
    unknown = []
    for page in FOR_USERS:
        found = blocks(page)
        used = "".join(block.text for block in found if block.language in ("sh", "yaml"))
        assert len(re.findall(r"^ *```", page.read_text(), re.M)) == sum(4 if block.shown else 2 for block in found)
        for block in found:
            assert block.file in used, page.name
            assert not block.shown or (block.language in ("sh", "python") and not block.file), page.name
            if block.language not in ("sh", "python", "yaml", "console", "toml"):
                unknown.append((page.name, block.language))
    assert unknown == NOT_RUN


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
