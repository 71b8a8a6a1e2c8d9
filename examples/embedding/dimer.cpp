// The energy and a force of a dimer, without torch: dimer MODEL.pt Si Si 2.3
#include <torchmlip.h>

#include <cstdio>

int main(int count, char** words) try {
  if (count != 5) return std::fputs("Usage: dimer MODEL.pt ELEMENT ELEMENT DISTANCE\n", stderr), 2;
  const auto model = torchmlip::open_model(words[1]);
  const std::vector<torchmlip::Vector3> positions{{0, 0, 0}, {std::stod(words[4]), 0, 0}};
  torchmlip::NeighborList list;
  const auto& edges =
      list.update(positions.data(), 2, {}, {false, false, false}, model->info().reach);
  torchmlip::Results results;
  model->evaluate(edges, model->species_of({words[2], words[3]}), results);
  std::printf("%.10f eV, %.10f eV/A\n", results.energies[0] + results.energies[1],
              results.forces[1][0]);
} catch (const std::exception& error) {
  return std::fprintf(stderr, "%s\n", error.what()), 1;
}
