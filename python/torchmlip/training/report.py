"""The report: one self-contained page of errors, learning curves and parity plots."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from ase.data import atomic_numbers

from torchmlip.data.metrics import QUANTITIES, WORST_FRAMES, Errors, Evaluation, metric_rows
from torchmlip.files import PathLike, replacing
from torchmlip.training.plots import as_image, learning_curves, parity_plots

MOST_TYPES = 50
COMPARED = ("energy_per_atom", "force", "stress")
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff }
h1, td { overflow-wrap: anywhere } h1 { font-size: 1.6rem } h2 { margin: 2rem 0 .5rem }
div { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse } img { max-width: 100% }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left; min-width: 3rem }
.number { text-align: right; font-variant-numeric: tabular-nums } td.number { white-space: nowrap }
"""


def write_report(
    path: PathLike,
    title: str,
    metadata: Mapping[str, Any],
    sets: Mapping[str, Evaluation],
    history: Sequence[Mapping[str, float]] = (),
) -> None:
    summary = (
        f"{metadata['architecture']}, {metadata['parameters']:,} parameters, {metadata['dtype']}, "
        f"cutoff {metadata['cutoff']} Å, elements {', '.join(metadata['elements'])}"
    )
    sections = {
        "Errors": overall(sets),
        "Learning curves": as_image(learning_curves(history), "Learning curves"),
        "Predictions against labels": as_image(parity_plots(sets), "Parity plots"),
        "Force RMSE by element, meV/Å": by_element(sets),
        "RMSE by configuration type": by_type(sets),
        "The worst frames": worst_frames(sets),
    }
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}</style>",
        f"<h1>{escape(title)}</h1><p>{escape(summary)}</p>",
        *(f"<h2>{heading}</h2>{content}" for heading, content in sections.items() if content),
        "</html>",
    ]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(parts), "utf-8", "replace")


def table(titles: Sequence[str], rows: Sequence[Sequence[str]], numeric: Iterable[int]) -> str:
    styles = dict.fromkeys(numeric, ' class="number"')

    def line(tag: str, cells: Sequence[str]) -> str:
        marked = (f"<{tag}{styles.get(n, '')}>{escape(x)}</{tag}>" for n, x in enumerate(cells))
        return f"<tr>{''.join(marked)}</tr>"

    lines = [line("th", titles), *(line("td", row) for row in rows)]
    return f"<div><table>{''.join(lines)}</table></div>" if rows else ""


def rmse(errors: Errors | None, quantity: str) -> str:
    value = errors and errors.metrics().get(f"{quantity}_rmse")
    return "" if value is None else f"{1e3 * value:.2f}"  # type: ignore[operator]


def heading(quantity: str) -> str:
    return ", ".join(QUANTITIES[quantity])


def overall(sets: Mapping[str, Evaluation]) -> str:
    rows = [
        (name, str(found.total.frames), *row)
        for name, found in sets.items()
        for row in metric_rows(found.total.metrics())
    ]
    return table(("Set", "Frames", "Quantity", "MAE", "RMSE", "Unit"), rows, (1, 3, 4))


def by_element(sets: Mapping[str, Evaluation]) -> str:
    present = {element for found in sets.values() for element in found.by_element}
    rows = [
        (element, *(rmse(found.by_element.get(element), "force") for found in sets.values()))
        for element in sorted(present, key=atomic_numbers.__getitem__)
    ]
    return table(("Element", *sets), rows, range(1, 1 + len(sets)))


def by_type(sets: Mapping[str, Evaluation]) -> str:
    groups = [(kind, name, x) for name, found in sets.items() for kind, x in found.by_type.items()]
    if not any(kind for kind, _, _ in groups):
        return ""
    largest = sorted(groups, key=lambda group: -group[2].frames)[: MOST_TYPES * len(sets)]
    shown = [quantity for quantity in COMPARED if any(quantity in x.sums for *_, x in groups)]
    order = list(sets)
    rows = [
        (kind or "(none)", name, str(x.frames), *(rmse(x, quantity) for quantity in shown))
        for kind, name, x in sorted(largest, key=lambda group: (group[0], order.index(group[1])))
    ]
    note = f"<p>The {len(rows)} largest of {len(groups)} groups.</p>" * (len(rows) < len(groups))
    titles = ("Type", "Set", "Frames", *map(heading, shown))
    return table(titles, rows, range(2, len(titles))) + note


def worst_frames(sets: Mapping[str, Evaluation]) -> str:
    tables = []
    for quantity in ("force", "energy_per_atom"):
        found = [(*x, name) for name, of_set in sets.items() for x in of_set.worst[quantity]]
        rows = [
            (f"{1e3 * error:.2f}", name, origin + (f" ({kind})" if kind else ""))
            for error, origin, kind, name in sorted(found, reverse=True)[:WORST_FRAMES]
        ]
        title, unit = QUANTITIES[quantity]
        tables.append(table((f"{title} RMSE, {unit}", "Set", "Frame"), rows, [0]))
    return "".join(tables)
