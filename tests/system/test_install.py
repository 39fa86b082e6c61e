"""A user's install, in a clean environment outside the checkout. Needs the package index."""

import shutil
import sys

import pytest

from glmmcore import __version__

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def repository(checkout, call, tmp_path_factory):
    """The working tree as one commit, so that edits not yet committed are tested too."""
    copy = tmp_path_factory.mktemp("repository")
    listing = (
        "git",
        "-c",
        "safe.directory=*",
        "ls-files",
        "-z",
        "--cached",
        "--others",
        "--exclude-standard",
    )
    for name in call(checkout, *listing).split("\0"):
        if (checkout / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(checkout / name, copy / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.org")
    for command in (["init"], ["add", "."], ["commit", "--message=Test"]):
        call(copy, *git, *command)
    return copy


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_glmmcore_makes_the_report(origin, repository, call, tmp_path):
    package = f"git+{repository.as_uri()}"
    if origin == "wheel":  # by way of the source archive, which is so tested too
        call(repository, sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist")
        (package,) = (tmp_path / "dist").glob("*.whl")
    programs = tmp_path / "clean/bin"
    install = (sys.executable, "-m", "uv", "pip", "install", "--python", programs / "python")
    if origin == "wheel":
        # Constraints install nothing, so a dependency that pyproject.toml forgets is still missed.
        call(tmp_path, sys.executable, "-m", "venv", "clean")
        pins = repository / "envs/requirements.txt"
        # uv links the dependencies from its cache, where pip would unpack a gigabyte. pip then checks them.
        call(tmp_path, *install, "--constraint", pins, package)
        call(tmp_path, programs / "pip", "uninstall", "--yes", "glmmcore")
        call(tmp_path, programs / "pip", "install", "--no-compile", "--constraint", pins, package)
    else:
        # The lowest versions that pyproject.toml allows. Only the oldest Python has wheels of them all.
        lowest = ["--resolution=lowest-direct", "--requirement=pyproject.toml"] * (sys.version_info < (3, 12))
        call(tmp_path, sys.executable, "-m", "venv", "--without-pip", "clean")
        call(repository, *install, *lowest, package)
        assert not lowest or call(tmp_path, programs / "snakemake", "--version") == "9.13.5\n"
    (study := tmp_path / "my study").mkdir()

    assert call(study, programs / "glmmcore", "--version") == f"glmmcore {__version__}\n"
    call(study, programs / "glmmcore", "run", PYTHONDONTWRITEBYTECODE="")
    assert "simulated" in (study / "results/report.html").read_text()
    call(study, programs / "glmmcore", "run", "--report", "report.zip")

    assert "Donors for 80%" in call(study, programs / "glmmcore", "plan", "--donors", "10")
    (study / "counts.csv").write_text((repository / "docs/simulated_counts.csv").read_text())
    assert "question: [tissue]" in call(
        study, programs / "glmmcore", "init", "counts.csv", "--compare", "tissue"
    )

    (installed,) = (tmp_path / "clean").glob("lib/*/site-packages/glmmcore")
    assert (installed / "py.typed").exists()
    for name in ("slurm", "pbs", "sge"):
        assert (installed / "pipeline/workflow/profiles" / name / "config.yaml").exists()
    shutil.rmtree(tmp_path / "clean")  # about a gigabyte
