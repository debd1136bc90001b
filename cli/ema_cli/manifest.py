"""Reads a MemorySlice from a YAML or JSON file."""

import re
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from ema_api.names import SLICES
from ema_cli.errors import BadInput
from ema_node.slices.spec import SpecError, parse_spec
from ema_sim.traces.text import encoding_of

MAX_FILE_BYTES = 256 * 1024
MAX_NESTING = 32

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


class _Loader(yaml.SafeLoader):
    """Refuses what plain YAML would drop or blow up: repeated keys and deep nesting."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise yaml.YAMLError(f"nested more than {MAX_NESTING} levels deep")
        node = super().compose_node(parent, index)
        self.depth -= 1
        if isinstance(node, yaml.MappingNode):
            seen = set()
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
                if key.value in seen:
                    problem = f"{key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return node


def read_manifest(path: Path | None) -> Manifest:
    """The file may hold other Kubernetes objects too, but only one MemorySlice."""
    if path is None:
        return Manifest("default", {})
    try:
        return _pick(list(yaml.load_all(_read_text(path), _Loader)))
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise BadInput(f"{path}: {line}{error.problem}") from None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise BadInput(f"{path}: {str(error).splitlines()[0]}") from None


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"larger than {MAX_FILE_BYTES // 1024} KiB")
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
        raise SpecError(f"unknown field {unknown[0]!r}; settings belong under spec")
    metadata = found.get("metadata")
    name = metadata.get("name") if isinstance(metadata, dict) else None
    if not (isinstance(name, str) and re.fullmatch(r"[\w.-]{1,253}", name, re.ASCII)):
        raise SpecError("metadata.name: expected up to 253 letters, digits, dots and hyphens")
    parse_spec(found.get("spec"))
    return Manifest(name, found.get("spec") or {})
