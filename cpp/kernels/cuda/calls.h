// The one argument of each CUDA kernel. The host fills these, so there is no CUDA in this header.
#pragma once

#include <cmath>

#include "kernels/atom_arguments.h"
#include "kernels/step_arguments.h"

namespace torchmlip::cuda {

inline constexpr int kWarp = 32;
inline constexpr int kBlockThreads = 128;  // fewer only where their shared memory would not fit
// Half a warp takes one block of channels, so that any number of channels fills the warps.
inline constexpr int kTeam = kChannelBlock;

struct RowRange {
  int64_t begin, end;
  bool operator==(const RowRange&) const = default;
};

// A convolution or a message. Each thread has an edge's record and `lane_numbers` in shared memory.
template <class T>
struct EdgeCall {
  Convolution<T> job;
  PairFactors<T> factors;
  RowRange rows;
  T* output;
  const T* grad_output;
  ConvolutionGradients<T> gradients;
  int record_bytes, lane_numbers;
};

inline constexpr int kMostRows = 3;  // of a path's moments in registers at once

// An odd multiple of 16 bytes, so that the records of a warp lie in different banks.
constexpr int edge_record_bytes(int number_bytes, int max_degree) {
  const int of_splines = 2 * ((kSplineTaps * number_bytes + 8 + 15) / 16 * 16);
  const int numbers = 5 + (max_degree + 1) * (max_degree + 1);
  return ((of_splines + numbers * number_bytes + 15) / 16 | 1) * 16;
}

// With `output` and `grad_input` but no `grad_output`, the latter is 1.
template <class T>
struct PolynomialCall {
  Polynomial<T> job;
  RowRange rows;
  T* output;
  const T* grad_output;
  PolynomialGradients<T> gradients;
};

// Each atom has a scratch of its own.
template <class T, class Job>
struct AtomCall {
  Job job;
  RowRange rows;
  bool is_backward;
  T *scratch, *output;
  const T* grad_output;
  AtomGradients<T> gradients;
};

// One degree of a Linear. All three arrays are aligned to 16 bytes.
template <class T>
struct BlockProduct {
  LinearBlock block;
  int64_t input_stride, output_stride, element_stride;
  const int64_t *order, *species;
  const T *input, *factor;  // the latter is the matrices, or for their gradient the output's
  T* output;
  bool add;
};

template <class T>
struct MatrixGradientCall {
  static constexpr int kAtoms = 32;  // that a thread sums over
  BlockProduct<T> product;
  RowRange rows;
};

template <class T>
struct RowSum {
  const T* rows;
  int64_t width;
  double* sums;
};

enum class RowWork {
  kCopy,  // from null, it clears
  kSum,
  kRound,
  kMultiply,
  kDot,
  kScale,
  kProject,
  kActivate,
  kReadOut,
  kDirectForces,
  kLinear
};

template <class T>
struct RowTask {
  RowWork work;
  bool follows;  // it must wait for the tasks before it
  union {
    char nothing;
    RowCopy<T> copy;
    RowSum<T> sum;
    RoundedSums<T> rounded;
    RowProduct<T> product;
    Activation<T> activation;
    Readout<T> readout;
    DirectForces<T> direct;
    BlockProduct<T> linear;
  };
};

// Steps that need nothing from other rows share a launch: a block takes its rows through them all.
template <class T>
struct RowProgram {
  static constexpr int kBlockRows = 16, kMostTasks = 28;
  RowRange rows;
  int task_count;
  RowTask<T> tasks[kMostTasks];
};
static_assert(sizeof(RowProgram<double>) <= 4096, "CUDA's limit on a kernel's arguments");

template <class T, class Job>
struct EdgeTermCall {
  Job job;
  EdgeState<T> state;
  const int64_t* atoms;
  RowRange rows;
  bool is_backward;
};

template <class T>
struct EdgeWalkCall {
  EdgeState<T> state;
  RowRange rows;
  ForceSums sums;
};

// The extremes of some atoms' edges: engine/structure.h explains them.
struct ExtentPart {
  double closeness = 1, length = 0;
  double highest = -INFINITY, lowest = INFINITY, density_sum = 0, shortest_length = INFINITY;
  int32_t center = -1, neighbor = -1, densest = -1, loneliest = -1;
  int64_t most_edges = 0;  // also those that found no slot

  // Of equal atoms the first is named.
  constexpr void merge(const ExtentPart& other) {
    if (other.closeness > closeness || (other.closeness == closeness && other.center < center)) {
      closeness = other.closeness, length = other.length;
      center = other.center, neighbor = other.neighbor;
    }
    if (other.highest > highest || (other.highest == highest && other.densest < densest)) {
      highest = other.highest, densest = other.densest;
    }
    if (other.lowest < lowest || (other.lowest == lowest && other.loneliest < loneliest)) {
      lowest = other.lowest, loneliest = other.loneliest;
    }
    density_sum += other.density_sum;
    if (other.shortest_length < shortest_length) shortest_length = other.shortest_length;
    if (other.most_edges > most_edges) most_edges = other.most_edges;
  }
};

// Atom a's edges go to the slots from offsets[a] on, and end at ends[a].
struct EdgeOutput {
  int64_t owned, element_count;
  double reach, cutoff;
  const int64_t* species;
  const double* shortest_distances;  // [elements, elements]
  int64_t *ends, *neighbors;
  double* vectors;
  ExtentPart* extents;  // [blocks]
};

struct ListedEdgesCall {
  EdgeOutput output;
  const int64_t* offsets;        // [owned + 1], of the candidates
  const int32_t* candidates;     // points
  const int32_t* atom_of_point;  // or null, if they are the same
  const double* positions;       // [points, 3]
};

// Each atom has `slots` slots. engine/cell_list.h explains the bins.
struct SearchedEdgesCall {
  EdgeOutput output;
  int64_t* offsets;
  int64_t slots;
  double cell[3][3];
  int32_t bins[3], reach[3];
  bool periodic[3];
  const double* positions;  // [atoms, 3], wrapped
  const int64_t *homes, *starts, *members;
};

// Thread t writes t * t + seed.
struct ProbeCall {
  int32_t* output;
  int32_t seed;
};

}  // namespace torchmlip::cuda
