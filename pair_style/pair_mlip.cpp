// One step of pair_style mlip: neighbour list to graph, model, edge gradients to forces.
#include "pair_mlip.h"

#include <cmath>
#include <numeric>

#include "atom.h"
#include "error.h"
#include "neigh_list.h"

namespace LAMMPS_NS {

void PairMLIP::compute(int eflag, int vflag) {
  ev_init(eflag, vflag);
  if (!model_->info().conservative) refuse_pressure_output();
  build_graph();
  torchmlip::Evaluation result{};
  try {
    result = model_->evaluate(graph_, halo_);
  } catch (const std::exception& cause) {
    error->one(FLERR, "pair_style mlip: {}", cause.what());
  }
  require_finite(result);
  tally_energies(result.energies);
  tally_edge_gradients(result.edge_gradients);
  if (!model_->info().conservative) add_direct_forces(result.direct_forces);
}

void PairMLIP::build_graph() {
  const int nlocal = atom->nlocal;
  const int nall = nlocal + atom->nghost;
  row_of_atom_.assign(nall, -1);
  atom_of_row_.clear();
  graph_.species.clear();
  const auto add_row = [&](int i) {
    const int species = species_of_type_[atom->type[i]];
    if (species < 0) return;
    row_of_atom_[i] = static_cast<int>(atom_of_row_.size());
    atom_of_row_.push_back(i);
    graph_.species.push_back(species);
  };
  for (int ii = 0; ii < list->inum; ++ii) add_row(list->ilist[ii]);
  graph_.owned = static_cast<int64_t>(atom_of_row_.size());
  for (int i = nlocal; i < nall; ++i) add_row(i);

  graph_.centers.clear();
  graph_.neighbors.clear();
  graph_.vectors.clear();
  const double reach_squared = model_->info().reach * model_->info().reach;
  double** x = atom->x;
  for (int64_t row = 0; row < graph_.owned; ++row) {
    const int i = atom_of_row_[row];
    const int* jlist = list->firstneigh[i];
    for (int jj = 0, jnum = list->numneigh[i]; jj < jnum; ++jj) {
      const int j = jlist[jj] & NEIGHMASK;
      const double d[3] = {x[j][0] - x[i][0], x[j][1] - x[i][1], x[j][2] - x[i][2]};
      if (d[0] * d[0] + d[1] * d[1] + d[2] * d[2] >= reach_squared || row_of_atom_[j] < 0) continue;
      graph_.centers.push_back(row);
      graph_.neighbors.push_back(row_of_atom_[j]);
      for (const double component : d) graph_.vectors.push_back(component);
    }
  }
}

void PairMLIP::require_finite(const torchmlip::Evaluation& result) const {
  const auto sum = [](const double* values, size_t count) {
    return values ? std::reduce(values, values + count) : 0.0;
  };
  if (std::isfinite(sum(result.energies, graph_.owned) +
                    sum(result.edge_gradients, graph_.vectors.size()) +
                    sum(result.direct_forces, 3 * graph_.owned))) {
    return;
  }
  std::string closest;
  double shortest = INFINITY;
  for (size_t edge = 0; edge < graph_.centers.size(); ++edge) {
    const double* d = &graph_.vectors[3 * edge];
    if (const double length = std::hypot(d[0], d[1], d[2]); length < shortest) {
      shortest = length;
      closest = fmt::format(" The closest atoms on this rank are {} and {}, {:.3g} Angstrom apart.",
                            atom->tag[atom_of_row_[graph_.centers[edge]]],
                            atom->tag[atom_of_row_[graph_.neighbors[edge]]], length);
    }
  }
  error->one(FLERR,
             "pair_style mlip: the energy or a force is not finite.{} Remove overlapping atoms, or "
             "shorten the time step",
             closest);
}

void PairMLIP::tally_energies(const double* energies) {
  for (int64_t row = 0; eflag_either && row < graph_.owned; ++row) {
    const double energy = energies[row] * per_electronvolt_;
    if (eflag_global) eng_vdwl += energy;
    if (eflag_atom) eatom[atom_of_row_[row]] += energy;
  }
}

void PairMLIP::tally_edge_gradients(const double* gradients) {
  double** f = atom->f;
  for (size_t edge = 0; edge < graph_.centers.size(); ++edge) {
    const int i = atom_of_row_[graph_.centers[edge]];
    const int j = atom_of_row_[graph_.neighbors[edge]];
    double g[3];
    for (int axis = 0; axis < 3; ++axis) {
      g[axis] = gradients[3 * edge + axis] * per_electronvolt_;
      f[i][axis] += g[axis];
      f[j][axis] -= g[axis];
    }
    if (!vflag_either) continue;
    // The symmetric part of -d (x) g, in LAMMPS's order; the two atoms share it equally.
    const double* d = &graph_.vectors[3 * edge];
    const double v[6] = {-d[0] * g[0],
                         -d[1] * g[1],
                         -d[2] * g[2],
                         -0.5 * (d[0] * g[1] + d[1] * g[0]),
                         -0.5 * (d[0] * g[2] + d[2] * g[0]),
                         -0.5 * (d[1] * g[2] + d[2] * g[1])};
    for (int k = 0; k < 6; ++k) {
      if (vflag_global) virial[k] += v[k];
      if (!vflag_atom) continue;
      vatom[i][k] += 0.5 * v[k];
      vatom[j][k] += 0.5 * v[k];
    }
  }
}

void PairMLIP::add_direct_forces(const double* forces) {
  for (int64_t row = 0; row < graph_.owned; ++row) {
    for (int axis = 0; axis < 3; ++axis) {
      atom->f[atom_of_row_[row]][axis] += forces[3 * row + axis] * per_electronvolt_;
    }
  }
  // Direct forces have no virial. NaN keeps a pressure from being silently wrong.
  for (int k = 0; vflag_global && k < 6; ++k) virial[k] = NAN;
}

}  // namespace LAMMPS_NS
