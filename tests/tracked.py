"""What a run must look like once it is in MLflow."""

import subprocess
import sys

import hjdist


def logged(client):
    runs = client.search_runs([client.get_experiment_by_name("hjdist").experiment_id])
    assert {run.info.status for run in runs} == {"FINISHED"}
    return runs


def assert_holds_exactly(client, run):
    """One parent with the run's settings and files, and one child for each curve of its table."""
    settings = hjdist.load(run.folder).settings
    ours = [each for each in logged(client) if each.data.tags["hjdist.run_id"] == run.record.run_id]
    (parent,) = (each for each in ours if "mlflow.parentRunId" not in each.data.tags)
    assert parent.info.run_name == parent.data.params["name"] == settings["name"]
    assert parent.data.params.keys() >= settings.keys()
    assert parent.data.params["draws"] == str(settings["draws"])
    assert parent.data.tags["version.numpy"] == run.record.versions["numpy"]
    files = {
        file.path for folder in ("", "figures", "tables") for file in client.list_artifacts(parent.info.run_id, folder)
    }
    assert files >= {"campaign.yaml", "report.html", "figures/main.pdf", "tables/curves.parquet"}

    wanted = {}
    for row in run.table("curves").to_pylist():
        if row["quantity"] == "rate" and row["mean"] is not None:
            wanted.setdefault((row["scheme"], row.get("helpers", 5)), []).append((row["ps_dbm"], row["mean"]))
    children = [each for each in ours if each.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(children) == len(wanted) == len(ours) - 1
    for child in children:
        history = client.get_metric_history(child.info.run_id, "rate_vs_ps_dbm")
        curve = wanted[child.data.params["scheme"], int(child.data.params["helpers"])]
        assert sorted((metric.step, metric.value) for metric in history) == curve


def tracked_without_mlflow(run, uri=None):
    """`track` in a process that can neither import MLflow nor start another."""
    script = (
        "import sys; sys.modules['mlflow'] = sys.executable = None;"
        "from hjdist._sweep.tracking.track import track;"
        "from hjdist._experiments.choice import open_results;"
        f"print(track(open_results(sys.argv[1]), {uri!r}))"
    )
    return subprocess.check_output([sys.executable, "-c", script, run.folder], text=True)
