"""The mapping of ranks to GPUs, which needs no GPU."""

from support.programs import REPOSITORY, run, succeeded

PROGRAM = """
#include <iostream>
#include "runtime/devices.h"
int main(int, char** arguments) {
  for (int rank = 0; rank < 5; ++rank) {
    std::cout << torchmlip::choose_gpu(arguments[1], rank, std::stoi(arguments[2]),
                                       std::stoi(arguments[3])) << " ";
  }
}
"""
CPU = [-1] * 5


def test_ranks_take_the_visible_gpus_in_turn(tmp_path):
    (tmp_path / "main.cpp").write_text(PROGRAM)
    succeeded(run("g++", "-std=c++17", "-I", REPOSITORY / "cpp", "main.cpp", cwd=tmp_path))
    for device, visible, has_kernels, expected in [
        ("auto", 4, 1, [0, 1, 2, 3, 0]),
        ("auto", 1, 1, [0] * 5),
        ("auto", 0, 1, CPU),
        ("auto", 4, 0, CPU),
        ("cuda", 2, 0, [0, 1, 0, 1, 0]),
        ("cpu", 4, 1, CPU),
    ]:
        printed = succeeded(run(tmp_path / "a.out", device, visible, has_kernels)).stdout
        assert [int(word) for word in printed.split()] == expected
