"""MkDocs hooks: files at the root, the notebooks and the API become pages, and formulas MathML."""

import base64
import html
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
AT_THE_ROOT = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}


def public_packages() -> list[str]:
    """Every module that has an `__all__`, so that a new one cannot be forgotten."""
    names = (
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in ROOT.glob("qrjax/**/*.py")
        if re.search(r"\b__all__\b", path.read_text(encoding="utf-8"), re.M)
    )
    return sorted(names)


PACKAGES = public_packages()


def public_names(package: str) -> list[str]:
    module = importlib.import_module(package)
    return [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]


def api_page(package: str) -> str:
    module = importlib.import_module(package)

    def entry(name: str) -> str:
        # mkdocstrings reads source, where it misses constants that are assigned together.
        if isinstance(value := getattr(module, name), int):
            return f"## `{name} = {value}` {{#{package}.{name}}}"
        return f"::: {package}.{name}"

    return "\n\n".join([f"# {package}", module.__doc__ or "", *map(entry, public_names(package))])


def notebook_parts(path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """A notebook's cells and stored outputs as Markdown. Its figures go into `pictures`."""
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source.replace("](../docs/", "](../")
            continue
        yield f"```python\n{source}\n```"
        for output in cell["outputs"]:
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures)}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                yield f"![The figure that this cell draws]({name})"
            elif text := "".join(data.get("text/plain", "")).rstrip():
                yield f"```text\n{text}\n```"


def on_config(config: MkDocsConfig) -> None:
    sections = {name: pages for section in config.nav for name, pages in section.items()}
    sections["Notebooks"][:] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    sections["API"][:] = [f"api/{package}.md" for package in PACKAGES]


def on_files(files: Files, config: MkDocsConfig) -> None:
    made: dict[str, str | bytes] = {
        page: (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for source, page in AT_THE_ROOT.items()
    }
    made |= {f"api/{package}.md": api_page(package) for package in PACKAGES}
    for path in NOTEBOOKS:
        pictures: dict[str, bytes] = {}
        made[f"notebooks/{path.stem}.md"] = "\n\n".join(notebook_parts(path, pictures))
        made |= {f"notebooks/{name}": picture for name, picture in pictures.items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links that are written for the repository lead to the same pages of the site."""
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)
    for source, page in AT_THE_ROOT.items():
        markdown = markdown.replace(f"](../{source}", f"]({page}").replace(
            f"]({source}", f"]({page}"
        )
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so formulas need no script."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, content)


def on_post_build(config: MkDocsConfig) -> None:
    for package in PACKAGES:
        page = Path(config.site_dir, "api", f"{package}.html").read_text(encoding="utf-8")
        if missing := [
            name for name in public_names(package) if f'id="{package}.{name}"' not in page
        ]:
            raise PluginError(f"The API reference lacks {', '.join(missing)}.")
