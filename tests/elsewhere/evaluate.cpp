// evaluate MODEL THREADS < STRUCTURE prints each atom's energy and force, and then the virial.
// The structure is three rows of a periodic cell, and a symbol with a position for each atom.
#include <torchmlip.h>

#include <iostream>

int main(int, char** words) {
  torchmlip::Cell cell;
  for (auto& row : cell) std::cin >> row[0] >> row[1] >> row[2];
  std::vector<std::string> symbols;
  std::vector<torchmlip::Vector3> positions;
  torchmlip::Vector3 at;
  for (std::string symbol; std::cin >> symbol >> at[0] >> at[1] >> at[2];) {
    symbols.push_back(symbol);
    positions.push_back(at);
  }
  const auto model = torchmlip::open_model(words[1]);
  model->set_threads(std::stoi(words[2]));
  torchmlip::NeighborList list;
  torchmlip::Results results;
  const bool periodic = cell[0][0] != 0;
  model->evaluate(list.update(positions.data(), int64_t(positions.size()), cell,
                              {periodic, periodic, periodic}, model->info().reach),
                  model->species_of(symbols), results, {true});
  std::cout.precision(17);
  for (size_t atom = 0; atom < positions.size(); ++atom) {
    std::cout << results.energies[atom] << '\n';
    for (const double component : results.forces[atom]) std::cout << component << '\n';
  }
  for (const double component : results.virial) std::cout << component << '\n';
}
