"""Find the current download address of a CELLxGENE Discover dataset."""

import json
import os
from typing import Any
from urllib.parse import quote

import requests

from glmmcore.errors import DataError
from glmmcore.reading.remote.web import get_with_retries
from glmmcore.reading.sources import is_url
from glmmcore.reading.text.values import fold, listed

API = "https://api.cellxgene.cziscience.com/curation/v1"


def find_dataset(session: requests.Session, collection: str, dataset: str) -> tuple[str, str]:
    """The URL of the dataset's h5ad file, and its version id. `dataset` is an id or a title."""
    collection_id = collection.rstrip("/").rpartition("/")[2]  # the URL of its page may be pasted whole
    collection_name = f"CELLxGENE collection {collection_id}"
    api = os.environ.get("GLMMCORE_CELLXGENE_API", API)
    collection_url = f"{api}/collections/{quote(collection_id)}"
    body = get_with_retries(session, collection_url, collection_name, lambda response: response.content)
    try:
        entry = _select_dataset(json.loads(body)["datasets"], dataset, collection_name)
        urls = [asset["url"] for asset in entry["assets"] or [] if asset.get("filetype") == "H5AD"]
        if not urls or not is_url(urls[0]):
            raise DataError(f"{collection_name} offers no h5ad file for {dataset!r}.")
        return urls[0], entry["dataset_version_id"]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
        raise DataError(
            f"The answer about {collection_name} is not in the form that glmmcore knows. Download the file "
            "from the collection's page and give its path."
        ) from None


def _select_dataset(entries: list[dict[str, Any]], dataset: str, collection_name: str) -> dict[str, Any]:
    """The collection's one entry with this id or title. If there is not just one, the choices are listed."""
    entries = [entry | {"title": entry.get("title") or "untitled"} for entry in entries]
    matches = [entry for entry in entries if fold(dataset) in (entry["dataset_id"], fold(entry["title"]))]
    if len(matches) != 1:
        choices = listed(f"{entry['title']} ({entry['dataset_id']})" for entry in matches or entries)
        how_many = "more than one" if matches else "no"
        raise DataError(f"{collection_name} has {how_many} dataset {dataset!r}: {choices}.")
    return matches[0]
