import re

import pytest

from glmmcore.abundance.config import check_config, load_config, settings
from glmmcore.abundance.config.schema import config_schema
from glmmcore.errors import ConfigError
from glmmcore.files import PIPELINE

LEAST = "input: cells.h5ad\ndonor: d\ncell_type: t\n"


@pytest.fixture
def load(tmp_path):
    def load(text="", *overrides, encoding="utf-8"):
        (tmp_path / "config.yaml").write_text(LEAST + text, encoding=encoding)
        return load_config([tmp_path / "config.yaml"], overrides)

    return load


def test_three_keys_suffice_and_bring_nothing_of_the_breast_analysis(load):
    config = load()
    assert config["input"] == ["cells.h5ad"]
    assert (config["covariates"], config["missing"], config["outcomes"]) == ([], [], [{}])
    assert "subsample" not in config


@pytest.mark.parametrize("label", ["no", "On", "0", "1.10", "007", "1e3", "12:30", "2024-01-01", "0x1F"])
def test_a_label_stays_as_typed(load, label):
    config = load(
        f"outcomes: [{label}]\nmissing: [{label}]\n"
        f"covariates:\n- column: x\n  reference: {label}\n  merge:\n    {label}: [{label}]\n"
    )
    assert config["outcomes"] == [{"labels": [label]}]
    assert config["missing"] == [label]
    assert config["covariates"] == [
        {"column": "x", "type": "categorical", "reference": label, "merge": {label: [label]}}
    ]
    for argument in (f"outcomes={label}", f"outcomes=[{label}]"):
        assert load("", argument)["outcomes"] == [{"labels": [label]}]


def test_null_leaves_a_key_out_but_is_a_spelling_in_a_list(load):
    config = load("sample: null\nsubsample:\nmissing: [NULL, ~]\ncount: 'null'\n")
    assert "sample" not in config
    assert "subsample" not in config
    assert (config["missing"], config["count"]) == (["NULL", "~"], "null")


def test_an_override_changes_one_key(load):
    text = "subsample: {max_cells: 2e3, seed: 4}\n"
    assert load(text, "subsample={seed: 010}")["subsample"] == {"max_cells": 2000, "seed": 10, "repeats": 200}
    assert "subsample" not in load(text, "subsample=null")
    assert load(text, "input=my data #2: a=b.h5ad")["input"] == ["my data #2: a=b.h5ad"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_by_notepad(load, encoding):
    assert load("outcomes: γδ T\r\n", encoding=encoding)["outcomes"] == [{"labels": ["γδ T"]}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("covariate: [age]", "unknown key 'covariate'. Nearest: 'covariates'"),
        ("covariates: [{colum: age}]", "unknown key 'colum' in entry 1 of `covariates`. Nearest: 'column'"),
        ("covariates: [{column: a, type: standardized}]", "Nearest: 'standardised'"),
        ("covariates: [{column: a, type: numeric, reference: 1}]", "`reference` is for type categorical"),
        ("covariates: [{column: a, merge: {x: [1], y: [1]}}]", "lists '1' twice"),
        ("covariates: [a, a]", "'a' is listed twice"),
        ("covariates: [d]", "'d' is the `donor` column"),
        ("subsample: {seed: 1}", "`subsample` needs `max_cells`"),
        ("subsample: 2000", "`subsample` must be a mapping"),
        ("subsample:\n  max_cells: 2,000", "must be a whole number, not '2,000'"),
        ("subsample: {max_cells: 0}", "must be at least 2"),
        ("outcomes: []", "`outcomes` is empty"),
        ("outcomes: [{name: T}]", "needs `labels`"),
        ("outcomes: [{among: [a], reference: b}]", "not both"),
        ("covariates: [a, b]\ninteractions: [[a, c]]", "names 'c', which is not in `covariates`"),
        ("covariates: [a, b]\ninteractions: [a, b]", "must be a list of at least 2"),
        ("covariates: [a, b, c]\ninteractions: [[a, b, c]]", "needs ['b', 'c'] in `interactions` too"),
        ("filters: [{column: a}]", "needs keep, drop, min or max"),
        ("contrasts: {c: {a: .nan}}", "must be a number"),
        ("donor: again", "sets 'donor' a second time at line 4"),
        ("outcomes: [a\nmissing: b", "not valid YAML at line 5"),
        ("count: t", "`cell_type` and `count` name the same column"),
    ],
)
def test_a_fault_gets_one_line(load, text, message):
    with pytest.raises(ConfigError, match=re.escape(message)) as caught:
        load(text)
    assert "\n" not in str(caught.value)


def test_only_a_simulation_needs_no_input():
    assert "input" not in check_config({"simulation": {}, "output": "there"})
    with pytest.raises(ConfigError, match="`input` and `cell_type` must be set"):
        check_config({"simulation": {}, "donor": "d"})


@pytest.mark.parametrize(
    ("override", "steps"),
    [
        ("subsample={seed: 2}", {"subsample", "seed_refits"}),
        ("subsample={repeats: 5}", {"seed_refits"}),
        ("outcomes=all", {"fits", "seed_refits"}),
        ("contrasts={c: {parity: 2}}", {"fits"}),
        ("missing=[unknown, NA]", {"cohort"}),
        ("covariates=[parity, donor_age, brca_status]", {"covariates", "tables", "figures"}),
        ("covariates=[parity]", {"reading", "cohort", "covariates", "tables", "figures"}),
        ("leave_one_out=none", {"fits"}),
        ("genes=true", {"reading", "sums", "genes"}),
        ("names={Immune: immune cells}", {"tables", "figures", "umap"}),
        ("figures={scale: linear}", {"figures"}),
        ("figures={width: double}", {"figures", "umap"}),
    ],
)
def test_a_key_is_seen_only_by_the_steps_that_use_it(override, steps):
    before, after = (load_config([PIPELINE / "config.yaml"], more) for more in ([], [override]))
    views = {name[4:]: view for name, view in vars(settings).items() if name.startswith("for_")}
    assert {name for name, view in views.items() if view(before) != view(after)} == steps


def test_the_remote_config_is_the_breast_analysis_on_another_input():
    demo, remote = (load_config([PIPELINE / name]) for name in ("config.yaml", "configs/hbca_remote.yaml"))
    assert {key for key in demo | remote if demo.get(key) != remote.get(key)} <= {
        "input",
        "output",
        "simulation",
    }


def keys_of(schema, prefix=""):
    for name, inner in (schema.get("properties") or schema.get("items", {}).get("properties", {})).items():
        yield prefix + name, inner
        if name != "simulation":
            yield from keys_of(inner, f"{prefix}{name}.")


def test_the_reference_has_every_key_of_the_schema_with_its_default_and_choices():
    page = (PIPELINE / "docs/config.md").read_text()
    rows = dict(re.findall(r"^\| `([\w.]+)` \|(.*)$", page, flags=re.MULTILINE))
    keys = dict(keys_of(config_schema()))
    assert set(rows) == set(keys)
    for key, schema in keys.items():
        default = schema.get("default")
        for value in [
            *schema.get("enum", []),
            *(default if isinstance(default, list) else [default or None]),
        ]:
            assert value is None or f"`{value}`" in rows[key], key


@pytest.mark.parametrize("page", ["config.md", "own-study.md"])
def test_the_configs_in_the_docs_are_valid(page, tmp_path):
    blocks = re.findall(r"```yaml\n(.*?)```", (PIPELINE / "docs" / page).read_text(), flags=re.DOTALL)
    assert blocks
    (tmp_path / "least.yaml").write_text(LEAST)
    for block in blocks:
        (tmp_path / "block.yaml").write_text(block)
        assert load_config([tmp_path / "least.yaml", tmp_path / "block.yaml"]) != load_config(
            [tmp_path / "least.yaml"]
        )
