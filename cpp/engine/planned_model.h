// What the engine's own callers know of a Model that runs a plan. This header is C++17.
#pragma once

#include "engine/torchmlip.h"

namespace torchmlip {

class Backend;

// Edges in a back end's memory. Atom a has the slots from offsets[a] up to ends[a].
struct DeviceEdges {
  int64_t owned, slots;
  const int64_t *offsets, *ends, *neighbors;
  const double* vectors;
  const std::vector<char>* meets_ghost;  // by owned atom, on the host; null if any may
};

class PlannedModel : public Model {
 public:
  virtual Backend& backend() const = 0;
  virtual void note_passed_over(const std::vector<std::string>& remarks) = 0;

  // The neighbours must lie among `species`.
  virtual void evaluate_on_device(const DeviceEdges& edges, const std::vector<int64_t>& species,
                                  Results& results, const Wanted& wanted, Exchange* exchange) = 0;
};

inline constexpr char kHowToGetExtrapolation[] =
    "That needs a model that this release has trained or fine-tuned to the end, in a file with a "
    "plan, run by the engine";

void require_known_species(const std::vector<int64_t>& species, const ModelInfo& info);

// In arithmetic that any SIMD has: the sign bit tells.
template <class Index>
bool all_below(const Index* indices, int64_t count, int64_t limit) {
  uint64_t outside = 0;
  for (int64_t i = 0; i < count; ++i) {
    outside |= uint64_t(indices[i]) | (uint64_t(limit) - 1 - uint64_t(indices[i]));
  }
  return outside >> 63 == 0;
}

}  // namespace torchmlip
