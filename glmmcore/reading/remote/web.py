"""HTTP requests that survive a dropped connection or a busy server."""

import ssl
import time
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import TypeVar

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader, MaxRetryError

from glmmcore.errors import DataError

Result = TypeVar("Result")

# These three are rules of thumb: they wait out a short outage, without leaving a run hanging for long.
RETRIES = Retry(total=5, backoff_factor=0.75, status_forcelist=(408, 429, 500, 502, 503, 504))
TIMEOUT = (15, 60)  # seconds to connect, and between bytes
MAX_RETRY_AFTER = 300  # the longest pause, in seconds, that a server may ask for

_CONNECTION_ERRORS = (requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError)


def get_with_retries(
    session: requests.Session,
    url: str,
    name: str,
    read: Callable[[requests.Response], Result],
    headers: Mapping[str, str] | None = None,
) -> Result:
    """`read(response)` for a GET request, which is tried again after a temporary failure.

    `read` sees the headers before any of the body is fetched. It also gets the status 416, for a range beyond
    the end of the file. Messages show `name` and never the URL, which may hold a password.
    """
    # If RETRIES were mounted on the session, a connection that drops during the body would not be retried.
    retries = RETRIES
    while True:
        try:
            with session.get(url, headers=headers, stream=True, timeout=TIMEOUT) as response:
                if response.ok or response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    return read(response)
                cause = f"the server answered {response.status_code} {response.reason}"
                if not retries.is_retry("GET", response.status_code):
                    raise DataError(f"Cannot read {name}: {cause}. Check the address, and that it is public.")
                retry_after = _retry_after(response)
        except _CONNECTION_ERRORS as error:
            if _is_certificate_error(error):
                raise DataError(
                    f"Cannot read {name}: the server's certificate was not accepted. Behind a proxy, point "
                    "REQUESTS_CA_BUNDLE at your site's certificates."
                ) from None
            cause = "the connection failed"
            retry_after = 0.0
        except requests.RequestException as error:
            raise DataError(f"Cannot read {name} ({type(error).__name__}). Check the address.") from None
        retries = _wait_to_retry(retries, retry_after, name, cause)


def _wait_to_retry(retries: Retry, retry_after: float, name: str, cause: str) -> Retry:
    """The retries that are left, after pausing for the next one. Gives up if it cannot be made soon."""
    try:
        retries = retries.increment("GET")
    except MaxRetryError:
        raise DataError(
            f"Cannot read {name} after {len(retries.history) + 1} tries: {cause}. "
            "Check this machine's network, or download the file elsewhere and give its path."
        ) from None
    if retry_after > MAX_RETRY_AFTER:
        raise DataError(
            f"Cannot read {name}: {cause}, and asks for {retry_after:.0f} s between tries. Run again then."
        )
    time.sleep(max(retry_after, retries.get_backoff_time()))
    return retries


def _retry_after(response: requests.Response) -> float:
    """The seconds that the server asks us to wait, or 0."""
    try:
        return RETRIES.parse_retry_after(response.headers.get("Retry-After", "0"))
    except InvalidHeader:
        return 0.0


def _is_certificate_error(error: BaseException | None) -> bool:
    """Whether a rejected certificate caused the error.

    Its chain of causes is searched, since requests raises the same SSLError for a dropped handshake.
    """
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None
