"""The parts of a report: one self-contained HTML page of text, tables and figures."""

import base64
import io
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

import torchmlip
from torchmlip.files import PathLike, replacing

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff }
h1, td, code { overflow-wrap: anywhere } h1 { font-size: 1.6rem } h2 { margin: 2rem 0 .5rem }
div { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse } img { max-width: 100% }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left; min-width: 3rem }
td:first-child, td:not(:last-child) { overflow-wrap: normal }
.number { text-align: right; font-variant-numeric: tabular-nums } td.number { white-space: nowrap }
.alarm { padding: .6rem 1rem; border-left: 4px solid #b3261e; background: #fdf0ef }
footer { margin-top: 2rem; color: #555; font-size: .9rem }
"""


def write_page(path: PathLike, title: str, opening: str, sections: Mapping[str, str]) -> None:
    """`opening` and the sections' contents are HTML. An empty section is left out."""
    command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}</style>",
        f"<h1>{escape(title)}</h1>{opening}",
        *(f"<h2>{escape(name)}</h2>{content}" for name, content in sections.items() if content),
        f"<footer>Written by torchmlip {torchmlip.__version__}: <code>{escape(command)}</code>",
        "</footer></html>",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(parts), "utf-8", "replace")


def paragraph(text: str, is_alarm: bool = False) -> str:
    opening = '<p class="alarm">' if is_alarm else "<p>"
    return f"{opening}{escape(text)}</p>" if text else ""


def table(titles: Sequence[str], rows: Sequence[Sequence[str]], numeric: Iterable[int] = ()) -> str:
    styles = dict.fromkeys(numeric, ' class="number"')

    def line(tag: str, cells: Sequence[str]) -> str:
        marked = (f"<{tag}{styles.get(n, '')}>{escape(x)}</{tag}>" for n, x in enumerate(cells))
        return f"<tr>{''.join(marked)}</tr>"

    lines = [line("th", titles), *(line("td", row) for row in rows)]
    return f"<div><table>{''.join(lines)}</table></div>" if rows else ""


def as_image(figure: Figure, description: str) -> str:
    """An HTML element that holds the picture itself; nothing for an empty figure."""
    if not figure.axes:
        return ""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
