// What a GPU gets of LAMMPS: the neighbour list when it is new, and the positions at every step.
#include <algorithm>
#include <cmath>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "pair_mlip.h"
#include "ranks.h"

namespace LAMMPS_NS {

// The rank that passed over the most speaks for all.
void PairMLIP::review_gpus(const Member& member) const {
  const torchmlip::ModelInfo& info = member.info();
  std::string remarks;
  for (const std::string& remark : info.passed_over) remarks += " " + remark;
  remarks = text_of_lowest(world, -double(info.passed_over.size()), remarks);
  if (!is_same_on_all_ranks(world, info.on_gpu)) {
    error->all(FLERR,
               "pair_style mlip: only some ranks have a usable GPU, and would wait for the others. "
               "Give each one, or use 'device cpu'.{}",
               remarks);
  }
  if (comm->me == 0 && !remarks.empty()) error->warning(FLERR, "pair_style mlip:{}", remarks);
}

// A member that runs elsewhere needs the edges on the host, and then all take them from there.
void PairMLIP::choose_edge_builder() {
  const auto backend_of = [](const Member& member) {
    const auto* planned = dynamic_cast<const torchmlip::PlannedModel*>(member.model.get());
    return planned && member.info().on_gpu ? &planned->backend() : nullptr;
  };
  torchmlip::Backend* const backend = backend_of(members_[0]);
  const bool is_shared = std::all_of(members_.begin(), members_.end(),
                                     [&](const Member& x) { return backend_of(x) == backend; });
  gpu_edges_ = backend && is_shared ? std::make_unique<torchmlip::GpuEdges>(*backend) : nullptr;
  chosen_at_ = -1;
}

void PairMLIP::send_to_gpu(bool has_new_list) {
  double** x = atom->x;
  positions_.clear();
  for (const int i : atom_of_row_) positions_.push_back({x[i][0], x[i][1], x[i][2]});
  if (!has_new_list && listed_atoms_ == atom_of_row_) return;

  // Another style's cutoff may have made the list far longer. Only a fresh one can be cut down.
  const double listed_squared =
      neighbor->ago == 0 ? std::pow(reach_ + neighbor->skin, 2) : INFINITY;
  torchmlip::CandidateList candidates;
  for (int64_t row = 0; row < owned_; ++row) {
    const int i = atom_of_row_[row];
    for (int jj = 0; jj < list->numneigh[i]; ++jj) {
      const int j = list->firstneigh[i][jj] & NEIGHMASK;
      const double d[3] = {x[j][0] - x[i][0], x[j][1] - x[i][1], x[j][2] - x[i][2]};
      if (row_of_atom_[j] < 0 || d[0] * d[0] + d[1] * d[1] + d[2] * d[2] > listed_squared) continue;
      candidates.points.push_back(row_of_atom_[j]);
    }
    candidates.offsets.push_back(int64_t(candidates.points.size()));
  }
  if (comm->nprocs == 1) candidates.atom_of_point = owners_of_rows();
  has_only_images_ = !candidates.atom_of_point.empty();
  gpu_edges_->set_list(candidates);
  listed_atoms_ = atom_of_row_;
}

// On one rank. Empty if a ghost's owner has no row, as under some hybrid styles.
std::vector<int32_t> PairMLIP::owners_of_rows() {
  std::vector<double> numbers(atom_of_row_.size());  // from 1, since such a ghost gets 0
  for (int64_t row = 0; row < owned_; ++row) numbers[row] = double(row + 1);
  halo_.fill_ghosts({numbers.data(), 1, 1, true});
  std::vector<int32_t> owners;
  for (const double number : numbers) {
    if (number == 0) return {};
    owners.push_back(int32_t(number) - 1);
  }
  return owners;
}

}  // namespace LAMMPS_NS
