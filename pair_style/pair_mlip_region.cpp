// Leaving the trained region: warnings, a summary of each run, and an error when numbers fail.
// python/torchmlip/deployment/trained_region.py does the same for ASE and OpenMM.
#include <algorithm>
#include <cmath>
#include <utility>

#include "atom.h"
#include "comm.h"
#include "engine/structure.h"
#include "error.h"
#include "pair_mlip.h"
#include "ranks.h"
#include "stopwatch.h"
#include "update.h"

namespace LAMMPS_NS {
namespace {

constexpr double kSameSpot = 1e-8;  // Angstrom; such an edge has no direction

enum Kind { kContact, kDenseAtom, kDiluteAtom, kCompression };

struct Limit {
  const char* name;
  const char* direction;
  double excesses[2];  // from which a run is outside, and far outside
};
constexpr Limit kLimits[] = {{"shortest distance", "below", {0.05, 0.15}},
                             {"highest local density", "above", {0.15, 0.4}},
                             {"lowest local density", "below", {0.25, 0.6}},
                             {"highest mean density", "above", {0.05, 0.25}}};
constexpr const char* kConsequences[] = {
    "pair_style mlip is extrapolating",
    "That is far outside the training data: do not trust this part of the run"};

}  // namespace

// A committee is warned when any of its members leaves its data.
void PairMLIP::watch_extent(size_t index, const torchmlip::Extent& found) {
  const torchmlip::ModelInfo& info = members_[index].info();
  const auto note = [&](Kind kind, const Excursion& excursion) {
    if (excursion.excess > worst_[kind].excess) worst_[kind] = excursion;
  };
  has_overlap_ |= found.shortest_length <= kSameSpot;
  if (found.center >= 0) {
    note(kContact, {1 - 1 / found.closeness, atom_of_row_[found.center],
                    atom_of_row_[found.neighbor], found.closeness * found.length});
  }
  density_sums_.resize(members_.size() + 1);
  density_sums_[index] = 0;
  density_sums_.back() = owned_;
  const std::vector<double>& trained = info.trained_densities;
  if (trained.empty() || owned_ == 0) return;
  if (found.lowest < trained[0] && atom->natoms > 1) {
    note(kDiluteAtom, {1 - found.lowest / trained[0], atom_of_row_[found.loneliest]});
  }
  note(kDenseAtom, {found.highest / trained[1] - 1, atom_of_row_[found.densest]});
  density_sums_[index] = found.density_sum / trained[2];
}

std::string PairMLIP::describe(int kind, const Excursion& found) const {
  const auto name = [&](int i) {
    return fmt::format("{} ({})", atom->tag[i], element_of_type_[atom->type[i]]);
  };
  if (kind == kContact) {
    return fmt::format(
        "atoms {} and {} are {:.3f} Angstrom apart, closer than in any training frame ({:.3f})",
        name(found.i), name(found.j), (1 - found.excess) * found.trained, found.trained);
  }
  return fmt::format(
      "{} is {:.0f}% {} that of any training frame",
      kind == kCompression ? "the mean density" : "the local density around atom " + name(found.i),
      100 * found.excess, kLimits[kind].direction);
}

void PairMLIP::review_step(bool is_finite) {
  auto own = std::exchange(worst_, {});
  // The last place says whether the numbers have failed.
  double highest[] = {own[kContact].excess, own[kDenseAtom].excess, own[kDiluteAtom].excess, 0,
                      double(std::exchange(has_overlap_, false) || !is_finite)};
  {
    const Stopwatch watch(halo_.traffic.seconds);
    MPI_Allreduce(MPI_IN_PLACE, highest, std::size(highest), MPI_DOUBLE, MPI_MAX, world);
    MPI_Allreduce(MPI_IN_PLACE, density_sums_.data(), density_sums_.size(), MPI_DOUBLE, MPI_SUM,
                  world);
  }
  if (highest[kKinds] > 0) stop_for_overlap();
  const double densest = *std::max_element(density_sums_.begin(), density_sums_.end() - 1);
  highest[kCompression] = own[kCompression].excess =
      densest / std::max(density_sums_.back(), 1.0) - 1;

  ++run_.steps;
  for (int kind = 0; kind < kKinds; ++kind) {
    const double excess = highest[kind];
    if (excess <= 0) continue;
    ++run_.outside[kind];
    if (excess > run_.furthest[kind]) {
      run_.furthest[kind] = excess;
      run_.furthest_step[kind] = update->ntimestep;
    }
    const int severity =
        (excess > kLimits[kind].excesses[0]) + (excess > kLimits[kind].excesses[1]);
    if (severity <= warned_severity_[kind]) continue;
    warned_severity_[kind] = severity;
    const std::string found = own[kind].excess > 0 ? describe(kind, own[kind]) : "";
    const std::string text = text_of_lowest(world, -own[kind].excess, found);
    if (comm->me != 0) continue;
    error->warning(FLERR, "At step {}, {}. {}", update->ntimestep, text,
                   kConsequences[severity - 1]);
  }
}

void PairMLIP::summarize_region() {
  const RunExcursions run = std::exchange(run_, {});
  if (comm->me != 0 || run.steps == 0) return;
  const auto knows = [&](const auto& has) {
    return std::any_of(members_.begin(), members_.end(), has);
  };
  const bool knows_densities =
      knows([](const Member& member) { return !member.info().trained_densities.empty(); });
  if (!knows([](const Member& member) { return member.info().shortest_distances[0] > 0; })) {
    utils::logmesg(lmp, "Trained region of mlip: unknown, as the model file has no record of it\n");
    return;
  }
  std::string lines;
  for (int kind = 0; kind < kKinds; ++kind) {
    if (run.outside[kind] == 0) continue;
    const Limit& limit = kLimits[kind];
    const double excess = run.furthest[kind];
    lines += fmt::format("  {} the {} in {} of {} steps, by up to {:.1f}% (step {}): {}\n",
                         limit.direction, limit.name, run.outside[kind], run.steps, 100 * excess,
                         run.furthest_step[kind],
                         excess > limit.excesses[1]   ? "far outside"
                         : excess > limit.excesses[0] ? "extrapolating"
                                                      : "slight");
  }
  utils::logmesg(lmp, "Trained region of mlip{}: {}\n{}",
                 knows_densities ? "" : " (this file records distances only)",
                 lines.empty() ? "the run stayed inside" : "the run went", lines);
}

// A NaN spreads through the halo, so the cause may lie on any rank.
void PairMLIP::stop_for_overlap() {
  if (gpu_edges_) build_edges();
  std::string closest;
  double shortest = INFINITY;
  for (int64_t row = 0; row < owned_; ++row) {
    for (int64_t edge = edges_.offsets[row]; edge < edges_.offsets[row + 1]; ++edge) {
      const auto [x, y, z] = edges_.vectors[edge];
      const double length = std::hypot(x, y, z);
      if (!(length < shortest)) continue;
      shortest = length;
      const auto [first, second] = std::minmax(atom->tag[atom_of_row_[row]],
                                               atom->tag[atom_of_row_[edges_.neighbors[edge]]]);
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
