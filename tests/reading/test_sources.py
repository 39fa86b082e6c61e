import pytest

from glmmcore.errors import ConfigError, DataError
from glmmcore.reading.sources import resolve_inputs, resolve_table


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("b.h5ad", "a.h5ad", "batch [2].h5ad"):
        (tmp_path / name).write_text(name)
    (tmp_path / "link.h5").symlink_to("a.h5ad")


def test_a_path_a_list_and_a_pattern():
    assert [each.location for each in resolve_inputs("batch [2].h5ad")] == ["batch [2].h5ad"]
    found = resolve_inputs([{"path": "?.h5ad", "columns": {"site": "A"}}, "http://127.0.0.1/x.h5ad?*"])
    assert [(each.location, each.columns, each.is_remote) for each in found] == [
        ("a.h5ad", {"site": "A"}, False),
        ("b.h5ad", {"site": "A"}, False),
        ("http://127.0.0.1/x.h5ad?*", {}, True),
    ]
    assert resolve_inputs("later.h5ad", must_exist=False)[0].location == "later.h5ad"


@pytest.mark.parametrize("again", ["a.h5ad", "./a.h5ad", "link.h5", "*.h5ad"])
def test_a_file_listed_twice_is_caught(again):
    with pytest.raises(ConfigError, match="twice"):
        resolve_inputs(["a.h5ad", again])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([], "empty"),
        ([None], "needs a path"),
        ({"pth": "a.h5ad"}, "Unknown key 'pth' in input. Nearest: 'path'"),
        ({"path": "a.h5ad", "columns": ["donor"]}, "one value a name"),
        ({"path": "a.h5ad", "decimal": ";"}, "`decimal`"),
        ({"cellxgene": "id"}, "needs `dataset`"),
        ("s3://bucket/a.h5ad", "download"),
    ],
)
def test_bad_entries(value, message):
    with pytest.raises(ConfigError, match=message):
        resolve_inputs(value)


@pytest.mark.parametrize("resolve", [resolve_inputs, resolve_table])
def test_a_missing_file_gets_its_neighbours(resolve):
    with pytest.raises(DataError, match=r"No file matches A\.h5ad .* Nearest in its folder: 'a\.h5ad'"):
        resolve("A.h5ad")


def test_secrets_in_an_address_stay_out_of_its_name():
    (source,) = resolve_inputs("https://me:secret@127.0.0.1:8000/a.h5ad?signature=secret")
    assert source.name == "https://127.0.0.1:8000/a.h5ad"
