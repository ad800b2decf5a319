"""As much of a W&B server as its client needs to log, resume and run agents, on a free port of this machine."""

import gzip
import json
import re
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Run:
    history: dict = field(default_factory=dict)
    summary: dict = field(default_factory=dict)
    log: str = ""
    config: str = "{}"
    exit_code: int | None = None
    preempted: bool = False

    def column(self, name):
        return [(row["epoch"], row[name]) for _, row in sorted(self.history.items()) if name in row]


class StandIn(ThreadingHTTPServer):
    """`runs` are by (entity, project, id). An agent gets `commands` one by one. While `down`, every request fails."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.commands, self.sweep, self.down, self.artifacts = defaultdict(Run), [], None, False, 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *args):
        """Clients that are killed hang up."""

    @property
    def environment(self):
        off = ("WANDB__DISABLE_STATS", "WANDB__DISABLE_META", "WANDB__DISABLE_MACHINE_INFO")
        return dict.fromkeys(off, "true") | {
            "WANDB_BASE_URL": self.url,
            "WANDB__STATS_COREWEAVE_METADATA_BASE_URL": self.url,
            "WANDB_API_KEY": 40 * "k",
            "NO_PROXY": "127.0.0.1",
        }

    def stream(self, key, body):
        run = self.runs[key]
        for name, part in (body.get("files") or {}).items():
            if name == "wandb-history.jsonl":
                run.history |= dict(enumerate(map(json.loads, part["content"]), part["offset"]))
            elif name == "wandb-summary.json":
                run.summary = json.loads(part["content"][-1])
            elif name == "output.log":
                run.log += "\n".join(part["content"])
        run.exit_code, run.preempted = body.get("exitcode", run.exit_code), body.get("preempting", run.preempted)
        return {"exitcode": None, "limits": {}}

    def answer(self, query, given):
        operation = "".join(re.findall(r"(?:query|mutation)\s+(\w+)", query)[:1])
        key = given.get("entity") or "lab", given.get("project") or "tpc_lightning", given.get("name")
        project = {"id": "p", "name": key[1], "entity": {"id": "e", "name": key[0]}}
        if "upsertBucket" in query:
            run = self.runs[key] if key[2] else Run()
            run.config = given.get("config") or run.config
            bucket = {"id": "b", "name": key[2], "displayName": given.get("displayName"), "config": run.config}
            bucket |= {"project": project, "historyLineCount": len(run.history)}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if operation == "RunResumeStatus":
            return {"model": project | {"bucket": self._resumable(key)}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
            return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": files}}
        if "createArtifact(" in query:
            self.artifacts += 1
            artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        if "upsertSweep" in query:
            self.sweep = (given.get("input") or given)["config"]
            return {"upsertSweep": {"sweep": {"name": "sw", "project": project}, "configValidationWarnings": []}}
        if "agentHeartbeat" in query:
            busy = json.loads(given.get("runState") or "{}")
            commands = [] if busy else [self.commands.pop(0) if self.commands else {"type": "exit"}]
            return {"agentHeartbeat": {"agent": {"id": "g"}, "commands": json.dumps(commands)}}
        sweep = {"__typename": "Sweep", "id": "s", "name": "sw", "state": "RUNNING", "config": self.sweep}
        viewer = {"id": "u", "entity": "lab", "username": "lab", "name": "lab", "email": None, "admin": False}
        constant = {
            "createAgent": {"createAgent": {"agent": {"id": "g"}}},
            "sweep(": {"project": {"sweep": sweep | {"controller": None, "scheduler": None, "runs": {"edges": []}}}},
            "viewer": {"viewer": viewer | {"flags": "{}", "deletedAt": None, "teams": None, "apiKeys": None}},
            "serverInfo": {"serverInfo": {"features": []}},
            "RunStoppedStatus": {"project": {"run": {"stopped": False}}},
            "ArtifactType": {"project": {"artifact": None}},
        }
        return next((reply for word, reply in constant.items() if word in query), {})

    def _resumable(self, key):
        if (run := self.runs.get(key)) is None:
            return None
        tail = [json.dumps(row) for _, row in sorted(run.history.items())[-1:]]
        return {
            "id": "b", "name": key[2], "config": run.config, "summaryMetrics": json.dumps(run.summary), "tags": [],
            "historyLineCount": len(run.history), "logLineCount": 0, "eventsLineCount": 0, "eventsTail": "[]",
            "historyTail": json.dumps(tail), "wandbConfig": '{"t": 1}',
        }  # fmt: skip


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def do_POST(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        sent = gzip.decompress(sent) if self.headers.get("Content-Encoding") == "gzip" else sent
        reply, down = {}, self.server.down
        if not down and self.path.endswith("/file_stream"):
            reply = self.server.stream(tuple(self.path.split("/")[-4:-1]), json.loads(sent))
        elif not down and self.path.endswith("/graphql"):
            request = json.loads(sent)
            reply = {"data": self.server.answer(request["query"], request.get("variables") or {})}
        content = json.dumps(reply).encode()
        self.send_response(503 if down else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_POST
