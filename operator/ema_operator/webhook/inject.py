"""The changes that make a pod a member. Its image and command stay as they are."""

from ema_api.names import PEER_ACCESS, POD_FOLDER, SOCKET_FILE, Backend, Json
from ema_node.peers.settings import NAME_VARIABLE, ROLE_VARIABLE, SOCKET_VARIABLE
from ema_operator.webhook.intent import CannotShare, Config, Intent

# Both the init container and the volume that it fills.
LIBRARY = "ema-library"
LIBRARY_FOLDER = "/opt/ema-library"
_IMAGE_USER = 65532


def is_injected(spec: Json) -> bool:
    return LIBRARY in _names(spec, "initContainers") and requests_peer_access(spec)


def requests_peer_access(spec: Json) -> bool:
    return any(
        PEER_ACCESS in ((container.get("resources") or {}).get("limits") or {})
        for container in spec.get("containers", [])
    )


def injected_fields(spec: Json, intent: Intent, config: Config) -> Json:
    """The fields of a pod's spec that change, with their new values."""
    containers = list(spec["containers"])
    engine = containers[intent.container_index]
    _check_for_clashes(spec, engine)
    containers[intent.container_index] = _with_ema(engine, intent, config)
    fields = {
        "containers": containers,
        # First, because after a sidecar its resources would count on top of the sidecar's.
        "initContainers": [_init_container(spec, engine, config), *_all(spec, "initContainers")],
        "volumes": [*_all(spec, "volumes"), {"name": LIBRARY, "emptyDir": {}}],
    }
    present = _names(spec, "imagePullSecrets")
    if secrets := [{"name": name} for name in config.image_pull_secrets if name not in present]:
        fields["imagePullSecrets"] = [*_all(spec, "imagePullSecrets"), *secrets]
    return fields


def _check_for_clashes(spec: Json, engine: Json) -> None:
    """Each of these would make the API server or the kubelet refuse the changed pod."""
    if (spec.get("os") or {}).get("name", "linux") != "linux":
        raise CannotShare("members must run on Linux")
    if any(LIBRARY in _names(spec, key) for key in ("volumes", "initContainers", "containers")):
        raise CannotShare(f"the name {LIBRARY} is taken by a volume or a container")
    for mount in _all(engine, "volumeMounts"):
        path = mount["mountPath"].rstrip("/") + "/"
        for folder in (f"{LIBRARY_FOLDER}/", f"{POD_FOLDER}/"):
            if path.startswith(folder) or (folder.startswith(path) and mount.get("readOnly")):
                raise CannotShare(f"the mount at {mount['mountPath']} is in the way of {folder}")
    if SOCKET_VARIABLE in _names(engine, "env"):
        raise CannotShare(f"container {engine['name']} sets {SOCKET_VARIABLE} itself")


def _with_ema(engine: Json, intent: Intent, config: Config) -> Json:
    resources = dict(engine.get("resources") or {})
    for key in ("limits", "requests"):
        resources[key] = {**(resources.get(key) or {}), PEER_ACCESS: "1"}
    ours: list[Json] = [
        {"name": SOCKET_VARIABLE, "value": f"{POD_FOLDER}/{SOCKET_FILE}"},
        {"name": ROLE_VARIABLE, "value": intent.role.value},
        {"name": NAME_VARIABLE, "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}},
    ]
    if config.backend is Backend.CUDA:
        # The device plugin sets this too, but envFrom would overrule it.
        ours.append({"name": "CUDA_VISIBLE_DEVICES", "value": ""})
    taken = _names(engine, "env")
    mount = {"name": LIBRARY, "mountPath": LIBRARY_FOLDER, "readOnly": True}
    return engine | {
        "resources": resources,
        "env": _env_with_library(engine) + [entry for entry in ours if entry["name"] not in taken],
        "volumeMounts": [*_all(engine, "volumeMounts"), mount],
    }


def _env_with_library(engine: Json) -> list[Json]:
    """The container's variables, with the library at the front of PYTHONPATH."""
    env = list(_all(engine, "env"))
    positions = [index for index, entry in enumerate(env) if entry["name"] == "PYTHONPATH"]
    if positions and not env[positions[-1]].get("valueFrom"):
        paths = filter(None, (LIBRARY_FOLDER, env[positions[-1]].get("value")))
        env[positions[-1]] = {"name": "PYTHONPATH", "value": ":".join(paths)}
    elif positions or engine.get("envFrom"):
        # Only the kubelet knows the value. If there is none, Python skips the unexpanded name.
        env.append({"name": "PYTHONPATH", "value": f"{LIBRARY_FOLDER}:$(PYTHONPATH)"})
    else:
        env.append({"name": "PYTHONPATH", "value": LIBRARY_FOLDER})
    return env


def _init_container(spec: Json, engine: Json, config: Config) -> Json:
    """It meets the restricted Pod Security level, and so every level that the pod met."""
    security: Json = {
        "runAsNonRoot": True,
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    if (spec.get("securityContext") or {}).get("runAsUser") == 0:
        security["runAsUser"] = _IMAGE_USER
    # With the engine's own figures the pod keeps its size and QoS class, and fits its quota.
    resources = {
        key: {name: amounts[name] for name in ("cpu", "memory") if name in amounts}
        for key, amounts in (engine.get("resources") or {}).items()
        if key in ("limits", "requests") and amounts
    }
    return {
        "name": LIBRARY,
        "image": config.image,
        "imagePullPolicy": config.image_pull_policy,
        "command": ["python", "-m", "ema_operator.deliver", LIBRARY_FOLDER],
        "resources": resources,
        "securityContext": security,
        "volumeMounts": [{"name": LIBRARY, "mountPath": LIBRARY_FOLDER}],
    }


def _all(parent: Json, key: str) -> list[Json]:
    return parent.get(key) or []


def _names(parent: Json, key: str) -> set[str]:
    return {entry.get("name", "") for entry in _all(parent, key)}
