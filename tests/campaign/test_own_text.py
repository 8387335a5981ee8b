"""A user's own text parameter keeps its text: from a file, `--set` and Python, and in a run's campaign.yaml."""

from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import local_run

from hjdist import HjdistError
from hjdist._api.opening import load_campaign
from hjdist._campaign.dump import dump_campaign, read_resolved

MODEL = """
def trial(scheme, rng, *, note="plain", label: str = None, tags=("a", "b")):
    return {"length": len(note)}
"""
# Outside a block or quotes, each of these would be tidied.
LINES = ["% a comment", "draws = 5;", "seed:3", "a # b", "# c", "```", "– dash", "“x”，\xa0y：\u200b", "a\tb  ", "it's"]


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)


def load(text, overrides=()):
    Path("sweep.yaml").write_bytes(f"model: model.py:trial\n{text}".encode())
    campaign = load_campaign("sweep.yaml", overrides)
    assert read_resolved(dump_campaign(campaign), campaign.experiment) == campaign
    return campaign


def indented(lines, margin="  "):
    return "".join(f"{margin}{line}\n" for line in lines)


@pytest.mark.parametrize(
    "header", ["|", ">", "|-", ">-", "|+", "|2", "|-1", "| # why", "&anchor |", "!!str >", "\n  |"]
)
def test_a_block_is_read_as_yaml_defines_it(header):
    text = f"note: {header}\n{indented([*LINES, '', '  deeper', 'last'])}\n"
    campaign = load(f"{text}draws = 7;\n")
    assert (campaign.values["note"], campaign.draws) == (yaml.safe_load(text)["note"], 7)


@pytest.mark.parametrize(("start", "end"), [('"', '"'), ('&anchor "', '" # why'), ("'", "'")])
def test_quoted_text_may_run_over_lines(start, end):
    text = f"note: {start}first; # kept\n{indented(LINES[:-1])}\n  last;{end}\n"
    campaign = load(f"{text}draws = 7;\n")
    assert (campaign.values["note"], campaign.draws) == (yaml.safe_load(text)["note"], 7)


@pytest.mark.parametrize("margin", ["\t", "\xa0\xa0"])
def test_a_block_in_a_file_that_needs_tidying(margin):
    text = f"note = |\n{indented(LINES, margin)}% outside\ndraws = 7\n".replace("\n", "\r\n")
    assert load(text).values["note"] == indented(LINES, "")


def test_blocks_in_lists_and_of_one_line():
    campaign = load(
        "sweep:\n  note:\n  - |\n    % a\n    b;\n  - >\n    zf\n  - ''\n  label = x;\nname: |\n  a\n  % b\n"
    )
    assert campaign.sweep == {"note": ("% a\nb;\n", "zf", ""), "label": ("x",)}
    assert campaign.name == "a\n% b"


def test_a_stray_quote_does_not_swallow_the_next_lines():
    campaign = load("name: Bob, 'tis\ndraws = 7\nnote: Eve's\n% it's 'open\nseed = 3 # 'shut'\n")
    assert (campaign.name, campaign.draws, campaign.seed, campaign.values["note"]) == ("Bob, 'tis", 7, 3, "Eve's")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("note: |\n  a\n  b\ndrwas: 5", "line 5: unknown setting"),
        ("note: 'a\n  b'\ndrwas: 5", "line 4: unknown setting"),
        ("note: |\n  a\n% b\n  c", "line 5: cannot read 'c'"),
        ("note:", 'Write "" for the empty text'),
        ("name: ''", "'name' must be text"),
    ],
)
def test_mistakes_around_text(text, message):
    with pytest.raises(HjdistError, match=message):
        load(text)


@pytest.mark.parametrize("text", ["", " ", " a ", "a;", 'say "hi"', "50% # c", "a, b\nc\n", "null"])
def test_text_is_the_same_from_a_file_a_word_and_python(text):
    assert load(yaml.safe_dump({"note": text}, default_style='"')).values["note"] == text
    assert load("", [f"note={text}"]).values["note"] == text
    assert load("", {"note": text}).values["note"] == text


def test_commas_quotes_and_unset_values():
    assert load("", ["note=a,b"]).sweep == load("", {"note": "a,b"}).sweep == {"note": ("a", "b")}
    assert load("", ['note="a, b"']).values["note"] == "a, b"
    assert load("", ['note="",a']).sweep == load("", {"note": ["", "a"]}).sweep == {"note": ("", "a")}
    assert load("tags: ['', ' ']").values["tags"] == ("", " ")
    for text, overrides in (("label: ''", ()), ("", ['label=""']), ("", {"label": ""})):
        assert load(text, overrides).values["label"] == ""
    assert load("label: a", ["label="]).values["label"] is None


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*LINES, "", " x", "|", "'", '"', "k: |"]), min_size=2), st.sampled_from("|>"))
def test_any_block_agrees_with_yaml(lines, style):
    text = f"note: {style}\n{indented(['first', *lines, 'last'])}"
    assert load(text).values["note"] == yaml.safe_load(text)["note"]


@pytest.mark.parametrize("text", ["", indented(LINES, "")])
def test_the_trial_and_the_runs_folder_have_the_text(text):
    run = local_run("run", model="model.py:trial", note=text, draws=2)
    assert run.trials["length"].to_pylist() == [len(text)] * 2
    assert run.settings["note"] == load_campaign("run").values["note"] == text
