"""MkDocs hook: lay the site out like the repository, so that one relative link serves both."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"\]\(([^)#:\s]+)[#)]")


class Listing(File):
    """A file of the repository that a page links to, shown as a page of its own."""

    def is_documentation_page(self) -> bool:
        return True


def _as_it_is(path: str, config: MkDocsConfig) -> File:
    return File.generated(config, path, abs_src_path=str(ROOT / path), inclusion=InclusionLevel.INCLUDED)


def _listing(path: str, config: MkDocsConfig) -> File:
    language = "python" if path.endswith(".py") else "text"
    content = f"# {path}\n\n````{language}\n{(ROOT / path).read_text(encoding='utf-8')}\n````\n"
    return Listing.generated(config, path, content=content, inclusion=InclusionLevel.NOT_IN_NAV)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    ours = [file for file in files if file.src_dir == config.docs_dir]
    paths = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"]
    paths += [f"docs/{file.src_uri}" for file in ours if file.inclusion.is_included()]
    site = Files([*(file for file in files if file not in ours), *(_as_it_is(path, config) for path in paths)])
    for page in site.documentation_pages():
        for link in LINK.findall(page.content_string):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(page.src_uri), link))
            if path not in site.src_uris and (ROOT / path).is_file():
                site.append(_listing(path, config))
    return site
