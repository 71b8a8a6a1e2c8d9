"""Which features each layer reads and writes, and the paths between them."""

from typing import NamedTuple

from torchmlip.models.nequip.options import NequIPOptions
from torchmlip.ops.coupling import coupled_degrees


class Irrep(NamedTuple):
    degree: int
    is_pseudo: bool  # whether a mirror gives it the opposite sign to a harmonic of its degree
    channels: int

    @property
    def components(self) -> int:
        return 2 * self.degree + 1


class Source(NamedTuple):
    """One convolution: the neighbours' features of one irrep."""

    irrep: Irrep
    paths: list[tuple[int, Irrep]]  # the harmonic's degree and the output

    def paths_into(self, output: Irrep) -> int:
        return sum(end == output for _, end in self.paths)


class LayerShape(NamedTuple):
    sources: list[Source]
    outputs: list[Irrep]  # the true scalars come first


def paths_from(
    irrep: Irrep, outputs: list[Irrep], options: NequIPOptions
) -> list[tuple[int, Irrep]]:
    """Ordered by the harmonic's degree, as the convolution likes them."""

    def keeps_parity(degree: int, output: Irrep) -> bool:
        is_odd = (irrep.degree + degree + output.degree) % 2 == 1
        return is_odd == (irrep.is_pseudo != output.is_pseudo)

    return [
        (degree, output)
        for degree in range(options.l_max + 1)
        for output in outputs
        if output.degree in coupled_degrees(irrep.degree, degree)
        and (keeps_parity(degree, output) or not options.parity)
    ]


def layer_shapes(options: NequIPOptions) -> list[LayerShape]:
    """With only those irreps that the elements can reach, and that can reach the energy."""
    irreps = [
        Irrep(degree, is_pseudo, channels)
        for is_pseudo in [False, True][: 1 + options.pseudo_tensors]
        for degree, channels in enumerate(options.channels)
    ]
    reached = [irreps[:1]]
    while len(reached) < options.layers:
        ends = {end for irrep in reached[-1] for _, end in paths_from(irrep, irreps, options)}
        reached.append([irrep for irrep in irreps if irrep in ends])
    shapes: list[LayerShape] = []
    outputs = irreps[:1]
    for inputs in reversed(reached):
        sources = [Source(irrep, paths_from(irrep, outputs, options)) for irrep in inputs]
        shapes.insert(0, LayerShape([source for source in sources if source.paths], outputs))
        outputs = [source.irrep for source in shapes[0].sources]
    return shapes
