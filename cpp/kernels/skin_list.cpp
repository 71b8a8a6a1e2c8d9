#include "kernels/skin_list.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace torchmlip {
namespace {

constexpr double kSkin = 0.6;  // Angstrom

// Infinite if a position is not a number.
double longest_move(const Vector3* positions, const std::vector<Vector3>& before) {
  double longest = 0;
  for (const Vector3& old : before) {
    const Vector3& now = *positions++;
    const double move = std::hypot(now[0] - old[0], now[1] - old[1], now[2] - old[2]);
    longest = std::isfinite(now[0] + now[1] + now[2]) ? std::max(longest, move) : INFINITY;
  }
  return longest;
}

}  // namespace

void SkinList::search(const Vector3* positions, const Setting& setting, double skin) {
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
  const auto key = [](const Candidate& c) {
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

EdgeList SkinList::edges(const Vector3* positions, int64_t atoms,
                         const std::array<Vector3, 3>& cell, const std::array<bool, 3>& periodic,
                         double cutoff) {
  const Setting setting{atoms, cell, periodic, cutoff};
  const double move = setting == setting_ ? longest_move(positions, searched_) : INFINITY;
  // A skin pays only in dynamics, not for a new cell or an unrelated structure.
  if (2 * move >= skin_) search(positions, setting, move < kSkin ? kSkin : 0);

  EdgeList edges;
  edges.centers.reserve(candidates_.size());
  edges.neighbors.reserve(candidates_.size());
  edges.vectors.reserve(candidates_.size());
  for (int64_t center = 0; center < atoms; ++center) {
    for (int64_t place = starts_[center]; place < starts_[center + 1]; ++place) {
      const auto& [neighbor, shift] = candidates_[place];
      Vector3 d;
      for (int k = 0; k < 3; ++k) d[k] = positions[neighbor][k] - positions[center][k] + shift[k];
      if (d[0] * d[0] + d[1] * d[1] + d[2] * d[2] >= cutoff * cutoff) continue;
      edges.centers.push_back(center);
      edges.neighbors.push_back(neighbor);
      edges.vectors.push_back(d);
    }
  }
  return edges;
}

}  // namespace torchmlip
