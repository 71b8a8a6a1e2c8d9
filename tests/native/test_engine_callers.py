"""Programs in C++ against the installed engine."""

import pytest
import torchmlip
from ase import Atoms
from support.programs import REPOSITORY, run, succeeded
from torchmlip.installation import library_folder


def compiled(source, program, *flags):
    libraries = library_folder()
    linking = ["-L", libraries, "-ltorchmlip_engine", f"-Wl,-rpath,{libraries}"]
    succeeded(run("g++", "-Wall", "-Wextra", "-Werror", *flags, source, *linking, "-o", program))
    return program


def test_the_example_needs_the_header_and_the_engine_alone(model_file, tmp_path):
    flags = ["-std=c++17", "-I", library_folder().parent / "include"]
    program = compiled(REPOSITORY / "examples/embedding/dimer.cpp", tmp_path / "dimer", *flags)
    assert "libtorch." not in succeeded(run("ldd", program)).stdout.replace("_cpu", "")
    words = succeeded(run(program, model_file(), "C", "O", 1.3)).stdout.split()
    expected = torchmlip.load(model_file()).predict(Atoms("CO", [[0, 0, 0], [1.3, 0, 0]]))
    assert float(words[0]) == pytest.approx(expected["energy"], abs=1e-9)
    assert float(words[2]) == pytest.approx(expected["forces"][1, 0], abs=1e-9)
    assert "does not know Si" in run(program, model_file(), "C", "Si", 1.3).stderr
    older = REPOSITORY / "tests/release/format_1/pace/model.pt"
    assert "has no plan" in run(program, older, "Cu", "Cu", 2.3).stderr


@pytest.mark.parametrize(
    ("page", "program"),
    [
        ("embedding.md", "{first}\nint main() {{\n{rest}}}\n"),
        (
            "architecture.md",
            '#include "engine/assembly.h"\nnamespace torchmlip {{\n{first}\n{rest}'
            "template class SquareStep<float>;\n}}\n",
        ),
    ],
    ids=["embedding", "a new step"],
)
def test_the_manuals_code_compiles(tmp_path, page, program):
    block = (REPOSITORY / "docs" / page).read_text().split("```cpp\n")[1].split("```")[0]
    first, _, rest = block.partition("\n")
    (tmp_path / "main.cpp").write_text(program.format(first=first, rest=rest))
    folders = ["-I", REPOSITORY / "cpp", "-I", library_folder().parent / "include"]
    succeeded(run("g++", "-std=c++20", "-fsyntax-only", *folders, tmp_path / "main.cpp"))
