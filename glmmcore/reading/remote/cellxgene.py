"""Find the current download address of a CELLxGENE Discover dataset."""

import json
import os
from urllib.parse import quote

import requests

from glmmcore.errors import DataError
from glmmcore.reading.remote.web import get
from glmmcore.reading.sources import is_address
from glmmcore.reading.text.values import fold, listed

API = "https://api.cellxgene.cziscience.com/curation/v1"


def find_dataset(session: requests.Session, collection: str, dataset: str) -> tuple[str, str]:
    """The h5ad file's address and its version id. `dataset` is an id or a title."""
    collection = collection.rstrip("/").rpartition("/")[2]  # the collection's page may be pasted whole
    name = f"CELLxGENE collection {collection}"
    api = os.environ.get("GLMMCORE_CELLXGENE_API", API)
    body = get(session, f"{api}/collections/{quote(collection)}", name, lambda response: response.content)
    try:
        datasets = json.loads(body)["datasets"]
        datasets = [each | {"title": each.get("title") or "untitled"} for each in datasets]
        found = [each for each in datasets if fold(dataset) in (each["dataset_id"], fold(each["title"]))]
        if len(found) != 1:
            choices = listed(f"{each['title']} ({each['dataset_id']})" for each in found or datasets)
            raise DataError(
                f"{name} has {'more than one' if found else 'no'} dataset {dataset!r}: {choices}."
            )
        addresses = [each["url"] for each in found[0]["assets"] or [] if each.get("filetype") == "H5AD"]
        if not addresses or not is_address(addresses[0]):
            raise DataError(f"{name} offers no h5ad file for {dataset!r}.")
        return addresses[0], found[0]["dataset_version_id"]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
        raise DataError(
            f"The answer about {name} is not in the form that glmmcore knows. Download the file from the "
            "collection's page and give its path."
        ) from None
