"""MkDocs hooks, so that the same pages work in a checkout and as a site."""

import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
_OUTSIDE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")
_scratch = TemporaryDirectory()


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """mkdocstrings reads the source without importing it, so lay the package out as installed."""
    package = Path(_scratch.name, "ophyd_specdemod")
    shutil.rmtree(package, ignore_errors=True)
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / package.name, package, ignore=caches)
    for name in ("plans", "callbacks"):
        shutil.copytree(ROOT / name, package / name, ignore=caches)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_scratch.name]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Take along the files outside docs/ that pages link to, such as the example set-ups."""
    texts = [page.content_string for page in files.documentation_pages()]
    for path in {path for text in texts for path in _OUTSIDE_LINK.findall(text)}:
        if (ROOT / path).is_file():
            source = {"abs_src_path": str(ROOT / path), "inclusion": InclusionLevel.INCLUDED}
            files.append(File.generated(config, _in_site(path), **source))


def on_page_markdown(markdown: str, **_: object) -> str:
    return _OUTSIDE_LINK.sub(lambda link: f"]({_in_site(link[1])})", markdown)


def _in_site(path: str) -> str:
    # A browser shows .txt, where it would download .toml.
    return f"files/{path}.txt"
