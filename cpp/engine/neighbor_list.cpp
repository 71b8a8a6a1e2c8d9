// A neighbour search that keeps its candidates within a skin.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "engine/cell_list.h"
#include "engine/edge_selection.h"
#include "engine/machine.h"

namespace torchmlip {
namespace {

constexpr double kSkin = 0.6;  // Angstrom

// Infinite if a position is not a number.
double longest_move(const Vector3* positions, const std::vector<Vector3>& before) {
  double longest = 0;
  for (const Vector3& old : before) {
    const Vector3& now = *positions++;
    const Vector3 d{now[0] - old[0], now[1] - old[1], now[2] - old[2]};
    const double squared = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
    longest = std::isfinite(squared) ? std::max(longest, squared) : INFINITY;
  }
  return std::sqrt(longest);
}

struct Image {
  int64_t neighbor;
  Vector3 shift;  // from the neighbour's given position to its image
};

struct Setting {
  int64_t atoms = -1;
  Cell cell{};
  std::array<bool, 3> periodic{};
  double cutoff = 0;
  bool operator==(const Setting&) const = default;
};

}  // namespace

struct __attribute__((visibility("hidden"))) NeighborList::Candidates {
  void search(const Vector3* positions, const Setting& setting, double skin);
  const Edges& edges(const Vector3* positions, const Setting& setting);

  Setting setting_;
  double skin_ = 0;
  int64_t searches_ = 0;
  std::vector<Vector3> searched_;  // the positions at the last search
  std::vector<int64_t> starts_;    // [atoms + 1], into candidates_
  std::vector<Image> candidates_;
  Edges edges_;
  int threads_ = 1;
};

void NeighborList::Candidates::search(const Vector3* positions, const Setting& setting,
                                      double skin) {
  setting_ = {};  // in case the search throws
  const EdgeList found = find_neighbors(positions, setting.atoms, setting.cell, setting.periodic,
                                        setting.cutoff + skin);
  starts_.assign(setting.atoms + 1, 0);
  candidates_.clear();
  for (size_t edge = 0; edge < found.centers.size(); ++edge) {
    const int64_t center = found.centers[edge], neighbor = found.neighbors[edge];
    Vector3 shift = found.vectors[edge];
    for (int k = 0; k < 3; ++k) shift[k] -= positions[neighbor][k] - positions[center][k];
    candidates_.push_back({neighbor, shift});
    ++starts_[center + 1];
  }
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  // Images of one atom are ordered along a direction that is normal to no lattice vector.
  const auto key = [](const Image& c) {
    return std::pair(c.neighbor, c.shift[0] + 0.7548776662 * c.shift[1] + 0.569840291 * c.shift[2]);
  };
  for (int64_t atom = 0; atom < setting.atoms; ++atom) {
    std::ranges::sort(candidates_.begin() + starts_[atom], candidates_.begin() + starts_[atom + 1],
                      {}, key);
  }
  searched_.assign(positions, positions + setting.atoms);
  setting_ = setting;
  skin_ = skin;
  ++searches_;
}

// Their order does not depend on earlier calls.
const Edges& NeighborList::Candidates::edges(const Vector3* positions, const Setting& setting) {
  const double move = setting == setting_ ? longest_move(positions, searched_) : INFINITY;
  // A skin pays only in dynamics, not for a new cell or an unrelated structure.
  if (2 * move >= skin_) search(positions, setting, move < kSkin ? kSkin : 0);

  const auto count_of = [&](int64_t center) { return starts_[center + 1] - starts_[center]; };
  const auto candidates_of = [&](int64_t center) {
    return [positions, own = positions[center],
            images = candidates_.data() + starts_[center]](int64_t k) {
      const auto& [neighbor, shift] = images[k];
      const Vector3& x = positions[neighbor];
      return Candidate{
          neighbor, {x[0] - own[0] + shift[0], x[1] - own[1] + shift[1], x[2] - own[2] + shift[2]}};
    };
  };
  select_edges(setting.atoms, setting.cutoff, threads_, count_of, candidates_of, edges_);
  return edges_;
}

NeighborList::NeighborList() : candidates_(new Candidates) {}
NeighborList::~NeighborList() = default;

const Edges& NeighborList::update(const Vector3* positions, int64_t atoms, const Cell& cell,
                                  const std::array<bool, 3>& periodic, double reach) {
  return candidates_->edges(positions, {atoms, cell, periodic, reach});
}

void NeighborList::set_threads(int threads) { candidates_->threads_ = granted_threads(threads); }

int64_t NeighborList::searches() const { return candidates_->searches_; }

}  // namespace torchmlip
