import subprocess
import sys

import pytest
from snakemake.cli import parse_args

from glmmcore import __version__
from glmmcore.cli import main
from glmmcore.commands.run import PROFILES, snakemake_arguments
from glmmcore.errors import ConfigError
from tests.studies import counts


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SNAKEMAKE_PROFILE", raising=False)
    (tmp_path / "my study.yaml").write_text("input: demo\n")


def without_our_profile(arguments):
    return [each for each in snakemake_arguments(arguments)[1:] if not each.startswith("--workflow-profile")]


def test_the_config_comes_first_and_the_rest_is_snakemakes():
    snakefile, config, cores, _, *rest = snakemake_arguments(
        ["my study.yaml", "simulation", "--config", "a=b"]
    )
    assert snakefile.endswith("Snakefile") and config == "--configfile=my study.yaml"
    assert cores.startswith("--cores=") and rest == ["simulation", "--config", "a=b"]


def test_a_config_after_the_options_is_still_the_config():
    assert without_our_profile(["-c", "2", "my study.yaml"]) == ["--configfile=my study.yaml", "-c", "2"]
    theirs = ["-c2", "--configfile", "my study.yaml", "--config", "note=a.yaml"]
    assert without_our_profile(theirs) == theirs


@pytest.mark.parametrize("given", ["-c 3", "-c3", "-npj3", "--cores=all", "--jobs 3", "--profile mine"])
def test_the_users_cores_are_respected(given):
    assert without_our_profile(given.split()) == given.split()


def test_a_shipped_profile_is_found_by_name_unless_the_user_has_one(tmp_path):
    assert snakemake_arguments(["--profile", "pbs"])[-1] == str(PROFILES / "pbs")
    assert snakemake_arguments(["--profile=pbs"])[-1] == f"--profile={PROFILES / 'pbs'}"
    (tmp_path / "pbs").mkdir()
    (tmp_path / "pbs/config.yaml").write_text("jobs: 1\n")
    assert snakemake_arguments(["--profile", "pbs"])[-1] == "pbs"


def test_only_a_profile_is_taken_for_the_workflow_s_profile(tmp_path):
    (tmp_path / "default").mkdir()
    (tmp_path / "profiles/default").mkdir(parents=True)
    assert parse_args(snakemake_arguments([]))[1].rerun_incomplete
    (tmp_path / "default").rmdir()
    (tmp_path / "profiles/default/config.yaml").write_text("latency-wait: 77\n")
    assert parse_args(snakemake_arguments([]))[1].latency_wait == 77


def test_a_missing_config_gets_one_line(capsys):
    assert main(["run", "other.yaml"]) == 1
    assert (
        capsys.readouterr().err == "Error: The config other.yaml cannot be read: No such file or directory.\n"
    )


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_config_in_another_encoding_is_refused(tmp_path, encoding):
    (tmp_path / "other.yaml").write_text("input: Zürich.h5ad\n", encoding=encoding)
    with pytest.raises(ConfigError, match="UTF-8"):
        snakemake_arguments(["other.yaml"])


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"glmmcore {__version__}\n"


def test_a_run_shows_a_line_a_step_and_snakemake_s_own_output_on_request(tmp_path):
    counts().to_csv("counts.csv", index=False)
    (tmp_path / "config.yaml").write_text("{input: counts.csv, donor: donor, cell_type: type, count: n}")

    def shown(*arguments):
        command = [sys.executable, "-m", "glmmcore", "run", "select_cohort", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    assert [line[:5] for line in shown().splitlines()] == ["[1/2]", "[2/2]"]
    assert "Building DAG" in shown("--full-output")


@pytest.mark.parametrize("joint", [" ", "="])
def test_a_partition_on_the_command_line_keeps_the_profile_s_account(tmp_path, joint):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/config.yaml").write_text(
        "default-resources: {slurm_account: lab, slurm_partition: long}"
    )
    given = f"--profile{joint}mine --default-resources{joint}slurm_partition=short"
    resources = parse_args(snakemake_arguments(given.split()))[1].default_resources
    said = [each for each in resources.args if each.startswith("slurm_")]
    assert sorted(said) == ["slurm_account=lab", "slurm_partition=short"]
