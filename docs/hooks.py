"""MkDocs hooks. They add what lies outside docs/: the README, the docstrings, and linked files."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
# Methods are shown with the first class that a reader looks them up in, and not again with each subclass.
INHERITING = {"Block", "KalmanFilter", "ExtendedKalmanFilter"}


def reference(package):
    """A page with the docstring of each public name."""
    source = ast.parse((ROOT / package / "__init__.py").read_text(encoding="utf-8"))
    (names,) = (
        ast.literal_eval(node.value)
        for node in source.body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    entry = "::: {}.{}\n    options:\n      inherited_members: {}\n"
    entries = (entry.format(package, name, name in INHERITING) for name in names)
    return "\n".join([f"# Docstrings of {package}\n", *entries])


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    for package in ("systems", "pkf_blocks"):
        files.append(File.generated(config, f"{package}.md", content=reference(package)))
    return files


def on_page_content(html, page, config, files):
    """A docstring announces its equations with two colons, of which Markdown should show one."""
    return html.replace("::</p>", ":</p>")


def on_page_markdown(markdown, page, config, files):
    """Links are written to work in the repository. On the site, a file outside docs/ is copied in."""
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"

    def relink(match):
        text, path = match[1], (folder / match[2]).resolve()
        if path.is_dir():
            return text  # the site has no page for a folder
        if path == ROOT / "README.md":
            name = "index.md"
        elif path.is_relative_to(ROOT / "docs"):
            name = path.relative_to(ROOT / "docs").as_posix()
        elif path.is_file():
            name = path.relative_to(ROOT).as_posix() + ("" if path.suffix == ".png" else ".txt")
            if name not in files.src_uris:
                files.append(File.generated(config, name, abs_src_path=str(path)))
        else:
            return match[0]  # which MkDocs reports
        return f"[{text}]({name}{match[3] or ''})"

    return re.sub(r"\[([^][]*)\]\(([\w./-]+)(#[\w-]+)?\)", relink, markdown)
