import io

from glmmcore.commands.progress import Progress


def test_a_step_in_a_conda_environment_is_still_one_line():
    said = io.StringIO()
    progress = Progress(said)
    for message in (
        "Job stats:\njob count\nall 1\nfit_models 1\ntotal 2\n",
        "Creating conda environment envs/environment.yaml...\n",
        "[Mon Jan  5 10:00:00 2026]\nJob 1: Fitting\n",
        "Activating conda environment: .snakemake/conda/0f1f_\n",
    ):
        progress.write(message)
    assert said.getvalue() == "Creating conda environment envs/environment.yaml...\n[1/1] Fitting\n"
