"""HTTP requests that survive a dropped connection or a busy server."""

import ssl
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader, MaxRetryError

from glmmcore.errors import DataError

Result = TypeVar("Result")

RETRIES = Retry(total=5, backoff_factor=0.75, status_forcelist=(408, 429, 500, 502, 503, 504))
TIMEOUT = (15, 60)  # seconds to connect, and between bytes
LONGEST_WAIT = 300  # seconds, that a server may ask for


def get(
    session: requests.Session,
    address: str,
    name: str,
    read: Callable[[requests.Response], Result],
    headers: Mapping[str, str] | None = None,
) -> Result:
    """`read` of the server's answer. It sees the headers before any of the body has been fetched."""
    # Not mounted on the session: there, a connection that drops while the body is read is not tried again.
    retries = RETRIES
    while True:
        try:
            with session.get(address, headers=headers, stream=True, timeout=TIMEOUT) as response:
                fault = f"the server answered {response.status_code} {response.reason}"
                if response.ok or response.status_code == 416:
                    return read(response)
                if not retries.is_retry("GET", response.status_code):
                    raise DataError(f"Cannot read {name}: {fault}. Check the address, and that it is public.")
                wait = _asked_wait(response)
        except (
            requests.ConnectionError,
            requests.Timeout,
            requests.exceptions.ChunkedEncodingError,
        ) as error:
            if _is_about_certificate(error):
                raise DataError(
                    f"Cannot read {name}: the server's certificate was not accepted. Behind a proxy, point "
                    "REQUESTS_CA_BUNDLE at your site's certificates."
                ) from None
            fault, wait = "the connection failed", 0.0
        except requests.RequestException as error:
            raise DataError(f"Cannot read {name} ({type(error).__name__}). Check the address.") from None
        try:
            retries = retries.increment("GET")
        except MaxRetryError:
            raise DataError(
                f"Cannot read {name} after {len(retries.history) + 1} tries: {fault}. "
                "Check this machine's network, or download the file elsewhere and give its path."
            ) from None
        if wait > LONGEST_WAIT:
            raise DataError(
                f"Cannot read {name}: {fault}, and asks for {wait:.0f} s of rest. Run again then."
            )
        time.sleep(max(wait, retries.get_backoff_time()))


def _asked_wait(response: requests.Response) -> float:
    try:
        return RETRIES.parse_retry_after(response.headers.get("Retry-After", "0"))
    except InvalidHeader:
        return 0.0


def _is_about_certificate(error: BaseException | None) -> bool:
    """A connection that drops in the handshake is an SSLError too."""
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None
