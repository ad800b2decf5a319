"""Real processes that skip the seconds of importing torch and Lightning: they are forked from one that has done so.

Nothing of ours is imported in advance, so each process still starts the package as a user's does.
"""

import functools
import gc
import json
import multiprocessing.process
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

_LIBRARIES = ("lightning.pytorch.cli", "matplotlib.figure", "optuna", "wandb", "wandb.apis.public")


class WarmProcess:
    """The part of `subprocess.Popen` that the tests use. The process leads a session of its own."""

    def __init__(self, args, environment, output=None):
        self._output, writer = os.pipe()
        self._news, reporter = os.pipe()
        request = json.dumps([args, environment, str(Path.cwd())]).encode()
        socket.send_fds(_server(), [request], [writer if output is None else output, reporter])
        os.close(writer)
        os.close(reporter)
        self.pid, self.returncode = int(os.read(self._news, 16)), None

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.poll(None)
        os.close(self._output)
        os.close(self._news)

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            self.returncode = int(os.read(self._news, 16))
        return self.returncode

    def communicate(self, timeout=600):
        parts, deadline = [], time.monotonic() + timeout
        while not parts or parts[-1]:
            if not select.select([self._output], [], [], max(0, deadline - time.monotonic()))[0]:
                raise TimeoutError(b"".join(parts).decode(errors="replace"))
            parts.append(os.read(self._output, 2**16))
        self.poll(timeout)
        return b"".join(parts).decode(errors="replace"), None

    def send_signal(self, number):
        os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)


@functools.cache
def _server():
    own, other = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    variables = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    _server.process = subprocess.Popen([sys.executable, "-P", __file__], stdin=other, env=variables)
    other.close()
    return own


def _await_request():
    """Returns only in a new process. Its parent stays behind to report how it ended."""
    requests = socket.socket(fileno=os.dup(0))
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, 2**18, 2)
        if not request:
            os._exit(0)
        if os.fork() == 0:
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    output, news = descriptors
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if child := os.fork():
        os.close(output)
        os.write(news, b"%16d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    os.setsid()
    for descriptor, source in enumerate((os.open(os.devnull, os.O_RDONLY), output, output)):
        os.dup2(source, descriptor)
    os.write(news, b"%16d" % os.getpid())
    for descriptor in descriptors:
        os.close(descriptor)
    return json.loads(request)


def _run(args, environment, folder):
    os.chdir(folder)
    multiprocessing.process.ORIGINAL_DIR = folder
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or in the background
    is_module = args[0] == "-m"
    sys.argv = args[is_module:]
    sys.path[:0] = [folder if is_module else str(Path(args[0]).absolute().parent), environment["PYTHONPATH"]]
    plots = runpy.run_path(str(Path(__file__).with_name("blank_plots.py")))
    if plots["VARIABLE"] in environment:
        plots["blank_plots"]()
    if is_module:
        runpy.run_module(args[1], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(args[0], run_name="__main__")


if __name__ == "__main__":
    for library in _LIBRARIES:
        __import__(library)
    gc.freeze()  # or each process would spend a second on collecting these modules at its end
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    _run(*_await_request())
