// Atoms that come too close: a warning below the training data, and an error when numbers fail.
#include <algorithm>
#include <cmath>
#include <utility>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "pair_mlip.h"
#include "ranks.h"
#include "stopwatch.h"
#include "update.h"

namespace LAMMPS_NS {
namespace {

constexpr double kSameSpotSquared = 1e-16;  // Angstrom^2; such an edge has no direction

}  // namespace

// A committee is warned when any of its members leaves its data.
void PairMLIP::tabulate_trained_distances() {
  const int size = atom->ntypes + 1;
  trained_distances_.assign(size * size, 0);
  watched_squared_ = kSameSpotSquared;
  for (const Member& member : members_) {
    const torchmlip::ModelInfo& info = member.info();
    for (int a = 1; a < size; ++a) {
      for (int b = 1; b < size && is_mapped(a); ++b) {
        if (!is_mapped(b)) continue;
        const size_t pair =
            member.species_of_type[a] * info.elements.size() + member.species_of_type[b];
        double& trained = trained_distances_[a * size + b];
        trained = std::max(trained, info.shortest_distances[pair]);
        watched_squared_ = std::max(watched_squared_, trained * trained);
      }
    }
  }
}

void PairMLIP::note_contact(int i, int j, double distance_squared) {
  const double trained = trained_distances_[atom->type[i] * (atom->ntypes + 1) + atom->type[j]];
  if (distance_squared <= kSameSpotSquared) {
    contact_ = {0, i, j};
  } else if (distance_squared < std::pow(contact_.ratio * trained, 2)) {
    contact_ = {std::sqrt(distance_squared) / trained, i, j};
  }
}

void PairMLIP::review_step(bool is_finite) {
  const Contact own = std::exchange(contact_, {});
  double lowest = is_finite ? own.ratio : 0;
  {
    const Stopwatch watch(halo_.traffic.seconds);
    MPI_Allreduce(MPI_IN_PLACE, &lowest, 1, MPI_DOUBLE, MPI_MIN, world);
  }
  if (lowest == 0) stop_for_overlap();
  if (lowest == 1) return;

  std::string text;
  if (own.i >= 0) {
    const int a = atom->type[own.i], b = atom->type[own.j];
    const double trained = trained_distances_[a * (atom->ntypes + 1) + b];
    text = fmt::format(
        "At step {}, atoms {} ({}) and {} ({}) are {:.3f} Angstrom apart, closer than in any "
        "training frame ({:.3f}). pair_style mlip is extrapolating; this is said only once",
        update->ntimestep, atom->tag[own.i], element_of_type_[a], atom->tag[own.j],
        element_of_type_[b], own.ratio * trained, trained);
  }
  text = text_of_lowest(world, own.ratio, text);
  if (comm->me == 0) error->warning(FLERR, text);
  watched_squared_ = kSameSpotSquared;
}

// A NaN spreads through the halo, so the cause may lie on any rank.
void PairMLIP::stop_for_overlap() const {
  std::string closest;
  double shortest = INFINITY;
  for (size_t edge = 0; edge < graph_.centers.size(); ++edge) {
    const double* d = &graph_.vectors[3 * edge];
    if (const double length = std::hypot(d[0], d[1], d[2]); length < shortest) {
      shortest = length;
      const auto [first, second] = std::minmax(atom->tag[atom_of_row_[graph_.centers[edge]]],
                                               atom->tag[atom_of_row_[graph_.neighbors[edge]]]);
      closest = fmt::format(" The closest atoms are {} and {}, {:.3g} Angstrom apart.", first,
                            second, length);
    }
  }
  error->all(
      FLERR,
      "pair_style mlip: at step {} the energy or a force is not finite.{} Remove overlapping "
      "atoms, or shorten the time step",
      update->ntimestep, text_of_lowest(world, shortest, closest));
}

}  // namespace LAMMPS_NS
