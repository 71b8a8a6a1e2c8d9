// One step of pair_style mlip: from the neighbour list to edges, and from the models to forces.
#include "pair_mlip.h"

#include <algorithm>
#include <cmath>

#include "atom.h"
#include "comm.h"
#include "engine/structure.h"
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
    const bool has_new_list = neighbor->ago == 0 || neighbor->ncalls != chosen_at_;
    if (has_new_list) choose_ghosts();
    select_atoms();
    gpu_edges_ ? send_to_gpu(has_new_list) : build_edges();
    member_forces_.assign(members_.size() > 1 ? 3 * atom_of_row_.size() * members_.size() : 0, 0);
    checksum_ = 0;
    member_energies_.assign(members_.size(), 0);
    for (size_t index = 0; index < members_.size(); ++index) evaluate(index);
  } catch (const std::bad_alloc&) {
    stop_all_ranks(lmp, "pair_style mlip ran out of memory. Spread the atoms over more nodes");
  } catch (const std::exception& cause) {
    stop_all_ranks(lmp, fmt::format("pair_style mlip: {}", cause.what()));
  }
  review_step(std::isfinite(checksum_));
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
  owned_ = static_cast<int64_t>(atom_of_row_.size());
  for (int i = atom->nlocal; i < nall; ++i) {
    if (halo_.carries(i)) add_row(i);
  }
}

// The one walk over LAMMPS's list, for all members.
void PairMLIP::build_edges() {
  const auto* positions =
      reinterpret_cast<const torchmlip::Vector3*>(atom->x ? atom->x[0] : nullptr);
  torchmlip::select_listed_edges({positions, list->numneigh, list->firstneigh, NEIGHMASK, owned_,
                                  atom_of_row_.data(), row_of_atom_.data()},
                                 reach_, members_[0].info().threads, edges_);
}

torchmlip::Extent PairMLIP::run_model(Member& member) {
  const torchmlip::Wanted wanted{vflag_global != 0, vflag_atom || cvflag_atom, false,
                                 wants_extrapolation_};
  const auto timed = [&](const auto& work) {
    const double exchanging = halo_.traffic.seconds;
    const Stopwatch watch(cost_.in_models);
    work();
    cost_.in_models -= halo_.traffic.seconds - exchanging;
  };
  if (gpu_edges_) {
    if (has_only_images_) member.species.resize(owned_);
    torchmlip::Extent extent;
    timed([&] {
      extent = gpu_edges_->evaluate_listed(*member.model, positions_, member.species, results_,
                                           wanted, has_only_images_ ? nullptr : &halo_);
    });
    return extent;
  }
  const torchmlip::Edges& edges =
      torchmlip::edges_within(member.info().reach, reach_, edges_, shorter_edges_);
  timed([&] { member.model->evaluate(edges, member.species, results_, wanted, &halo_); });
  return torchmlip::measure_extent(member.info(), edges, member.species);
}

void PairMLIP::evaluate(size_t index) {
  Member& member = members_[index];
  member.species.clear();
  for (const int i : atom_of_row_) member.species.push_back(member.species_of_type[atom->type[i]]);
  watch_extent(index, run_model(member));
  tally_extrapolation(index);

  const std::vector<double>& references = member.info().reference_energies;
  const double weight = per_electronvolt_ / members_.size();
  for (int64_t row = 0; row < owned_; ++row) {
    const double energy =
        results_.energies[row] - (has_references_ ? 0 : references[member.species[row]]);
    member_energies_[index] += energy * per_electronvolt_;
    if (eflag_atom) eatom[atom_of_row_[row]] += energy * weight;
  }
  if (eflag_global) eng_vdwl += member_energies_[index] / members_.size();
  checksum_ += member_energies_[index];
  tally_forces(index, weight);
  tally_virial(weight);
  // Direct forces have no virial. NaN keeps a pressure from being silently wrong.
  for (int k = 0; !member.info().conservative && vflag_global && k < 6; ++k) virial[k] = NAN;
}

void PairMLIP::tally_virial(double weight) {
  // LAMMPS's order: xx, yy, zz, xy, xz, yz, yx, zx, zy.
  constexpr int kPlace[9] = {0, 4, 8, 1, 2, 5, 3, 6, 7};
  const auto symmetric = [&](const double* tensor, int k) {
    return -weight *
           (k < 3 ? tensor[kPlace[k]] : 0.5 * (tensor[kPlace[k]] + tensor[kPlace[k + 3]]));
  };
  for (int k = 0; vflag_global && k < 6; ++k) virial[k] += symmetric(results_.virial.data(), k);
  for (size_t row = 0; row < results_.center_virials.size() / 9; ++row) {
    const int i = atom_of_row_[row];
    const double* as_center = &results_.center_virials[9 * row];
    const double* as_neighbor = &results_.neighbor_virials[9 * row];
    // An edge's neighbour takes it all, as compute heat/flux needs.
    for (int k = 0; cvflag_atom && k < 9; ++k) cvatom[i][k] -= weight * as_neighbor[kPlace[k]];
    for (int k = 0; vflag_atom && k < 6; ++k) {
      vatom[i][k] += 0.5 * (symmetric(as_center, k) + symmetric(as_neighbor, k));
    }
  }
}

void PairMLIP::tally_forces(size_t index, double weight) {
  double total = 0;
  for (size_t row = 0; row < results_.forces.size(); ++row) {
    const torchmlip::Vector3& force = results_.forces[row];
    for (int axis = 0; axis < 3; ++axis) atom->f[atom_of_row_[row]][axis] += weight * force[axis];
    if (members_.size() > 1) std::copy_n(force.begin(), 3, member_force(row, index));
    total += force[0] + force[1] + force[2];
  }
  checksum_ += total;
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
