"""Reads the manual's pages: their code blocks, links and anchors."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "clients/python/README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARKER = re.compile(r"<!--\s*snippet:\s*(\w+)\s*(.*?)\s*-->", re.DOTALL)
NEEDS_ARGUMENT = {"skip": True, "file": True, "output": False, "fails": False}


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    text: str
    marker: str | None = None
    argument: str = ""


def page_name(page):
    return "client-package" if page.parent.name == "python" else page.stem


def blocks(page):
    """Every fenced block, with the `<!-- snippet: ... -->` comment that stands just above it."""
    marker = None
    for token in _tokens(page):
        if token.type == "fence":
            language = token.info.partition(" ")[0]
            yield Block(token.map[0] + 1, language, token.content, *(marker.groups() if marker else ()))
        elif marker:
            raise ValueError(f"{page}: {marker[0]} must stand just above a code block")
        marker = MARKER.search(token.content) if token.type in ("html_block", "inline") else None
        if marker and token.type == "inline" and f"`{marker[0]}`" in token.content:
            marker = None
        if marker and NEEDS_ARGUMENT.get(marker[1]) != bool(marker[2]):
            raise ValueError(f"{page}: {marker[0]} is not `skip (why)`, `file NAME`, `output` or `fails`")


def broken_links(page):
    broken = []
    for link in _links(page):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        anchored = parts.fragment and target.suffix == ".md"
        if not target.exists() or (anchored and unquote(parts.fragment) not in _anchors(target)):
            broken.append(link)
    return broken


def _tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def _links(page):
    for token in _tokens(page):
        for part in (token, *(token.children or ())):
            if part.type in ("link_open", "image"):
                yield part.attrs.get("href") or part.attrs["src"]
            elif part.type.startswith("html_"):
                yield from re.findall(r'(?:href|src)="([^"]+)"', part.content)


def _anchors(page):
    """As GitHub makes them: lower case, no punctuation, hyphens for spaces, repeats numbered."""
    tokens, seen = _tokens(page), Counter()
    for index, token in enumerate(tokens):
        if token.type == "heading_open":
            title = "".join(part.content for part in tokens[index + 1].children)
            slug = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1
