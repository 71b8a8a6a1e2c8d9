"""What MkDocs needs to make a site of pages that also read well in the repository.

The README becomes the front page, and each folder of examples a page. Equations are drawn when the
site is built, so that it needs no script from the network.
"""

import functools
import html
import re
from pathlib import Path
from typing import Any

import ziamath
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

REPOSITORY = Path(__file__).parents[2]
EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
EXAMPLE_LINK = re.compile(r"\]\(\.\./examples/(\w+)/?([^)]*)\)")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".sh": "sh", ".slurm": "sh", ".cpp": "cpp"}
FONT_PIXELS, MOST_LINES = 18, 6

ziamath.config.svg2 = False  # each glyph in place: shared ones would need unique names on a page
ziamath.config.precision = 1


def front_page() -> str:
    text = (REPOSITORY / "README.md").read_text("utf-8")
    return text.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")


def example_page(folder: Path) -> str:
    parts = [f"# examples/{folder.name}"]
    for file in sorted(x for x in folder.iterdir() if x.is_file()):
        text = file.read_text("utf-8").rstrip()
        parts += [f"## {file.name}", f"````{LANGUAGES.get(file.suffix, 'text')}\n{text}\n````"]
    return "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    contents = {"index.md": front_page(), "LICENSE.txt": (REPOSITORY / "LICENSE").read_text()}
    for folder in (x for x in (REPOSITORY / "examples").iterdir() if x.is_dir()):
        contents[f"examples/{folder.name}.md"] = example_page(folder)
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    def to_page(link: re.Match[str]) -> str:
        anchor = f"#{link[2].replace('.', '').lower()}" if link[2] else ""
        return f"](examples/{link[1]}.md{anchor})"

    return EXAMPLE_LINK.sub(to_page, markdown)


@functools.cache
def drawn(latex: str, is_inline: bool) -> str:
    equation = ziamath.Latex(latex, size=FONT_PIXELS, inline=is_inline, margin=0.5)
    # A command that is not known stays as text, and is no error to ziamath.
    if unknown := re.search(r"\\\w+", "".join(equation.mathml.itertext())):
        raise ValueError(f"{unknown[0]} is not known")
    svg = equation.svg()
    top, height = map(float, re.findall(r'viewBox="\S+ (\S+) \S+ (\S+)"', svg)[0])
    if height > MOST_LINES * FONT_PIXELS:
        raise ValueError(r"it comes out far too tall. Around a sum, write \Big( and not \left(")
    label = html.escape(latex)
    style = f"vertical-align: {-(top + height):.1f}px"  # the baseline is at y = 0
    return svg.replace("<svg ", f'<svg role="img" aria-label="{label}" style="{style}" ', 1)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def draw(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2]).strip()
        try:
            return f'<{tag} class="arithmatex">{drawn(latex, tag == "span")}</{tag}>'
        except Exception as error:  # the parser raises errors of every kind
            raise PluginError(f"{page.file.src_uri}: cannot draw {latex}: {error!r}") from None

    return EQUATION.sub(draw, content)
