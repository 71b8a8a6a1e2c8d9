"""The properties as a table, and as a page with their curves."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from matplotlib.figure import Figure

from torchmlip.files import PathLike
from torchmlip.pages import as_image, paragraph, table, write_page
from torchmlip.properties.subject import Values

Entry = tuple[str, str, float | str, int]  # title, unit, value, decimals
SAME_CONSTANT = 0.005  # of the largest elastic constant: smaller ones, and repeats, are not listed


def entries(values: Values) -> Iterator[Entry]:
    if "space_group" in values:
        yield "Space group", "", values["space_group"], 0
        for name, length in zip("abc", values["lattice_lengths"], strict=True):
            yield f"Cell length {name}", "Å", length, 4
        for name, angle in zip(("alpha", "beta", "gamma"), values["lattice_angles"], strict=True):
            yield f"Cell angle {name}", "°", angle, 2
    for key, title, unit, decimals in (
        ("volume_per_atom", "Volume", "Å³/atom", 3),
        ("energy_per_atom", "Energy", "eV/atom", 4),
        ("cohesive_energy", "Cohesive energy", "eV/atom", 3),
        ("bulk_modulus", "Bulk modulus", "GPa", 1),
        ("bulk_modulus_derivative", "Its pressure derivative", "", 2),
    ):
        if key in values:
            yield title, unit, values[key], decimals
    for row, constants in enumerate(values.get("elastic_constants", ()), 1):
        for column in range(row, 7):
            yield f"C{row}{column}", "GPa", constants[column - 1], 1
    for number, vacancy in enumerate(sites := values.get("vacancies", ()), 1):
        site = f", {vacancy['element']} on site {number}" if len(sites) > 1 else ""
        yield f"Vacancy{site}", "eV", vacancy["energy"], 3
    for indices, energy in values.get("surface_energies", {}).items():
        yield f"Surface ({indices})", "J/m²", energy, 3
    if "highest_phonon" in values:
        yield "Highest phonon", "THz", values["highest_phonon"], 2
    for bond, length in values.get("bond_lengths", {}).items():
        yield f"Bond {bond}", "Å", length, 4
    for number, frequency in enumerate(values.get("frequencies", ()), 1):
        yield f"Mode {number}", "cm⁻¹", frequency, 1


def redundant_constants(results: Sequence[Values]) -> set[str]:
    """Those that vanish, or repeat an earlier one of their kind, for every calculator."""
    if "elastic_constants" not in results[0]:
        return set()
    matrices = np.array([values["elastic_constants"] for values in results])
    limit, redundant = SAME_CONSTANT * np.abs(matrices).max(), set()
    seen: dict[tuple[bool, bool, bool], list[np.ndarray]] = {}
    for i, j in combinations_with_replacement(range(6), 2):
        earlier = seen.setdefault((i < 3, j < 3, i == j), [np.zeros(len(results))])
        if any(np.abs(matrices[:, i, j] - other).max() < limit for other in earlier):
            redundant.add(f"C{i + 1}{j + 1}")
        earlier.append(matrices[:, i, j])
    return redundant


def rows_of(results: Sequence[Values]) -> list[list[str]]:
    """The titles first. A row has a cell for each calculator, and with two their difference."""
    rows: dict[str, list[str]] = {}
    numbers: dict[str, list[float]] = {}
    hidden, is_pair = redundant_constants(results), len(results) == 2
    for column, values in enumerate(results):
        for title, unit, value, decimals in entries(values):
            if title in hidden:
                continue
            row = rows.setdefault(title, [title, unit] + [""] * (len(results) + is_pair))
            row[2 + column] = value if isinstance(value, str) else f"{value:z.{decimals}f}"
            if not isinstance(value, str) and title != "Energy":  # whose zero is arbitrary
                numbers.setdefault(title, []).append(value)
    for title, (own, *others) in numbers.items():
        if others and others[0]:
            rows[title][-1] = f"{(own - others[0]) / abs(others[0]):+z.1%}"
    names = [values["calculator"] for values in results]
    return [["Property", "Unit", *names, *["Difference"] * is_pair], *rows.values()]


def notes_of(results: Sequence[Values]) -> list[str]:
    return [f"{values['calculator']}: {note}" for values in results for note in values["notes"]]


def as_text(results: Sequence[Values]) -> str:
    rows = rows_of(results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if place < 2 else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    return "\n".join(lines + notes_of(results))


def as_label(values: Values) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that begins with _."""
    return " " + values["calculator"].replace("$", r"\$")


def equation_of_state(results: Sequence[Values]) -> Figure:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    if "equation_of_state" in results[0]:
        axes = figure.add_subplot(xlabel="Volume, Å³/atom", ylabel="Above the minimum, meV/atom")
        for values in results:
            curve = values["equation_of_state"]
            axes.plot(
                curve["volumes"], 1e3 * np.array(curve["energies"]), ".-", label=as_label(values)
            )
        axes.legend()
    return figure


def phonon_bands(results: Sequence[Values]) -> Figure:
    """Calculators whose crystals have the same path share their axes."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    by_path: dict[tuple[str, ...], list[int]] = {}
    for number, values in enumerate(results):
        if "phonon_bands" in values:
            labels = tuple(label for label, _ in values["phonon_bands"]["points"])
            by_path.setdefault(labels, []).append(number)
    for place, (labels, numbers) in enumerate(by_path.items(), 1):
        axes = figure.add_subplot(1, len(by_path), place, ylabel="Frequency, THz")
        ticks = [tick for _, tick in results[numbers[0]]["phonon_bands"]["points"]]
        for number in numbers:
            bands = results[number]["phonon_bands"]
            along = np.interp(bands["distances"], [tick for _, tick in bands["points"]], ticks)
            lines = axes.plot(along, bands["frequencies"], color=f"C{number}", linewidth=1)
            lines[0].set_label(as_label(results[number]))
        named: dict[float, list[str]] = {}
        for label, tick in zip(labels, ticks, strict=True):  # a jump in the path has two names
            named.setdefault(tick, []).append("Γ" if label == "G" else label)
        axes.set_xticks(list(named), ["|".join(names) for names in named.values()])
        axes.set_xlim(0, ticks[-1])
        axes.grid(axis="x")
        axes.axhline(0, color="grey", linewidth=0.6)
    if by_path:
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def elastic_tables(results: Sequence[Values]) -> str:
    return "".join(
        table(
            [values["calculator"], *"123456"],
            [[str(n), *(f"{x:z.1f}" for x in row)] for n, row in enumerate(matrix, 1)],
            range(1, 7),
        )
        for values in results
        if (matrix := values.get("elastic_constants"))
    )


def write_report(path: PathLike, formula: str, results: Sequence[Values]) -> None:
    titles, *rows = rows_of(results)
    sections = {
        "Equation of state": as_image(equation_of_state(results), "Energy against volume"),
        "Elastic constants, GPa": elastic_tables(results),
        "Phonons": as_image(phonon_bands(results), "Phonon bands"),
    }
    opening = table(titles, rows, range(2, len(titles))) + "".join(
        map(paragraph, notes_of(results))
    )
    write_page(path, f"Properties of {formula}", opening, sections)
