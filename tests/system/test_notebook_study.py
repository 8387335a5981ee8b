"""A whole study in a real notebook kernel, whose functions exist in no file."""

import nbformat
from nbclient import NotebookClient
from support import ROOT, hjdist_process

import hjdist

FUNCTIONS = (ROOT / "examples/study.py").read_text()
STUDY = """
study = {"channels": fading, "correlation": 0.8, "schemes": ["optimal", limited, random_beam], "pr_dbm": -5}
study |= {"sweep": {"leak": [0.01, 0.1, 0.5]}, "name": "study"}
"""
FIGURE = r"""
labels = {"limited": r"Proposed, $\epsilon$", "random_beam": "Random"}
axes = hjdist.plot(run, labels=labels, xlabel="Leak", legend="lower right")
print([text.get_text() for text in axes.get_legend().get_texts()], axes.get_xlabel())
"""


def outputs_of(folder, *cells):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return [cell.outputs for cell in notebook.cells]


def text_of(outputs):
    return "".join(output.get("text", "") for output in outputs)


def test_a_study_runs_resumes_in_a_new_kernel_and_opens_elsewhere(tmp_path):
    *_, shown, figure = outputs_of(
        tmp_path, FUNCTIONS, STUDY, 'run = hjdist.run(study, draws=40, workers=2, out="two")', "run", FIGURE
    )
    assert "<img" in shown[0].data["text/html"]
    assert r"['optimal', 'Proposed, $\\epsilon$', 'Random'] Leak" in text_of(figure)
    assert "image/png" in figure[-1].data

    # The functions now stand on other lines of another kernel.
    *_, again, alone = outputs_of(
        tmp_path,
        "\n\n" + FUNCTIONS,
        STUDY,
        'hjdist.run(study, draws=44, out="two", tracking_uri="none")',
        'hjdist.run(study, draws=44, workers=1, out="one", tracking_uri="none")',
    )
    assert "20 trials to compute" in text_of(again) and "220 trials to compute" in text_of(alone)

    moved = (tmp_path / "two").rename(tmp_path / "moved")
    one, two = hjdist.load(tmp_path / "one"), hjdist.load(moved)
    assert one.trials.equals(two.trials) and len(two.failures) == 0
    assert two.trials["bob_gain"].drop_null().length() == 3 * 44
    assert "ok: 220 trials complete" in hjdist_process("verify", moved).stdout
