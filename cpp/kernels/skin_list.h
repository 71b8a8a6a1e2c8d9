// A neighbour search that keeps its candidates while the atoms move little.
#pragma once

#include "kernels/neighbors.h"

namespace torchmlip {

class SkinList {
 public:
  // The edges of `find_neighbors`, in an order that does not depend on earlier calls.
  EdgeList edges(const Vector3* positions, int64_t atoms, const std::array<Vector3, 3>& cell,
                 const std::array<bool, 3>& periodic, double cutoff);

  int64_t searches() const { return searches_; }

 private:
  struct Candidate {
    int64_t neighbor;
    Vector3 shift;  // from the neighbour's given position to its image
  };
  struct Setting {
    int64_t atoms = -1;
    std::array<Vector3, 3> cell{};
    std::array<bool, 3> periodic{};
    double cutoff = 0;
    bool operator==(const Setting&) const = default;
  };

  void search(const Vector3* positions, const Setting& setting, double skin);

  Setting setting_;
  double skin_ = 0;
  int64_t searches_ = 0;
  std::vector<Vector3> searched_;  // the positions at the last search
  std::vector<int64_t> starts_;    // [atoms + 1], into candidates_
  std::vector<Candidate> candidates_;
};

}  // namespace torchmlip
