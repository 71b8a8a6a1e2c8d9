// A committee's disagreement, for fix pair (by atom) and compute pair (in summary).
#include <algorithm>
#include <cmath>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "pair_mlip.h"

namespace LAMMPS_NS {
namespace {

// Of `count` values that lie `stride` apart.
double variance(const double* values, size_t count, size_t stride) {
  double mean = 0, squares = 0;
  for (size_t k = 0; k < count; ++k) mean += values[k * stride] / count;
  for (size_t k = 0; k < count; ++k) squares += std::pow(values[k * stride] - mean, 2);
  return squares / count;
}

}  // namespace

void PairMLIP::tally_deviations() {
  const size_t count = members_.size();
  if (count == 1) {
    deviation_summary_.fill(NAN);  // a compute may have outlived its committee
    return;
  }
  const int64_t width = 3 * count;
  halo_.sum_into_owners({member_forces_.data(), width, width, true});
  deviations_.assign(atom->nlocal + 1, 0);
  double largest = 0, sum = 0;
  for (int64_t row = 0; row < owned_; ++row) {
    double squared = 0;
    for (int axis = 0; axis < 3; ++axis) squared += variance(member_force(row, 0) + axis, count, 3);
    const double deviation = deviations_[atom_of_row_[row]] =
        per_electronvolt_ * std::sqrt(squared);
    largest = std::max(largest, deviation);
    sum += deviation;
  }

  // compute pair adds up the ranks' vectors, so one rank reports for all. It is invoked only on
  // steps that tally the energy.
  if (!eflag_global) return;
  std::vector<double> sums = member_energies_;
  sums.insert(sums.end(), {sum, double(owned_)});
  halo_.sum_over_ranks(sums.data(), sums.size());
  MPI_Allreduce(MPI_IN_PLACE, &largest, 1, MPI_DOUBLE, MPI_MAX, world);
  deviation_summary_ = {largest, sums[count] / std::max(1.0, sums[count + 1]),
                        std::sqrt(variance(sums.data(), count, 1))};
  if (comm->me != 0) deviation_summary_.fill(0);
}

double* PairMLIP::deviation_of_atoms() {
  if (members_.size() < 2) {
    error->all(FLERR,
               "pair_style mlip: a deviation needs a committee. Name two or more model files in a "
               "pair_coeff before the fix");
  }
  deviations_.resize(atom->nlocal + 1);  // never null, even on an empty rank
  return deviations_.data();
}

}  // namespace LAMMPS_NS
