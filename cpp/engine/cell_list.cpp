#include "engine/cell_list.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <string>

namespace torchmlip {
namespace {

// Far above any matter: diamond has about 740 neighbours within 10 Angstrom.
constexpr int64_t kMostNeighbors = 10000;

double dot(const Vector3& a, const Vector3& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

Vector3 cross(const Vector3& a, const Vector3& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

Vector3 plus(const Vector3& a, double factor, const Vector3& b) {
  return {a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]};
}

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

void require_plausible_density(bool holds) {
  if (holds) return;
  throw std::invalid_argument("An atom has more than " + std::to_string(kMostNeighbors) +
                              " neighbours. Are the positions and the cell in Angstrom?");
}

// Replaces the rows that are not periodic by unit vectors normal to all other rows.
void complete_cell(std::array<Vector3, 3>& cell, const std::array<bool, 3>& periodic) {
  std::vector<Vector3> basis;
  const auto remainder = [&](Vector3 vector) {
    for (const Vector3& unit : basis) vector = plus(vector, -dot(vector, unit), unit);
    return vector;
  };
  const auto extend = [&](const Vector3& normal) {
    const double length = std::sqrt(dot(normal, normal));
    require(length > 1e-6 && std::isfinite(length),
            "The cell has no volume along its periodic directions. Give a cell, or switch "
            "periodicity off.");
    return basis.emplace_back(plus({}, 1 / length, normal));
  };
  for (int k = 0; k < 3; ++k) {
    if (periodic[k]) extend(remainder(cell[k]));
  }
  for (int k = 0; k < 3; ++k) {
    if (periodic[k]) continue;
    cell[k] = extend(std::max({remainder({1, 0, 0}), remainder({0, 1, 0}), remainder({0, 0, 1})},
                              [](auto& a, auto& b) { return dot(a, a) < dot(b, b); }));
  }
}

// The bins along one lattice vector, in fractional coordinates.
struct Axis {
  double low = 0;
  double extent = 1;
  double height = 0;  // of the whole extent, in Angstrom
  int64_t bins = 1;
  int64_t reach = 1;  // bins on either side that can hold a neighbour

  int64_t bin_of(double fraction) const {
    return std::clamp<int64_t>(int64_t((fraction - low) / extent * double(bins)), 0, bins - 1);
  }
};

class CellList {
 public:
  CellList(const Vector3* positions, int64_t atoms, const std::array<Vector3, 3>& cell,
           const std::array<bool, 3>& periodic, double cutoff)
      : cell_(cell), periodic_(periodic), cutoff_(cutoff), wrapped_(positions, positions + atoms) {
    std::array<std::vector<double>, 3> fractions;
    for (int k = 0; k < 3; ++k) fractions[k] = measure_and_wrap(k);
    choose_bins(atoms);

    starts_.assign(axes_[0].bins * axes_[1].bins * axes_[2].bins + 1, 0);
    homes_.resize(atoms);
    for (int64_t atom = 0; atom < atoms; ++atom) {
      for (int k = 0; k < 3; ++k) homes_[atom][k] = axes_[k].bin_of(fractions[k][atom]);
      ++starts_[flat(homes_[atom]) + 1];
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    std::vector<int64_t> next = starts_;
    members_.resize(atoms);
    for (int64_t atom = 0; atom < atoms; ++atom) members_[next[flat(homes_[atom])]++] = atom;
  }

  void add_edges_of(int64_t center, EdgeList& edges) const {
    const size_t before = edges.centers.size();
    const Bin home = homes_[center];
    const Vector3 origin = plus({}, -1, wrapped_[center]);
    along(0, home[0], origin, true, [&](int64_t a, const Vector3& first, bool same_a) {
      along(1, home[1], first, same_a, [&](int64_t b, const Vector3& second, bool same_b) {
        along(2, home[2], second, same_b, [&](int64_t c, const Vector3& shift, bool same_image) {
          const int64_t bin = flat({a, b, c});
          for (int64_t member = starts_[bin]; member < starts_[bin + 1]; ++member) {
            const int64_t neighbor = members_[member];
            const Vector3 vector = plus(shift, 1, wrapped_[neighbor]);
            if (dot(vector, vector) >= cutoff_ * cutoff_) continue;
            if (same_image && neighbor == center) continue;
            edges.centers.push_back(center);
            edges.neighbors.push_back(neighbor);
            edges.vectors.push_back(vector);
          }
        });
      });
    });
    require_plausible_neighbors(int64_t(edges.centers.size() - before));
  }

  Bins bins() && {
    const auto [a, b, c] = axes_;
    return {cell_,
            {a.bins, b.bins, c.bins},
            {a.reach, b.reach, c.reach},
            std::move(wrapped_),
            std::move(homes_),
            std::move(starts_),
            std::move(members_)};
  }

 private:
  using Bin = std::array<int64_t, 3>;

  int64_t flat(const Bin& bin) const {
    return (bin[0] * axes_[1].bins + bin[1]) * axes_[2].bins + bin[2];
  }

  // Returns the fractional coordinates along lattice vector k, wrapped if it is periodic.
  std::vector<double> measure_and_wrap(int k) {
    const Vector3 normal = cross(cell_[(k + 1) % 3], cell_[(k + 2) % 3]);
    const Vector3 reciprocal = plus({}, 1 / dot(normal, cell_[k]), normal);
    std::vector<double> fractions;
    for (Vector3& position : wrapped_) {
      const double fraction = dot(position, reciprocal);
      require(std::isfinite(fraction), "A position is not a finite number.");
      const double turns = periodic_[k] ? std::floor(fraction) : 0;
      position = plus(position, -turns, cell_[k]);
      fractions.push_back(fraction - turns);
    }
    Axis& axis = axes_[k];
    if (!periodic_[k]) {
      const auto [low, high] = std::minmax_element(fractions.begin(), fractions.end());
      axis.low = *low;
      axis.extent = std::max(*high - *low, cutoff_);
    }
    axis.height = axis.extent / std::sqrt(dot(reciprocal, reciprocal));
    return fractions;
  }

  void choose_bins(int64_t atoms) {
    for (Axis& axis : axes_) axis.bins = int64_t(std::clamp(axis.height / cutoff_, 1.0, 1e6));
    // Vacuum must not cost memory.
    while (axes_[0].bins * axes_[1].bins * axes_[2].bins > 8 * atoms) {
      std::max_element(axes_.begin(), axes_.end(), [](auto& a, auto& b) {
        return a.bins < b.bins;
      })->bins /= 2;
    }
    double visited = 1;
    for (Axis& axis : axes_) {
      const double reach = std::ceil(cutoff_ * double(axis.bins) / axis.height);
      visited *= 2 * reach + 1;
      require_plausible_density(visited <= 10 * kMostNeighbors);
      axis.reach = int64_t(reach);
    }
  }

  // visit(bin, shift to that image, whether it is still the centre's own image)
  template <class Visit>
  void along(int k, int64_t home, const Vector3& shift, bool same_image, const Visit& visit) const {
    const Axis& axis = axes_[k];
    for (int64_t unwrapped = home - axis.reach; unwrapped <= home + axis.reach; ++unwrapped) {
      int64_t bin = unwrapped, image = 0;
      for (; bin < 0; bin += axis.bins) --image;
      for (; bin >= axis.bins; bin -= axis.bins) ++image;
      if (image != 0 && !periodic_[k]) continue;
      visit(bin, plus(shift, double(image), cell_[k]), same_image && image == 0);
    }
  }

  std::array<Vector3, 3> cell_;
  std::array<bool, 3> periodic_;
  double cutoff_;
  std::vector<Vector3> wrapped_;
  std::array<Axis, 3> axes_;
  std::vector<Bin> homes_;        // [atoms]
  std::vector<int64_t> starts_;   // [bins + 1], into members_
  std::vector<int64_t> members_;  // [atoms], sorted by bin
};

}  // namespace

void require_plausible_neighbors(int64_t count) {
  require_plausible_density(count <= kMostNeighbors);
}

Bins sort_into_bins(const Vector3* positions, int64_t atoms, Cell cell,
                    std::array<bool, 3> periodic, double cutoff) {
  complete_cell(cell, periodic);
  return atoms == 0 ? Bins{} : CellList(positions, atoms, cell, periodic, cutoff).bins();
}

EdgeList find_neighbors(const Vector3* positions, int64_t atoms, std::array<Vector3, 3> cell,
                        std::array<bool, 3> periodic, double cutoff) {
  require(cutoff > 0 && std::isfinite(cutoff), "The cutoff must be a positive number.");
  complete_cell(cell, periodic);
  EdgeList edges;
  if (atoms == 0) return edges;
  const CellList bins(positions, atoms, cell, periodic, cutoff);
  for (int64_t center = 0; center < atoms; ++center) bins.add_edges_of(center, edges);
  return edges;
}

}  // namespace torchmlip
