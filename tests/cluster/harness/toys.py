"""Pods that run toy_engine.py, and what tests do with them."""

import json
import urllib.request

from tests.cluster.harness import images
from tests.cluster.harness.kubectl import pod, ready_pods
from tests.cluster.harness.shell import eventually

OWN_SEQUENCES = 16


def fetch(body, port, path):
    url = f"http://{body['status']['podIP']}:{port}{path}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=10) as response:
        return response.read().decode()


def toy_pod(name, **options):
    probe = {"tcpSocket": {"port": 8000}, "periodSeconds": 1}
    command = ["python", "toy_engine.py"]
    return pod(name, command=command, readinessProbe=probe, **({"image": images.VLLM} | options))


class Toy:
    def __init__(self, body):
        self.pod = body
        self.name = body["metadata"]["name"]

    @classmethod
    def named(cls, name, namespace="default"):
        return cls(ready_pods(f"app={name}", 1, namespace)[0])

    def state(self, path="/"):
        state = json.loads(fetch(self.pod, 8000, path))
        assert state["corrupt"] == 0
        return state

    def hold(self, num_sequences):
        self.state(f"/hold/{num_sequences}")

    def wait_for(self, key, expected):
        test = expected if callable(expected) else lambda value: value == expected
        eventually(lambda: test(self.state()[key]), f"{self.name}'s {key} to be {expected}")


def borrow(borrower, lender):
    lender.hold(0)
    borrower.hold(OWN_SEQUENCES + 4)
    borrower.wait_for("held", OWN_SEQUENCES + 4)
    assert borrower.state()["borrowed_bytes"] > 0


def reclaim(borrower, lender):
    lender.hold(OWN_SEQUENCES)
    lender.wait_for("held", OWN_SEQUENCES)
    borrower.wait_for("borrowed_bytes", 0)


def borrow_and_reclaim(borrower, lender):
    borrow(borrower, lender)
    reclaim(borrower, lender)
    for toy in (borrower, lender):
        toy.hold(0)
