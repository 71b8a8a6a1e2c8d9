// One step of pair_style mlip: neighbour list to graph, model, edge gradients to forces.
#include "pair_mlip.h"

#include <cmath>

#include "atom.h"
#include "comm.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "ranks.h"
#include "stopwatch.h"

namespace LAMMPS_NS {

void PairMLIP::compute(int eflag, int vflag) {
  const Stopwatch watch(cost_.seconds);
  ++cost_.calls;
  ev_init(eflag, vflag);
  check_step();
  try {
    if (neighbor->ago == 0 || neighbor->ncalls != chosen_at_) choose_ghosts();
    select_atoms();
    member_forces_.assign(3 * atom_of_row_.size() * members_.size(), 0);
    member_energies_.assign(members_.size(), 0);
    for (size_t index = 0; index < members_.size(); ++index) evaluate(index);
  } catch (const std::bad_alloc&) {
    stop_all_ranks(lmp, "pair_style mlip ran out of memory. Spread the atoms over more nodes");
  } catch (const std::exception& cause) {
    stop_all_ranks(lmp, fmt::format("pair_style mlip: {}", cause.what()));
  }
  review_step(add_mean_forces());
  tally_deviations();
}

// Another style's cutoff may have brought in far more ghosts than the models can reach.
void PairMLIP::choose_ghosts() {
  const double listed_squared = std::pow(reach_ + neighbor->skin, 2);
  std::vector<char> is_wanted(atom->nlocal + atom->nghost, false);
  double** x = atom->x;
  for (int ii = 0; ii < list->inum; ++ii) {
    const int i = list->ilist[ii];
    for (int jj = 0; jj < list->numneigh[i]; ++jj) {
      const int j = list->firstneigh[i][jj] & NEIGHMASK;
      if (j < atom->nlocal || is_wanted[j]) continue;
      const double d[3] = {x[j][0] - x[i][0], x[j][1] - x[i][1], x[j][2] - x[i][2]};
      is_wanted[j] = d[0] * d[0] + d[1] * d[1] + d[2] * d[2] <= listed_squared;
    }
  }
  halo_.carry_only(std::move(is_wanted));
  chosen_at_ = neighbor->ncalls;
}

void PairMLIP::select_atoms() {
  // An atom that is excluded from all others is absent, reference energy included. That is how
  // fix gcmc tries a deletion, which must undo an insertion exactly.
  int absent_groups = 0;
  for (int k = 0; k < neighbor->nex_group; ++k) {
    if (neighbor->ex1_group[k] == 0) absent_groups |= neighbor->ex2_bit[k];
    if (neighbor->ex2_group[k] == 0) absent_groups |= neighbor->ex1_bit[k];
  }
  const int nall = atom->nlocal + atom->nghost;
  row_of_atom_.assign(nall, -1);
  atom_of_row_.clear();
  const auto add_row = [&](int i) {
    if (!is_mapped(atom->type[i]) || (atom->mask[i] & absent_groups)) return;
    row_of_atom_[i] = static_cast<int>(atom_of_row_.size());
    atom_of_row_.push_back(i);
  };
  for (int ii = 0; ii < list->inum; ++ii) add_row(list->ilist[ii]);
  graph_.owned = static_cast<int64_t>(atom_of_row_.size());
  for (int i = atom->nlocal; i < nall; ++i) {
    if (halo_.carries(i)) add_row(i);
  }
}

void PairMLIP::build_graph(const Member& member) {
  graph_.species.clear();
  for (const int i : atom_of_row_) graph_.species.push_back(member.species_of_type[atom->type[i]]);
  graph_.centers.clear();
  graph_.neighbors.clear();
  graph_.vectors.clear();
  const double reach_squared = member.info().reach * member.info().reach;
  double** x = atom->x;
  for (int64_t row = 0; row < graph_.owned; ++row) {
    const int i = atom_of_row_[row];
    const int* jlist = list->firstneigh[i];
    for (int jj = 0, jnum = list->numneigh[i]; jj < jnum; ++jj) {
      const int j = jlist[jj] & NEIGHMASK;
      const double d[3] = {x[j][0] - x[i][0], x[j][1] - x[i][1], x[j][2] - x[i][2]};
      const double squared = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
      if (squared >= reach_squared || row_of_atom_[j] < 0) continue;
      graph_.centers.push_back(row);
      graph_.neighbors.push_back(row_of_atom_[j]);
      for (const double component : d) graph_.vectors.push_back(component);
    }
  }
}

void PairMLIP::evaluate(size_t index) {
  build_graph(members_[index]);
  watch_graph(index);
  const torchmlip::Evaluation result = [&] {
    const double exchanging = halo_.traffic.seconds;
    const Stopwatch watch(cost_.in_models);
    const torchmlip::Evaluation evaluation = members_[index].model->evaluate(graph_, halo_);
    cost_.in_models -= halo_.traffic.seconds - exchanging;
    return evaluation;
  }();

  const std::vector<double>& references = members_[index].info().reference_energies;
  const double weight = per_electronvolt_ / members_.size();
  for (int64_t row = 0; row < graph_.owned; ++row) {
    const double energy =
        result.energies[row] - (has_references_ ? 0 : references[graph_.species[row]]);
    member_energies_[index] += energy * per_electronvolt_;
    if (eflag_atom) eatom[atom_of_row_[row]] += energy * weight;
    for (int axis = 0; result.direct_forces && axis < 3; ++axis) {
      member_force(row, index)[axis] = result.direct_forces[3 * row + axis];
    }
  }
  if (eflag_global) eng_vdwl += member_energies_[index] / members_.size();
  for (size_t edge = 0; edge < graph_.centers.size(); ++edge) {
    double* on_center = member_force(graph_.centers[edge], index);
    double* on_neighbor = member_force(graph_.neighbors[edge], index);
    for (int axis = 0; axis < 3; ++axis) {
      on_center[axis] += result.edge_gradients[3 * edge + axis];
      on_neighbor[axis] -= result.edge_gradients[3 * edge + axis];
    }
  }
  if (vflag_either) tally_virial(result.edge_gradients, weight);
  // Direct forces have no virial. NaN keeps a pressure from being silently wrong.
  for (int k = 0; result.direct_forces && vflag_global && k < 6; ++k) virial[k] = NAN;
}

void PairMLIP::tally_virial(const double* gradients, double weight) {
  for (size_t edge = 0; edge < graph_.centers.size(); ++edge) {
    const int i = atom_of_row_[graph_.centers[edge]];
    const int j = atom_of_row_[graph_.neighbors[edge]];
    const double *d = &graph_.vectors[3 * edge], *g = gradients + 3 * edge;
    const auto w = [&](int a, int b) { return -weight * d[a] * g[b]; };
    // In LAMMPS's order. The neighbour takes it all, as compute heat/flux needs.
    const double whole[9] = {w(0, 0), w(1, 1), w(2, 2), w(0, 1), w(0, 2),
                             w(1, 2), w(1, 0), w(2, 0), w(2, 1)};
    for (int k = 0; cvflag_atom && k < 9; ++k) cvatom[j][k] += whole[k];
    for (int k = 0; k < 6; ++k) {
      const double symmetric = k < 3 ? whole[k] : 0.5 * (whole[k] + whole[k + 3]);
      if (vflag_global) virial[k] += symmetric;
      if (!vflag_atom) continue;
      vatom[i][k] += 0.5 * symmetric;
      vatom[j][k] += 0.5 * symmetric;
    }
  }
}

// Returns whether all forces and energies are finite.
bool PairMLIP::add_mean_forces() {
  const double weight = per_electronvolt_ / members_.size();
  double total = 0;
  for (size_t index = 0; index < members_.size(); ++index) {
    total += member_energies_[index];
    for (size_t row = 0; row < atom_of_row_.size(); ++row) {
      const double* force = member_force(row, index);
      for (int axis = 0; axis < 3; ++axis) atom->f[atom_of_row_[row]][axis] += weight * force[axis];
      total += force[0] + force[1] + force[2];
    }
  }
  return std::isfinite(total);
}

void PairMLIP::finish() {
  if (members_.empty()) return;
  if (direct_member()) refuse_pressure_output();
  summarize_region();
  const MLIPHalo::Traffic& traffic = halo_.traffic;
  double means[4] = {cost_.in_models, traffic.seconds,
                     cost_.seconds - cost_.in_models - traffic.seconds, traffic.bytes};
  for (double& mean : means) mean /= cost_.calls * comm->nprocs;
  MPI_Allreduce(MPI_IN_PLACE, means, 4, MPI_DOUBLE, MPI_SUM, world);
  if (comm->me != 0 || cost_.calls < 2) return;
  utils::logmesg(lmp,
                 "Time in mlip for each step and rank: model {:.4g} ms, halo {:.4g} ms, graph and "
                 "forces {:.4g} ms; {:.3g} exchanges of {:.0f} kB in all\n",
                 1e3 * means[0], 1e3 * means[1], 1e3 * means[2], traffic.exchanges / cost_.calls,
                 1e-3 * means[3]);
}

}  // namespace LAMMPS_NS
