// Edges that are built on a GPU and stay there: from a neighbour list, or by a search. This
// header is C++17, for the pair style.
#pragma once

#include "engine/backend.h"
#include "engine/planned_model.h"
#include "engine/structure.h"

namespace torchmlip {

namespace cuda {
struct EdgeOutput;
}

// A neighbour list with a skin. Its *points* are the owned atoms, then the ghosts.
struct CandidateList {
  std::vector<int64_t> offsets{0};  // [owned + 1]
  std::vector<int32_t> points;      // the candidates
  // Where every ghost is an image of an owned atom, each point's atom; else empty. With it the
  // network has no ghosts, and so nothing to exchange.
  std::vector<int32_t> atom_of_point;
};

// Each method that returns edges needs the back end's turn, and they hold until the next one.
class GpuEdges {
 public:
  explicit GpuEdges(Backend& backend) : backend_(backend), list_(backend), edges_(backend) {}

  void set_list(const CandidateList& list);

  // For the points of the list. `species` are the atoms'.
  Extent evaluate_listed(Model& model, const std::vector<Vector3>& positions,
                         const std::vector<int64_t>& species, Results& results,
                         const Wanted& wanted, Exchange* exchange);
  Extent evaluate(Model& model, const Structure& structure, const std::vector<int64_t>& species,
                  Results& results, const Wanted& wanted);

  // Their parts. `extent` is known once the back end has been waited for.
  DeviceEdges from_list(const ModelInfo& info, const std::vector<Vector3>& positions,
                        const std::vector<int64_t>& species);
  DeviceEdges search(const ModelInfo& info, const Structure& structure,
                     const std::vector<int64_t>& species);
  Extent extent() const;
  // False if the last search ran out of slots. The next will have more.
  bool had_room();

 private:
  const char* upload(const ModelInfo& info, const std::vector<int64_t>& species, int64_t owned,
                     int64_t slots, cuda::EdgeOutput& output, Bytes first, Bytes second = {});
  template <class Call>
  void launch(const char* kernel, const Call& call);

  Backend& backend_;
  Workspace list_, edges_;
  const int64_t* offsets_ = nullptr;
  const int32_t *candidates_ = nullptr, *atom_of_point_ = nullptr;
  int64_t owned_ = 0, points_ = 0, candidate_count_ = 0;
  std::vector<char> meets_ghost_;
  int64_t slots_per_atom_ = 0;  // of a search
  const void* extents_ = nullptr;
  int64_t extent_count_ = 0;
};

// The one for structures on this back end.
GpuEdges& shared_gpu_edges(Backend& backend);

}  // namespace torchmlip
