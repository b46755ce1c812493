"""Hands each whole plan to a site's own controller, which clocks the slots itself."""

import hashlib
import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress

from spectra_torch.config.backends import HttpConfig, without_query
from spectra_torch.fabric.backend import BackendSettings
from spectra_torch.fabric.remote import Client, secret_in
from spectra_torch.planning.plan import Plan

_JSON = {"Content-Type": "application/json"}


def _start_body(step: int) -> bytes:
    return json.dumps({"step": step}).encode()


class HttpBackend:
    def __init__(self, settings: BackendSettings) -> None:
        self._settings, self._config = settings, HttpConfig.model_validate(settings.options)
        token = secret_in(self._config.token_env)
        self._client = Client(self._config, _JSON | ({"Authorization": f"Bearer {token}"} if token else {}), [token])
        # Another run may well make the very same plan, and that is not a retry.
        self._run = secrets.token_hex(8)
        self._failed: dict[int, str] = {}

    def _post(self, url: str, step: int, body: bytes) -> None:
        key = {"Idempotency-Key": f"{self._run}-{step}-{hashlib.sha256(body).hexdigest()[:16]}"}
        reply = self._client.request("POST", url, body, headers=key, is_stale=lambda: self._settings.is_stale(step))
        with suppress(ValueError, LookupError, TypeError, OverflowError, RecursionError):  # the reply need not say
            self._failed = dict.fromkeys(map(int, json.loads(reply.body)["failed_switches"]), "the site reports it")

    def stage(self, plan: Plan) -> None:
        self._settings.check(plan)
        self._post(self._config.url, plan.step, plan.to_json())

    def start(self, step: int) -> None:
        if self._config.start_url:
            self._post(self._config.start_url, step, _start_body(step))

    def health(self) -> Mapping[int, str]:
        return self._failed

    def close(self) -> None:
        self._client.close()


def describe(config: HttpConfig, plan: Plan) -> Iterator[str]:
    authorization = f"Authorization: Bearer ${config.token_env}\n" if config.token_env else ""
    for url, body in ((config.url, plan.to_json()), (config.start_url, _start_body(plan.step))):
        if url:
            head = f"POST {without_query(url)}\nContent-Type: application/json\nIdempotency-Key: <new for each run>"
            yield f"{head}\n{authorization}\n{body.decode().strip()}\n"
