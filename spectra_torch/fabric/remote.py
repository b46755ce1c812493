"""HTTP requests for backends: bounded in time and in tries, and careful with secrets."""

import json
import os
import random
import ssl
import time
from collections.abc import Callable, Mapping, Sequence
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import quote

import httpx

from spectra_torch.config.backends import Remote, without_query
from spectra_torch.errors import InputError
from spectra_torch.fabric.backend import BackendError

_WORTH_RETRYING = {408, 425, 429, 500, 502, 503, 504}
_FIRST_BACK_OFF_S, _LONGEST_WAIT_S = 0.05, 30.0
_MAX_REPLY_BYTES = 1_000_000


class Reply(NamedTuple):
    status: int
    body: bytes


def secret_in(variable: str | None) -> str:
    if variable is None:
        return ""
    secret = os.environ.get(variable, "").strip()
    if not secret:
        raise InputError(f"fabric.backend needs the environment variable {variable}, which is not set")
    if not secret.isprintable():
        raise InputError(f"the environment variable {variable} holds a control character")
    return secret


def tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"fabric.backend.ca_file: cannot use {ca_file}: {error.strerror}") from None


def _retry_after_s(header: str) -> float:
    try:
        wait_s = float(header) if header[:1].isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
    return min(max(wait_s, 0.0), 3600.0)


class Client:
    """It follows no redirect and uses no proxy, so the credentials reach only the host in the config."""

    def __init__(self, config: Remote, headers: Mapping[str, str], secrets: Sequence[str]) -> None:
        self._config, self._secrets = config, [secret for secret in secrets if secret]
        self._http = httpx.Client(
            headers={name: value.encode() for name, value in {**headers, "Accept-Encoding": "identity"}.items()},  # type: ignore[arg-type]
            timeout=config.timeout_s,
            verify=tls_context(config.ca_file),
            follow_redirects=False,
            trust_env=False,
        )
        self._not_before = 0.0  # Retry-After holds for later requests too

    def close(self) -> None:
        self._http.close()

    def _send(self, method: str, url: str, body: bytes | None, headers: Mapping[str, str]) -> Reply:
        give_up_at, received = time.monotonic() + self._config.timeout_s, b""
        with self._http.stream(method, url, content=body, headers=dict(headers)) as response:
            for chunk in response.iter_raw():
                received += chunk
                if time.monotonic() > give_up_at or len(received) > _MAX_REPLY_BYTES:
                    raise httpx.ReadTimeout("the reply does not end")
            if response.status_code in _WORTH_RETRYING:
                self._not_before = time.monotonic() + _retry_after_s(response.headers.get("Retry-After", ""))
            return Reply(response.status_code, received)

    def _redacted(self, text: str, url: str) -> str:
        """A server may quote the request back."""
        query = url.partition("?")[2]
        for secret in [*self._secrets, query, *(part.partition("=")[2] for part in query.split("&"))]:
            for form in {secret, secret.replace("/", "\\/"), quote(secret, safe=""), json.dumps(secret)[1:-1]} - {""}:
                text = text.replace(form, "***")
        return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())[:200]

    def _fault_of(self, reply: Reply, url: str) -> str:
        fault = f"{reply.status} {httpx.codes.get_reason_phrase(reply.status)}"
        if reply.status in (401, 403):
            return f"{fault}: check the credentials"
        if 300 <= reply.status < 400:
            return f"{fault}: redirects are not followed, so put the final URL in the config"
        return f"{fault} {self._redacted(reply.body.decode(errors='replace'), url)}".strip()

    def request(
        self,
        method: str,
        url: str,
        body: bytes | None = None,
        *,
        headers: Mapping[str, str] = {},
        also_fine: int | None = None,
        is_stale: Callable[[], bool] = lambda: False,
    ) -> Reply:
        fault, resume_at = "the server asked for a pause (429 or 503 with Retry-After)", 0.0
        for attempt in range(self._config.retries + 1):
            if not _wait_until(max(resume_at, self._not_before), is_stale):
                break
            try:
                reply = self._send(method, url, body, headers)
            except httpx.TimeoutException:
                fault = f"no answer within {self._config.timeout_s:g} s"
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                fault = self._redacted(str(error) or type(error).__name__, url)
            else:
                if 200 <= reply.status < 300 or reply.status == also_fine:
                    return reply
                fault = self._fault_of(reply, url)
                if reply.status not in _WORTH_RETRYING:
                    break
            resume_at = time.monotonic() + _FIRST_BACK_OFF_S * 2**attempt * random.uniform(1, 1.5)
        raise BackendError(f"{method} {without_query(url)}: {fault}")


def _wait_until(moment: float, is_stale: Callable[[], bool]) -> bool:
    """False if it is not worth the wait."""
    while (left_s := moment - time.monotonic()) > 0:
        if left_s > _LONGEST_WAIT_S or is_stale():
            return False
        time.sleep(min(left_s, 0.02))
    return True
