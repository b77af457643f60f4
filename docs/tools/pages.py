"""The MkDocs hook that adds the pages which are not in docs/: the README, and the reference."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet
from metrics_page import metrics_page
from mkdocs.structure.files import File, Files
from typer.main import get_command
from typer.testing import CliRunner

import haarkov_client
from haarkov_cli.main import app
from haarkov_server.settings import SECTIONS

ROOT = Path(__file__).resolve().parents[2]

# Each page takes the public names of these subpackages. A name that none takes fails the build.
LIBRARY_PAGES = {
    "sequences": ("Sequence models and compression", ("markov", "storage", "coding", "errors")),
    "regression": ("Regression", ("linear", "solvers")),
    "files": ("Files, plots and progress", ("io",)),
}
BESIDE_THE_READERS = ("io.Reading", "io.Sequences", "io.Table", "plots", "progress.watch")
SERVER_NAMES = ("app.running", "app.Server", "settings.load_settings")


def on_files(files: Files, config: Any) -> Files:
    reference = {
        **library_pages(),
        "client": client_page(),
        "server": python_page("Server", [f"haarkov_server.{name}" for name in SERVER_NAMES]),
        "settings": "\n".join(settings_sections()),
        "metrics": metrics_page(),
        "command": "\n".join(["# Command\n", *command_sections(get_command(app), [])]),
        "grpc": "\n".join(["# gRPC\n", *proto_sections()]),
    }
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "LICENSE", abs_src_path=str(ROOT / "LICENSE")))
    for name, text in reference.items():
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    return files


def python_page(title: str, paths: list[str]) -> str:
    return "\n\n".join([f"# {title}", *(f"::: {path}" for path in paths)])


def library_pages() -> dict[str, str]:
    stub = (ROOT / "core/haarkov/__init__.pyi").read_text(encoding="utf-8")
    paths: dict[str, list[str]] = {
        part: [] for _, parts in LIBRARY_PAGES.values() for part in parts
    }
    for part, name in re.findall(r"^from haarkov\.(\w+)\S* import \(?\s*(\w+)", stub, re.MULTILINE):
        paths[part].append(f"haarkov.{name}")
    paths["markov"].sort(key=lambda path: path != "haarkov.VLMC")
    paths["io"] += [f"haarkov.{name}" for name in BESIDE_THE_READERS]
    return {
        page: python_page(title, [path for part in parts for path in paths[part]])
        for page, (title, parts) in LIBRARY_PAGES.items()
    }


def client_page() -> str:
    names = [name for name in haarkov_client.__all__ if not name.startswith("Async")]
    names.sort(key=lambda name: name not in ("Client", "Stream", "Writer"))
    title = (
        "Client\n\n`AsyncClient`, `AsyncStream`, `AsyncWriter`, `AsyncExchange`, `AsyncCoder` and "
        "`AsyncRemoteFit` have the methods of their namesakes here, awaited."
    )
    return python_page(title, [f"haarkov_client.{name}" for name in names])


def settings_sections() -> Iterator[str]:
    yield "# Settings\n\nEach is [a flag, a variable or a key](../operations.md#settings)."
    for title, section in SECTIONS.items():
        yield f"\n## {title}\n\n| Setting | Default | Meaning |\n|---|---|---|"
        for name, field in section.model_fields.items():
            default = "unset" if field.default is None else f"`{str(field.default).lower()}`"
            yield f"| `{name}` | {default} | {field.description} |"


def command_sections(command: Any, words: list[str]) -> Iterator[str]:
    shown = CliRunner().invoke(app, [*words, "--help"], env={"COLUMNS": "80"})
    if shown.exit_code:
        raise RuntimeError(f"haarkov {' '.join(words)} --help failed: {shown.output}")
    text = re.sub(r"\x1b\[[\d;]*m| +$", "", shown.output, flags=re.MULTILINE).strip("\n")
    heading = " ".join(["#" * max(2, len(words) + 1), "haarkov", *words])
    yield f"{heading}\n\n```text\n{text}\n```\n"
    for name, child in getattr(command, "commands", {}).items():
        yield from command_sections(child, [*words, name])


def proto_sections() -> Iterator[str]:
    buf = Path(sys.executable).with_name("buf")
    image = subprocess.check_output(
        [buf, "build", "--exclude-imports", "-o", "-"], cwd=ROOT / "proto"
    )
    for file in FileDescriptorSet.FromString(image).file:
        yield from file_sections(file)


def file_sections(file: Any) -> Iterator[str]:
    """A comment's place is a path of the descriptors' field numbers and of indices."""
    comments = {
        tuple(place.path): " ".join(place.leading_comments.split()).replace("|", "\\|")
        for place in file.source_code_info.location
    }

    def section(name: str, path: tuple[int, ...], header: str, rows: list[str]) -> str:
        table = [f"| {row} | {comments.get((*path, 2, i), '')} |" for i, row in enumerate(rows)]
        if table:
            table[:0] = [f"| {header} | Meaning |", "|---" * (header.count("|") + 2) + "|"]
        return "\n".join([f"### {name}\n\n{comments.get(path, '')}\n", *table, ""])

    yield f"## {Path(file.name).name}\n"
    for index, service in enumerate(file.service):
        rows = [
            f"`{method.name}` | {'stream of ' * method.client_streaming}{link(method.input_type)}"
            f" | {'stream of ' * method.server_streaming}{link(method.output_type)}"
            for method in service.method
        ]
        yield section(service.name, (6, index), "Method | Takes | Gives", rows)
    for index, message in enumerate(file.message_type):
        rows = [f"`{f.name}` | {f.number} | {field_type(message, f)}" for f in message.field]
        yield section(message.name, (4, index), "Field | Number | Type", rows)
    for index, enum in enumerate(file.enum_type):
        rows = [f"`{value.name}` | {value.number}" for value in enum.value]
        yield section(enum.name, (5, index), "Value | Number", rows)


def link(type_name: str) -> str:
    package, _, name = type_name[1:].rpartition(".")
    return f"[{name}](#{name.lower()})" if package == "haarkov.v1" else f"`{type_name[1:]}`"


def field_type(message: Any, field: Any) -> str:
    for entry in message.nested_type:
        if entry.options.map_entry and field.type_name.endswith(f".{entry.name}"):
            return "map of " + " to ".join(field_type(entry, part) for part in entry.field)
    scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    kind = link(field.type_name) if field.type_name else scalar
    if field.proto3_optional:
        return f"optional {kind}"
    if field.HasField("oneof_index"):
        return f"{kind}, one of `{message.oneof_decl[field.oneof_index].name}`"
    return f"repeated {kind}" if field.label == field.LABEL_REPEATED else kind
