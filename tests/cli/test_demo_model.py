import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path


class RefusingHub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_error(403)

    do_GET = do_HEAD


def test_a_failed_download_says_what_to_do_and_leaves_no_half_model(tmp_path):
    with HTTPServer(("127.0.0.1", 0), RefusingHub) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        variables = {
            "HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}",
            "HF_HUB_OFFLINE": "0",
            "HF_HOME": str(tmp_path / "hub"),
            "XDG_CACHE_HOME": str(tmp_path),
            "no_proxy": "127.0.0.1",
        }
        command = [Path(sys.executable).with_name("ema"), "demo"]
        result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        hub.shutdown()

    assert result.returncode == 1
    assert "403" in result.stderr
    assert "--model" in result.stderr
    assert "Traceback" not in result.stderr
    assert list((tmp_path / "ema").iterdir()) == []
