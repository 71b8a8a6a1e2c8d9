"""Draws the block diagrams in docs/images. `make docs` runs it."""

from html import escape
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parents[1] / "images"
WIDTH, HEIGHT, GAP, MARGIN = 128, 62, 26, 18  # of a box, and the space around it; in pixels
ROW = HEIGHT + 50
COLOURS = {"input": "#eceff1", "neighbours": "#ffe0b2", "own": "#d6e6f7", "output": "#d5ecd6"}
LEGEND = {"neighbours": "Sums over neighbours", "own": "Works within one atom or edge"}


class Box(NamedTuple):
    column: float
    row: int
    kind: str
    text: str  # a title, and up to two more lines, parted by |

    @property
    def centre(self) -> tuple[float, float]:
        x, y = self.column * (WIDTH + GAP), self.row * ROW
        return MARGIN + x + WIDTH / 2, MARGIN + y + HEIGHT / 2


class Diagram(NamedTuple):
    boxes: list[Box]
    arrows: list[tuple[int, int]]  # places among the boxes
    repeated: tuple[int, int, str] | None = None  # the first and last box of a layer, and a label


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" {style}>{escape(words)}</text>'


def box_shapes(box: Box) -> list[str]:
    (x, y), (title, *lines) = box.centre, box.text.split("|")
    place = f'x="{x - WIDTH / 2:g}" y="{y - HEIGHT / 2:g}" width="{WIDTH}" height="{HEIGHT}"'
    top = y + 5 - 8 * len(lines)
    return [
        f'<rect {place} rx="6" fill="{COLOURS[box.kind]}" stroke="#607d8b"/>',
        text(x, top, title, 'font-size="13" font-weight="bold"'),
        *(text(x, top + 16 * number, line) for number, line in enumerate(lines, 1)),
    ]


def arrow(start: Box, end: Box) -> str:
    (x0, y0), (x1, y1) = start.centre, end.centre
    if start.row == end.row:
        x0, x1 = x0 + WIDTH / 2, x1 - WIDTH / 2
    else:
        half = HEIGHT / 2 if y1 > y0 else -HEIGHT / 2
        shift = 0.12 * (x1 - x0)  # so that the arrows of one box stay apart
        x0, x1, y0, y1 = x0 + shift, x1 - shift, y0 + half, y1 - half
    return f'<path d="M{x0:g} {y0:g}L{x1:g} {y1:g}" stroke="#455a64" marker-end="url(#tip)"/>'


def layer_frame(first: Box, last: Box, label: str) -> list[str]:
    (left, y), (right, _) = first.centre, last.centre
    corner = f'x="{left - WIDTH / 2 - 9:g}" y="{y - HEIGHT / 2 - 9:g}"'
    size = f'width="{right - left + WIDTH + 18:g}" height="{HEIGHT + 36}"'
    return [
        f'<rect {corner} {size} rx="9" fill="none" stroke="#90a4ae" stroke-dasharray="5 4"/>',
        text((left + right) / 2, y + HEIGHT / 2 + 19, label, 'font-style="italic"'),
    ]


def legend(y: float) -> list[str]:
    shapes = []
    for place, (kind, meaning) in enumerate(LEGEND.items()):
        x, look = MARGIN + 170 * place, f'fill="{COLOURS[kind]}" stroke="#607d8b"'
        shapes.append(f'<rect x="{x}" y="{y - 11:g}" width="13" height="13" {look}/>')
        shapes.append(text(x + 19, y, meaning, 'text-anchor="start"'))
    return shapes


def as_svg(diagram: Diagram) -> str:
    boxes = diagram.boxes
    width = max(box.centre[0] for box in boxes) + WIDTH / 2 + MARGIN
    height = max(box.centre[1] for box in boxes) + HEIGHT / 2 + MARGIN
    shapes = [shape for box in boxes for shape in box_shapes(box)]
    shapes += [arrow(boxes[start], boxes[end]) for start, end in diagram.arrows]
    if diagram.repeated is not None:
        first, last, label = diagram.repeated
        shapes += layer_frame(boxes[first], boxes[last], label) + legend(height + 32)
        height += 44
    size = f'width="{width:g}" height="{height:g}"'
    start = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {width:g} {height:g}" '
        'font-family="Helvetica, Arial, sans-serif" font-size="11.5" text-anchor="middle">',
        '<marker id="tip" markerWidth="9" markerHeight="8" refX="8" refY="4" orient="auto">'
        '<path d="M0 0L8 4L0 8z" fill="#455a64"/></marker>',
        f'<rect {size} fill="white"/>',
    ]
    return "\n".join([*start, *shapes, "</svg>\n"])


def network(
    start: str, layer: list[tuple[str, str]], end: str, label: str, *above: tuple[str, list[int]]
) -> Diagram:
    """A row from the start through a layer to the energy. Each input `above` feeds some columns."""
    row = [("input", start), *layer, ("output", end)]
    boxes = [Box(column, 1, kind, words) for column, (kind, words) in enumerate(row)]
    arrows = [(column, column + 1) for column in range(len(row) - 1)]
    for words, columns in above:
        arrows += [(len(boxes), column) for column in columns]
        boxes.append(Box(sum(columns) / len(columns), 0, "input", words))
    return Diagram(boxes, arrows, (1, len(layer), label))


def product_network(edges: str, copies: list[tuple[str, str]], label: str) -> Diagram:
    layer = [
        ("neighbours", "Density A|of the neighbours'|features h"),
        *copies,
        ("own", "Product basis B|up to three|factors A"),
        ("own", "New features h|mix of the channels"),
    ]
    start, end = "Features h|from the element", "Energy|from each layer's|scalars"
    return network(start, layer, end, label, (edges, [1]))


HARMONICS = "Edges|R(distance) times|harmonics Y"
DIAGRAMS = {
    "pace": product_network(
        "Edge booster m|g(distance, elements)|times harmonics Y",
        [("own", "Three copies|of A, each mixed|by its own matrix")],
        "two layers",
    ),
    "mace": product_network(HARMONICS, [], "each layer"),
    "ictp": product_network("Edges|R(distance) times|Cartesian tensors T", [], "each layer"),
    "nequip": network(
        "Features h|from the element",
        [
            ("neighbours", "Convolution|of the neighbours'|features h"),
            ("own", "Mix z|of these sums and|the atom's own h"),
            ("own", "Gate|scalars scale the|higher degrees"),
        ],
        "Energy|linear in the|last scalars",
        "each layer",
        (HARMONICS, [1]),
    ),
    "leignn": network(
        "Scalars s|from the element;|vectors v are zero",
        [
            ("own", "Read the node|into s and v"),
            ("neighbours", "Message|of the neighbours'|s and v"),
            ("own", "Update|s and v change|each other"),
            ("neighbours", "Write the node|from the means|over all atoms"),
        ],
        "Energy|from the last|scalars",
        "each layer",
        ("Global node|S and G, from|the layer before", [1]),
        ("Edges|λ(distance) and|the direction", [2]),
    ),
    "gemnet": network(
        "Edge features m|from the distance|and the elements",
        [
            ("neighbours", "Triplets t|the centre's|other edges"),
            ("neighbours", "Quadruplets q|edges one hop away;|only in GemNet-Q"),
            ("own", "Edge update|of each edge|and its reverse"),
            ("neighbours", "Atom update|edges to atoms h,|and back"),
        ],
        "Energy|from each|block's edges",
        "each block; t and q are both computed from its input",
        ("Angles|between two edges", [1]),
        ("Dihedrals|of four atoms", [2]),
    ),
    "mabnet": network(
        "Scalars x, edges e|from elements|and distances",
        [
            ("neighbours", "Attention|over atoms and bonds|gives a value u"),
            ("neighbours", "Messages|of the neighbours'|u and tensors T"),
            ("own", "Atom update|of x and T"),
            ("own", "Edge update|of e, from both|ends' tensors"),
        ],
        "Energy|from the last|x and T",
        "each layer",
        ("Fading weights w|of atoms and bonds", [1]),
        ("Harmonics Y|of the directions", [2]),
    ),
    "architecture": Diagram(
        [
            Box(0, 1, "input", "mlip train|torch layers"),
            Box(1, 1, "output", "model.pt|a plan, the weights|and TorchScript"),
            Box(2, 0, "input", "LAMMPS|through C++"),
            Box(2, 1, "input", "ASE, PythonForce|through pybind11"),
            Box(2, 2, "input", "TorchForce|through one|torch operator"),
            Box(3, 1, "own", "Our engine|steps, schedule|and runner"),
            Box(4, 1, "own", "Kernels|for CPUs and GPUs;|training calls them too"),
        ],
        [(0, 1), (1, 2), (1, 3), (1, 4), (2, 5), (3, 5), (4, 5), (5, 6)],
    ),
}


def figures() -> dict[str, str]:
    return {name: as_svg(diagram) for name, diagram in DIAGRAMS.items()}


if __name__ == "__main__":
    for name, figure in figures().items():
        (FOLDER / f"{name}.svg").write_text(figure, "utf-8")
