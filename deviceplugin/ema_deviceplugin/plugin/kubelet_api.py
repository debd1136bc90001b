"""The parts of the kubelet's two gRPC APIs that EMA uses.

The kubelet publishes no Python package. Only field numbers and types travel on the wire, so
the messages are declared here, after k8s.io/kubelet/pkg/apis/{deviceplugin,podresources}, in
place of generated code. Fields that are left out are skipped when read.
"""

from collections.abc import Awaitable, Callable, Mapping
from inspect import isasyncgenfunction
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import grpc
from google.protobuf import descriptor_pb2, message_factory

PLUGIN_API_VERSION = "v1beta1"
KUBELET_SOCKET = "kubelet.sock"  # the name in both of its folders

# Each field is a number and a type. `[type]` is a repeated one, and a map is a list of entries.
_MESSAGES: dict[str, dict[str, tuple[int, str | list[str]]]] = {
    "Empty": {},
    "Options": {"pre_start_required": (1, "bool")},
    "RegisterRequest": {
        "version": (1, "string"),
        "endpoint": (2, "string"),
        "resource_name": (3, "string"),
        "options": (4, "Options"),
    },
    "Device": {"id": (1, "string"), "health": (2, "string")},
    "Devices": {"devices": (1, ["Device"])},
    "DeviceIds": {"ids": (1, ["string"])},
    "AllocateRequest": {"containers": (1, ["DeviceIds"])},
    "Variable": {"name": (1, "string"), "value": (2, "string")},
    "Mount": {
        "container_path": (1, "string"),
        "host_path": (2, "string"),
        "read_only": (3, "bool"),
    },
    "DeviceNode": {
        "container_path": (1, "string"),
        "host_path": (2, "string"),
        "permissions": (3, "string"),
    },
    "Allocation": {
        "envs": (1, ["Variable"]),
        "mounts": (2, ["Mount"]),
        "devices": (3, ["DeviceNode"]),
    },
    "AllocateResponse": {"containers": (1, ["Allocation"])},
    "HeldDevices": {"resource_name": (1, "string"), "ids": (2, ["string"])},
    "Container": {"name": (1, "string"), "devices": (2, ["HeldDevices"])},
    "Pod": {"name": (1, "string"), "namespace": (2, "string"), "containers": (3, ["Container"])},
    "Pods": {"pods": (1, ["Pod"])},
}

REGISTRATION = f"{PLUGIN_API_VERSION}.Registration"
DEVICE_PLUGIN = f"{PLUGIN_API_VERSION}.DevicePlugin"
POD_RESOURCES = "v1.PodResourcesLister"
_METHODS = {
    "Register": ("RegisterRequest", "Empty"),
    "GetDevicePluginOptions": ("Empty", "Options"),
    "ListAndWatch": ("Empty", "Devices"),
    "Allocate": ("AllocateRequest", "AllocateResponse"),
    "PreStartContainer": ("DeviceIds", "Empty"),
    "List": ("Empty", "Pods"),
}
_CALL_TIMEOUT_S = 5


def _build_messages() -> dict[str, Any]:
    field = descriptor_pb2.FieldDescriptorProto
    scalars = {"string": field.TYPE_STRING, "bool": field.TYPE_BOOL}
    file = descriptor_pb2.FileDescriptorProto(name="kubelet.proto", syntax="proto3")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (number, declared) in fields.items():
            kind = declared if isinstance(declared, str) else declared[0]
            message.field.add(
                name=field_name,
                number=number,
                label=field.LABEL_OPTIONAL if kind is declared else field.LABEL_REPEATED,
                type=scalars.get(kind, field.TYPE_MESSAGE),
                type_name=None if kind in scalars else kind,
            )
    return dict(message_factory.GetMessages([file]))


messages = SimpleNamespace(**_build_messages())


def open_channel(socket: Path) -> grpc.aio.Channel:
    # By default the socket's path goes out as the authority, which Go's server rejects.
    options = [("grpc.default_authority", "localhost"), ("grpc.enable_http_proxy", 0)]
    return grpc.aio.insecure_channel(f"unix:{socket}", options)


async def call(socket: Path, service: str, method: str, request: Any) -> Any:
    """On a new connection, since the kubelet may have restarted. Raises grpc.aio.AioRpcError."""
    asked, answered = _types(method)
    async with open_channel(socket) as channel:
        stub: Callable[..., Awaitable[Any]] = channel.unary_unary(
            f"/{service}/{method}", asked.SerializeToString, answered.FromString
        )
        return await stub(request, timeout=_CALL_TIMEOUT_S)


async def serve(
    socket: Path, service: str, methods: Mapping[str, Callable[..., Any]]
) -> grpc.aio.Server:
    handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
    for method, function in methods.items():
        asked, answered = _types(method)
        streams = isasyncgenfunction(function)
        wrap = (
            grpc.unary_stream_rpc_method_handler if streams else grpc.unary_unary_rpc_method_handler
        )
        handlers[method] = wrap(function, asked.FromString, answered.SerializeToString)
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(service, handlers)])
    socket.unlink(missing_ok=True)
    server.add_insecure_port(f"unix:{socket}")
    await server.start()
    return server


def _types(method: str) -> tuple[Any, Any]:
    asked, answered = _METHODS[method]
    return getattr(messages, asked), getattr(messages, answered)
