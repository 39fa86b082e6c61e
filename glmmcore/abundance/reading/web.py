"""HTTP requests that survive a dropped connection or a busy server."""

import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import requests

from glmmcore.errors import DataError

Result = TypeVar("Result")

PAUSES = (0.0, 0.5, 2.0, 5.0, 15.0)  # seconds before each retry
TIMEOUT = (15, 60)  # seconds to connect, and between bytes
PASSING_FAULTS = (408, 429, 500, 502, 503, 504)


def get(
    session: requests.Session,
    address: str,
    name: str,
    read: Callable[[requests.Response], Result],
    headers: Mapping[str, str] | None = None,
) -> Result:
    """`read` of the server's answer. It sees the headers before any of the body has been fetched."""
    for pause in (*PAUSES, None):
        try:
            with session.get(address, headers=headers, stream=True, timeout=TIMEOUT) as response:
                fault = f"the server answered {response.status_code} {response.reason}"
                if response.ok or response.status_code == 416:
                    return read(response)
                if response.status_code not in PASSING_FAULTS:
                    raise DataError(f"Cannot read {name}: {fault}. Check the address, and that it is public.")
        except requests.exceptions.SSLError:
            raise DataError(
                f"Cannot read {name}: the server's certificate was not accepted. Behind a proxy, point "
                "REQUESTS_CA_BUNDLE at your site's certificates."
            ) from None
        except (requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError):
            fault = "the connection failed"
        except requests.RequestException as error:
            raise DataError(f"Cannot read {name} ({type(error).__name__}). Check the address.") from None
        if pause is not None:
            time.sleep(pause)
    raise DataError(
        f"Cannot read {name} after {len(PAUSES) + 1} tries: {fault}. "
        "Check this machine's network, or download the file elsewhere and give its path."
    )
