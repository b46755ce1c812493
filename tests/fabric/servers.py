"""Stand-ins on loopback for a site's controller and for a Polatis switch."""

import json
import re
import threading
import time
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cret/Token"
YANG = "application/yang-data+json"
HANG_S = 60  # outlasts any client's timeout in the tests; `close` cuts it short
SHUTDOWN_POLL_S = 0.02  # the default of 0.5 s would be added to every test


class Server:
    """`script` holds what the next requests get in place of an answer: (status, headers), or "hang"."""

    def __init__(self, tls=None):
        self.requests = []
        self.script = []
        self.always = None
        self._released = threading.Event()
        self._lock = threading.Lock()
        owner = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def respond(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                self.at = time.time()
                owner.requests.append((self.command, self.path, self.headers, self.body, self.at))
                scripted = owner.script.pop(0) if owner.script else owner.always
                if scripted == "hang":
                    self.close_connection = owner._released.wait(HANG_S)
                    return
                with owner._lock:
                    if scripted:
                        status, more_headers = scripted
                        content = dict(self.headers)  # quotes the credentials back, as a careless server would
                    else:
                        status, content = owner.answer(self)
                        more_headers = {}
                body = b"" if content is None else json.dumps(content).encode()
                self.send_response(status)
                for name, value in {"Content-Length": len(body), **more_headers}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_PUT = do_POST = do_DELETE = do_PATCH = respond

            def log_message(self, *unused):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(SHUTDOWN_POLL_S,), daemon=True).start()

    def close(self):
        self._released.set()
        self._server.shutdown()
        self._server.server_close()


class Site(Server):
    def __init__(self, tls=None):
        self.failed_switches = []
        super().__init__(tls)

    def answer(self, request):
        if request.headers["Authorization"] != f"Bearer {SECRET}":
            return 401, None
        return 200, {"failed_switches": self.failed_switches}

    def backend(self, **more):
        return {"type": "http", "url": f"{self.url}/plans", "token_env": "TEST_SECRET", **more}


class Polatis(Server):
    """8 x 8, with another tenant's circuit on it. `log` has (ingress, egress, up at, down at)."""

    def __init__(self):
        self.circuits = {8: (16, 0.0)}
        self.log = []
        self.violations = []
        self.forgets = False
        self.patch_status = 204
        self.missing_status = 404  # for a DELETE of nothing
        super().__init__()

    def _refuse(self, status, why):
        self.violations.append(why)
        return status, {"ietf-restconf:errors": {"error": [{"error-message": why}]}}

    def _take_down(self, ingress):
        if circuit := self.circuits.pop(ingress, None):
            self.log.append((ingress, *circuit, time.time()))

    def answer(self, request):
        if request.headers["Authorization"] != "Basic " + b64encode(f"admin:{SECRET}".encode()).decode():
            return 401, None
        if request.headers["Accept"] != YANG or (request.body and request.headers["Content-Type"] != YANG):
            return self._refuse(415, "media type")
        match = re.fullmatch(r"/api/data/optical-switch:cross-connects(?:/pair=(\d+))?", request.path)
        if match and request.command == "GET":
            pairs = [{"ingress": ingress, "egress": egress} for ingress, (egress, _) in self.circuits.items()]
            return (200, {"optical-switch:cross-connects": {"pair": pairs}}) if pairs else (404, None)
        if match and request.command == "PATCH" and not match[1]:
            if self.patch_status != 204 or not self.circuits:
                return self.patch_status if self.circuits else 404, None
            pairs = json.loads(request.body)["optical-switch:cross-connects"]["pair"]
            return max((self._connect(pair["ingress"], pair) for pair in pairs), key=lambda reply: reply[0])
        if not match or match[1] in (None, "8"):
            return self._refuse(403, "that is not yours to change")
        ingress = int(match[1])
        if request.command == "DELETE":
            existed = ingress in self.circuits
            self._take_down(ingress)
            missing = {"ietf-restconf:errors": {"error": [{"error-tag": "data-missing"}]}}
            return (204, None) if existed else (self.missing_status, missing)
        (pair,) = json.loads(request.body)["optical-switch:pair"]
        return self._connect(ingress, pair)

    def _connect(self, ingress, pair):
        if pair["ingress"] != ingress or not 1 <= ingress <= 8 < pair["egress"] <= 16:
            return self._refuse(400, "port range")
        if any(egress == pair["egress"] for egress, _ in self.circuits.values()):
            return self._refuse(409, "one circuit a port")
        self._take_down(ingress)
        if not self.forgets:
            self.circuits[ingress] = pair["egress"], time.time()
        return 201, None

    def up(self):
        return {ingress: egress for ingress, (egress, _) in self.circuits.items()}


def polatis_backend(devices, **more):
    """Rack r has ingress r + 1 and egress 12 - r."""
    ports = {f"r{rack}": {"ingress": rack + 1, "egress": 12 - rack} for rack in range(4)}
    switches = [{"url": device.url, "size": 8, "ports": ports} for device in devices]
    return {"type": "polatis", "password_env": "TEST_SECRET", "switches": switches, **more}
