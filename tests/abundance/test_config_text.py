"""YAML that stands for far more than it says is refused with its cause, before Snakemake reads it."""

import pytest

from glmmcore.abundance.config.text import read_text
from glmmcore.commands.run import snakemake_arguments
from glmmcore.errors import ConfigError


def nested_anchors(form):
    lines = ["a0: &a0 {x: y}"]
    for level in range(1, 10):
        lines.append(f"a{level}: &a{level} " + form(f"*a{level - 1}"))
    return "\n".join(lines)


LISTS = nested_anchors(lambda alias: f"[{', '.join([alias] * 9)}]")
MAPPINGS = nested_anchors(lambda alias: "{" + ", ".join(f"k{each}: {alias}" for each in range(9)) + "}")
LONG_TEXT = f"a: &a {'x' * 10_000}\nb: [{'*a, ' * 200}]"


@pytest.mark.parametrize("text", [LISTS, MAPPINGS, LONG_TEXT], ids=["lists", "mappings", "long text"])
def test_aliases_that_repeat_too_much_are_refused(text):
    with pytest.raises(ConfigError, match=r"study.yaml has aliases .* more than 1,000,000 characters"):
        read_text(text, "study.yaml")


@pytest.mark.parametrize(
    "text", ["[" * 60 + "]" * 60, "[" * 600 + "]" * 600, "&a [*a]"], ids=["60", "600", "a loop"]
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(ConfigError, match="nests lists or mappings more than 50 deep"):
        read_text(f"input: {text}", "study.yaml")


def test_ordinary_anchors_are_written_out():
    text = "first: &one {sheet: Counts, decimal: ','}\ninput:\n" + "- {<<: *one, sheet: '007'}\n" * 500
    assert read_text(text, "study.yaml")["input"] == [{"sheet": "007", "decimal": ","}] * 500


@pytest.mark.parametrize("given", ["{}", "--configfile {}", "--configfile={}", "--configfiles {} -n"])
def test_run_checks_a_config_however_it_is_given(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.yaml").write_text("a: &a [*a]")
    with pytest.raises(ConfigError, match="inside its own anchor"):
        snakemake_arguments(given.format("study.yaml").split())


def test_run_checks_the_overrides_too():
    with pytest.raises(ConfigError, match="--config input nests"):
        snakemake_arguments(["--config", "donor=id", "input=[&a [*a]]"])
