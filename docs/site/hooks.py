"""What MkDocs adds to docs/: the README as the home page, the API reference, and MathJax.

The pages also link to files elsewhere in the repository. Those are copied into the site, and a
link to a folder becomes plain text.
"""

import posixpath
import re
from importlib.resources import files as package_files
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")
_WHOLE_LINK = re.compile(r"\[([^][]+)\]\(([^)\s]+)\)")
_NAME = re.compile(r"`(\w+)[^`]*`")
_SHOWN_AS_TEXT = ("", ".toml", ".py", ".cff", ".tex")
_INTRODUCTION = """# API reference

The docstring of each public name. [Python API](api.md) is the overview.
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages, and point every link at a file of the site."""

    def add(uri: str, content: str | bytes) -> None:
        if files.get_file_from_path(uri) is None:
            files.append(File.generated(config, uri, content=content))

    def relinked(text: str, source: Path, uri: str) -> str:
        def target(link: re.Match[str]) -> str:
            path = (source.parent / link[0]).resolve()
            if path.is_relative_to(ROOT / "docs"):
                found = path.relative_to(ROOT / "docs").as_posix()
            elif path == ROOT / "README.md":
                found = "index.md"
            elif path.is_file():  # A browser shows a .txt file, and would download the others.
                found = f"files/{path.relative_to(ROOT).as_posix()}"
                found += ".txt" * (path.suffix in _SHOWN_AS_TEXT)
                add(found, path.read_bytes())
            else:
                return link[0]  # MkDocs reports it.
            return posixpath.relpath(found, posixpath.dirname(uri) or ".")

        text = _WHOLE_LINK.sub(lambda m: m[1] if (source.parent / m[2]).is_dir() else m[0], text)
        return _LINK.sub(target, text)

    for page in files.documentation_pages():
        source = ROOT / "docs" / page.src_uri
        page.content_string = relinked(page.content_string, source, page.src_uri)
    readme = ROOT / "README.md"
    add("index.md", relinked(readme.read_text(encoding="utf-8"), readme, "index.md"))
    add("reference.md", reference((ROOT / "docs/api.md").read_text(encoding="utf-8")))
    mathjax = package_files("mathjax") / "static/mathjax"
    add("site/tex-svg-full.js", (mathjax / "es5/tex-svg-full.js").read_bytes())
    add("site/mathjax-licence.txt", (mathjax / "LICENSE").read_bytes())
    return files


def reference(overview: str) -> str:
    """A page of mkdocstrings' directives for the names in the tables of docs/api.md."""
    modules: dict[str, list[str]] = {"bridge_numerics": []}
    members: dict[str, list[str]] = {}
    for table in re.findall(r"(?:^\|.*\n)+", overview, re.MULTILINE):
        heading, _, *rows = (line.split("|")[1:-1] for line in table.splitlines())
        for first, second, *_ in rows:
            kind = heading[0].strip()
            if kind in ("Name", "Type"):
                modules["bridge_numerics"] += _NAME.findall(first)
            if kind == "Type":
                members[_NAME.findall(first)[0]] = _NAME.findall(second)
            if kind == "Module":
                modules[first.split("`")[1]] = _NAME.findall(second)
    lines = [_INTRODUCTION]
    for module, names in modules.items():
        lines.append(f"## {module}\n")
        for name in dict.fromkeys(names):
            options = "filters: ['!^_']"
            if name in members:
                options = f"members: {members[name]}\n      inherited_members: true"
            lines.append(f"::: {module}.{name}\n    options:\n      {options}\n")
    return "\n".join(lines)
