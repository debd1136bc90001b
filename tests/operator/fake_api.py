"""Objects in memory behind the interface of `ema_api.client.Client`."""

import copy
import itertools

from ema_api.client import ApiError
from ema_api.names import EVENTS


class FakeApi:
    """It has no watch: a test decides when its subject lists. tests/cluster has the real thing."""

    def __init__(self):
        self.objects = {}
        self.writes = []
        self.refused = set()  # names whose writes fail
        self._versions = itertools.count(1)

    def put(self, resource, body):
        body = copy.deepcopy(body)
        metadata = body["metadata"]
        key = resource, metadata["namespace"], metadata["name"]
        old = self.objects.get(key, {"metadata": {"generation": 0}})
        metadata["resourceVersion"] = version = str(next(self._versions))
        metadata.setdefault("uid", old["metadata"].get("uid", f"uid-{version}"))
        is_new_spec = body.get("spec") != old.get("spec")
        metadata["generation"] = old["metadata"]["generation"] + is_new_spec
        self.objects[key] = old | body
        return copy.deepcopy(self.objects[key])

    def all(self, resource):
        return [body for (kind, *_), body in self.objects.items() if kind == resource]

    def remove(self, resource, namespace, name):
        del self.objects[resource, namespace, name]

    def events(self):
        return [(body["involvedObject"]["name"], body["reason"]) for body in self.all(EVENTS)]

    async def list(self, resource, namespace=None, *, labels="", fields="", metadata_only=False):
        for body in copy.deepcopy(self.all(resource)):
            has_label = labels.lstrip("!") in body["metadata"].get("labels", {})
            if labels and has_label == labels.startswith("!"):
                continue
            if namespace in (None, body["metadata"]["namespace"]):
                yield {"metadata": body["metadata"]} if metadata_only else body

    async def create(self, resource, body):
        if (resource, body["metadata"]["namespace"], body["metadata"]["name"]) in self.objects:
            raise ApiError("exists", 409)
        return await self.apply(resource, body)

    async def apply(self, resource, body):
        self._note("apply", resource, body["metadata"]["name"])
        return self.put(resource, body)

    async def set_status(self, resource, body, status):
        metadata = body["metadata"]
        self._note("status", resource, metadata["name"])
        stored = self.objects[resource, metadata["namespace"], metadata["name"]]
        return self.put(resource, stored | {"status": status})

    async def delete(self, resource, namespace, name, uid, grace_s=None):
        self._note("delete", resource, name)
        stored = self.objects.get((resource, namespace, name))
        if stored is None or stored["metadata"]["uid"] != uid:
            raise ApiError("gone", 404)
        self.remove(resource, namespace, name)

    def _note(self, verb, resource, name):
        if name in self.refused:
            raise ApiError("refused", 500)
        self.writes.append((verb, resource.kind, name))
