// Machine code that is written at run time for one convolution or polynomial (engine/codegen).
// This is what its writers and its callers (cpu/routine_calls.h) agree on.
#pragma once

#include "kernels/arguments.h"

namespace torchmlip {

// The arrays of a routine. Each is passed as the address of the first channel that it works on.
enum RoutineArray {
  kInputs,  // a convolution's source, or a polynomial's factors
  kInputTangents,
  kGradInputs,
  kWeights,  // or the coefficients
  kWeightTangents,
  kGradWeights,
  kOutputs,  // or their gradients
  kEdgeScalars,
  kGeometrySums,  // [edge, kMaxHarmonics] vectors, by the length and by each harmonic but the first
  kRoutineScratch,
  kRoutineArrays,
  kWeightSlopes = kWeightTangents,  // of weights by edge, which come without tangents
};

// A convolution takes this many edges at once. kEdgeScalars has a row of that length for each of
// the harmonics, the taps and the taps' slopes. On duals, a row of tangents follows each.
inline constexpr int kChunkEdges = 64;
inline constexpr int kFirstTapRow = kMaxHarmonics, kFirstSlopeRow = kFirstTapRow + kSplineTaps;

// What a convolution's loops run over. A polynomial's run over the indices of atoms.
struct EdgeRecord {
  int64_t edge;    // in the chunk
  int64_t source;  // the index of the neighbour's first number in the source
  int64_t weight;  // that of the edge's first row in a block of weights
};

// The most scratch that a convolution's routine needs.
inline constexpr int kMostRoutineVectors = 4;
constexpr int64_t routine_scratch_bytes(int64_t moment_count) {
  return 64 * (kMostRoutineVectors * moment_count + 4 * kChunkEdges);
}

// All that a routine depends on, besides the paths or the terms.
struct RoutineKind {
  int vector_bytes, number_bytes;
  int64_t channels;
  bool is_dual = false, has_input_tangents = false, has_weight_tangents = false;
  bool gives_outputs = false, gives_grad_inputs = false, gives_grad_weights = false;
  // Only of a convolution. It `adds` to the outputs or to the geometry's sums, or else assigns.
  bool is_tabulated = false, has_weight_slopes = false;
  bool gives_geometry = false, adds = false;
  int64_t weight_rows = 0;  // where a routine may take several blocks of channels

  bool operator==(const RoutineKind&) const = default;
};

struct Routine {
  void (*run)(const void* const* arrays, const void* records, int64_t count);  // count > 0
  int64_t channels;                                                            // of one call
};

class Routines {
 public:
  // It is written at its first use. `run` is null if the system gave no memory for it.
  virtual Routine get(const RoutineKind& kind) const noexcept = 0;

 protected:
  ~Routines() = default;
};

}  // namespace torchmlip
