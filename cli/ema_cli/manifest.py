"""Reads a MemorySlice from a YAML or JSON file."""

import re
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from ema_api.names import SLICES
from ema_cli.errors import BadInput
from ema_cli.yaml_file import UniqueKeyLoader, read_bytes
from ema_node.spec.memory_slice import SpecError, parse_spec
from ema_node.text import escaped, printable
from ema_sim.traces.text import encoding_of

MAX_FILE_BYTES = 256 * 1024

_MAX_CAUSE_CHARS = 240
_TOP_LEVEL = ("apiVersion", "kind", "metadata", "spec", "status")


class Manifest(NamedTuple):
    name: str
    spec: dict[str, Any]  # checked, and still as the user wrote it

    def as_document(self) -> dict[str, Any]:
        return {
            "apiVersion": SLICES.api_version,
            "kind": SLICES.kind,
            "metadata": {"name": self.name},
            "spec": self.spec,
        }


def read_manifest(path: Path | None) -> Manifest:
    """The file may hold other Kubernetes objects too, but only one MemorySlice."""
    if path is None:
        return Manifest("default", {})
    try:
        return _pick(list(yaml.load_all(_read_text(path), UniqueKeyLoader)))
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        cause = f"{line}{error.problem}"
    except OSError as error:
        cause = str(error.strerror)
    except (yaml.YAMLError, ValueError) as error:
        cause = str(error).splitlines()[0]
    raise BadInput(f"{escaped(str(path))}: {printable(cause, _MAX_CAUSE_CHARS)}")


def _read_text(path: Path) -> str:
    data = read_bytes(path, MAX_FILE_BYTES)
    # Every value that matters is ASCII, so a comment in a legacy code page does no harm.
    text = data.decode(encoding_of(data), errors="replace")
    # JSON may be indented with tabs, which YAML forbids.
    return text.replace("\t", " ") if text.lstrip().startswith("{") else text


def _says(value: object, expected: str) -> bool:
    return isinstance(value, str) and value.strip().lower() == expected.lower()


def _pick(documents: list[Any]) -> Manifest:
    objects = [document for document in documents if isinstance(document, dict)]
    slices = [found for found in objects if _says(found.get("kind"), SLICES.kind)]
    if len(slices) != 1:
        kinds = reprlib.repr([found.get("kind") for found in objects])
        raise SpecError(f"expected one object of kind MemorySlice, found {len(slices)} in {kinds}")
    (found,) = slices
    if not _says(found.get("apiVersion"), SLICES.api_version):
        raise SpecError(f"apiVersion: expected {SLICES.api_version}")
    if unknown := [key for key in found if key not in _TOP_LEVEL]:
        raise SpecError(f"unknown field {reprlib.repr(unknown[0])}; settings belong under spec")
    metadata = found.get("metadata")
    name = metadata.get("name") if isinstance(metadata, dict) else None
    if not (isinstance(name, str) and re.fullmatch(r"[\w.-]{1,253}", name, re.ASCII)):
        raise SpecError("metadata.name: expected up to 253 letters, digits, dots and hyphens")
    parse_spec(found.get("spec"))
    return Manifest(name, found.get("spec") or {})
