"""From the text that a registry holds to Protobuf's descriptors."""

import base64
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, Final

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool

from eci_stream.formats.schemas import Schema

_OWN_NAME: Final = "eci-schema.proto"
_BUILT_IN: Final = re.compile(r"(google/(?:protobuf|type)/\w+|confluent/(?:types?/)?\w+)\.proto")
_COMPILE_SECONDS: Final = 120


def file_of(schema: Schema) -> Any:
    """Its `FileDescriptor`, in a pool of its own, since two versions of a schema have the same names."""
    files: dict[str, Any] = {}
    for name, text in (*schema.references.items(), (_OWN_NAME, schema.text)):
        if not _add_built_in(name, files):
            files[name] = _described(text, files)
            files[name].name = name
    pool = DescriptorPool()
    for file in files.values():
        pool.Add(file)
    return pool.FindFileByName(_OWN_NAME)


def _described(text: str, files: dict[str, Any]) -> Any:
    """Some registries give back the descriptor in base64 that a client posted. Most give the source."""
    if re.fullmatch(r"[A-Za-z0-9+/=]+", text):
        file = FileDescriptorProto.FromString(base64.b64decode(text))
        for name in file.dependency:
            _add_built_in(name, files)
        return file
    for found in _BUILT_IN.finditer(text):
        _add_built_in(found[0], files)
    return _compiled(text, files)


def _add_built_in(name: str, files: dict[str, Any]) -> bool:
    """Google's and Confluent's own files, which a schema imports with no reference."""
    if name not in files and (found := _BUILT_IN.fullmatch(name)):
        package = "confluent_kafka.schema_registry." * name.startswith("confluent")
        with suppress(ImportError):
            descriptor = import_module(f"{package}{found[1].replace('/', '.')}_pb2").DESCRIPTOR
            for dependency in descriptor.dependencies:
                _add_built_in(dependency.name, files)
            files[name] = FileDescriptorProto.FromString(descriptor.serialized_pb)
    return name in files


def _compiled(text: str, files: dict[str, Any]) -> Any:
    """Imports come from descriptors, so no name from the registry is ever a path here."""
    with tempfile.TemporaryDirectory(prefix="eci-proto-") as name:
        folder = Path(name)
        (folder / _OWN_NAME).write_text(text, encoding="utf-8")
        (folder / "in").write_bytes(FileDescriptorSet(file=files.values()).SerializeToString())
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=in", "-oout", _OWN_NAME]
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_COMPILE_SECONDS)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()
            # A compiler that was killed, or could not start, says nothing of the schema.
            raise ValueError(said) if _OWN_NAME in said else OSError(f"protoc exited with {done.returncode}")
        return FileDescriptorSet.FromString((folder / "out").read_bytes()).file[0]
