"""Enough of a W&B server, on 127.0.0.1, for the real client to upload a run to."""

import gzip
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.uploads, self.history, self.exit_codes = [], {}, [], []
        self.artifacts, self.committed = [], []

    def answer(self, operation, variables):
        given = variables.get("input", variables)
        if operation == "UpsertBucket":
            self.runs.append(given)
            project = {"name": given.get("project") or "unfolded", "entity": {"name": "team"}}
            bucket = {"id": "id", "name": given.get("name"), "project": project}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if operation == "CreateRunFiles":
            files = [{"name": n, "uploadUrl": f"{self.url}/files/{n}"} for n in given["files"]]
            return {"createRunFiles": {"runID": "id", "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":
            self.artifacts.append(given["artifactTypeName"])
            artifact = {"id": str(len(self.artifacts) - 1), "state": "PENDING"}
            return {"createArtifact": {"artifact": artifact | {"artifactSequence": {}}}}
        if operation == "CreateArtifactManifest":
            file = {"id": "id", "uploadUrl": f"{self.url}/manifest", "uploadHeaders": []}
            return {"createArtifactManifest": {"artifactManifest": {"id": "id", "file": file}}}
        if operation == "CreateArtifactFiles":
            nodes = [
                {
                    "uploadUrl": f"{self.url}/artifacts/{f['name']}",
                    "artifact": {"id": f["artifactID"]},
                }
                for f in given["artifactFiles"]
            ]
            return {"createArtifactFiles": {"files": {"edges": [{"node": n} for n in nodes]}}}
        if operation == "CommitArtifact":
            self.committed.append(self.artifacts[int(given["artifactID"])])
            return {"commitArtifact": {"artifact": {"id": given["artifactID"]}}}
        viewer = {"id": "id", "entity": "team", "username": "user", "teams": {"edges": []}}
        return {"viewer": viewer, "project": None, "serverInfo": {"features": []}}


class _Handler(BaseHTTPRequestHandler):
    def do_PUT(self):
        self.server.uploads[unquote(self.path)] = self._body()
        self._reply({})

    def do_POST(self):
        body = self._body()
        if self.path.endswith("graphql"):
            request = json.loads(body)
            name = re.search(r"(?:query|mutation)\s+(\w+)", request["query"])
            return self._reply(
                {"data": self.server.answer(name and name[1], request.get("variables") or {})}
            )
        if self.path.endswith("file_stream"):
            stream = json.loads(body)
            lines = stream.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
            self.server.history += map(json.loads, lines)
            self.server.exit_codes += [stream["exitcode"]] if stream.get("complete") else []
        return self._reply({})

    def _body(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def _reply(self, content):
        body = json.dumps(content).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(monkeypatch, home):
    with Server() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        monkeypatch.setenv("WANDB_CACHE_DIR", str(home / "cache"))
        monkeypatch.setenv("WANDB_CONFIG_DIR", str(home / "config"))
        try:
            yield server
        finally:
            server.shutdown()
