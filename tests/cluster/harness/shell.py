"""Running commands and waiting for their effects."""

import os
import shutil
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
# `make test-cluster-main` may name a folder of prebuilt programs, which then comes first.
_TOOLS = [ROOT / folder for folder in (os.environ.get("EMA_TEST_TOOLS"), ".tools/bin") if folder]
PATH = os.pathsep.join([*map(str, _TOOLS), os.environ["PATH"]])
LOGS = ROOT / "build/cluster-logs"
# Inside the sandbox this is a fresh tmpfs.
STATE = Path("/var/lib/cluster")
KUBECONFIG = STATE / "kubeconfig"


class CommandFailed(Exception):
    pass


def run(*command, stdin=None, check=True, timeout_s=300):
    """Run a command against the test cluster, and never against the user's own."""
    env = os.environ | {
        "PATH": PATH,
        "KUBECONFIG": str(KUBECONFIG),
        "HOME": str(STATE),
        "NO_PROXY": "*",
    }
    words = [str(word) for word in command]
    result = subprocess.run(
        words, input=stdin, env=env, cwd=ROOT, capture_output=True, text=True, timeout=timeout_s
    )
    if check and result.returncode != 0:
        raise CommandFailed(f"{' '.join(words)}\n{result.stdout}{result.stderr}")
    return result


def eventually(probe, what, timeout_s=120):
    """Return the first true result of `probe`. The timeout only keeps a failure from hanging."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            if last := probe():
                return last
        except (CommandFailed, OSError) as error:
            last = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}; last saw {last!r}")
        time.sleep(0.3)


class Daemon:
    """A program of the cluster, which a test may stop and start again."""

    def __init__(self, name, *arguments):
        self.name = name
        self._command = [shutil.which(name, path=PATH) or name, *arguments]

    def start(self):
        with (LOGS / f"{self.name}.log").open("a") as log:
            self.process = subprocess.Popen(
                self._command,
                env={"PATH": os.environ["PATH"], "HOME": str(STATE)},
                stdout=log,
                stderr=log,
            )

    def kill(self):
        self.process.kill()
        self.process.wait()
