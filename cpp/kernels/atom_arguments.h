// The jobs that are done atom by atom, over a *list* of each atom's edges. A Launch counts atoms.
// An atom's rows of the list are offsets[atom] .. offsets[atom + 1]. Channels are multiples of
// kChannelBlock. Outputs are assigned, and gradients are added to. This header is C++17.
#pragma once

#include "kernels/arguments.h"

namespace torchmlip {

// Of GemNet's angular functions, from 0 on.
inline constexpr int kMostDegrees = 7;

constexpr int64_t padded(int64_t channels) {
  return (channels + kChannelBlock - 1) / kChannelBlock * kChannelBlock;
}

// Shaped like a job's inputs.
template <class T>
struct AtomGradients {
  T* of[6];
};

struct AtomJob {
  static constexpr int kSharedInputs = 0;  // the first, which several atoms read
  constexpr int64_t scratch_numbers() const { return 0; }
};

// kernels/triplets.h. The output is [rows, degrees, channels].
template <class T>
struct Triplets : AtomJob {
  static constexpr const char* kName = "triplets";
  enum { kFeatures, kHarmonics };  // [rows, channels], [rows, harmonic_stride]

  const int64_t* offsets;
  int64_t channels, degrees, harmonic_stride;
  Input<T> inputs[2];

  constexpr int64_t scratch_numbers() const { return 2 * degrees * degrees * channels; }
};

// For each hop, a row of 1 + 2 slots numbers: the far end's slots in use; for each near slot, the
// far one that has the same atom; and the reverse.
inline constexpr int32_t kLeftOut = -1;  // and `slots` stands for none

// kernels/hops.h. The output is [edges, degrees (degrees + 1) / 2, channels].
// Each atom, owned or not, has its edges in the first of its slots.
template <class T>
struct Hops : AtomJob {
  static constexpr const char* kName = "hops";
  // [atoms, slots, channels], [atoms, slots, unit_stride], [hops, frame_stride],
  // [hops, degrees, channels]
  enum { kFeatures, kUnits, kFrames, kFilters };
  static constexpr int kSharedInputs = 2;

  const int64_t *offsets, *hop_offsets;
  const int64_t* atoms;     // of the launch; null for 0, 1, ...
  const int64_t* hop_ends;  // [hops]
  const int32_t* matches;
  int64_t channels, degrees, slots, unit_stride, frame_stride;
  T softening;
  Input<T> inputs[4];

  constexpr int64_t plane_numbers() const { return padded(slots + 1); }
  constexpr int64_t side_planes() const { return 11 + (2 + degrees) * degrees; }
  constexpr int64_t scratch_numbers() const {
    return 2 * side_planes() * plane_numbers() + (slots + 3) * (2 * degrees + 2) * channels;
  }
};

// kernels/mixing.h: output[r, j, c] = sum over f of weights[r, f, j] * sums[r, f, c]
template <class T>
struct Mixing : AtomJob {
  static constexpr const char* kName = "mixing";
  enum { kSums, kWeights };  // [rows, functions, channels], [rows, weight_stride]

  const int64_t* offsets;
  int64_t channels, functions, outputs, weight_stride;
  Input<T> inputs[2];
};

// What MABNet's two jobs on tensors share. A tensor has the components of the degrees from 1 on.
struct TensorJob : AtomJob {
  static constexpr int kSharedInputs = 1;

  const int64_t *offsets, *neighbors;
  int64_t channels, components, source_stride;
  int64_t harmonic_stride;  // harmonics start at degree 0
};

// kernels/tensors.h. The gates are [rows, channels] for the harmonics, after those for any source:
//   output[atom, m, c] = sum over rows of source[neighbour, m, c] * gate + harmonic[m] * gate
template <class T>
struct TensorMessage : TensorJob {
  static constexpr const char* kName = "tensor_message";
  enum { kSource, kGates, kHarmonics };

  bool has_source;
  Input<T> inputs[3];
};

// kernels/tensors.h. With a = centres[atom] and b = source[neighbour], for each channel:
//   output[row] = a . b - sum over degrees of (a . harmonics) (b . harmonics), or a . b alone
template <class T>
struct TensorOverlap : TensorJob {
  static constexpr const char* kName = "tensor_overlap";
  enum { kSource, kCenters, kHarmonics };

  bool rejects;
  Input<T> inputs[3];
};

// kernels/attention.h. The rows are an atom's partners. Its keys are the slots of the atoms in a
// second list. Queries and outputs are [rows, heads * channels + padded(heads)].
template <class T>
struct Attention : AtomJob {
  static constexpr const char* kName = "attention";
  enum {
    kKeys,         // [atoms, key_stride], which holds [slots, channels]
    kSlotWeights,  // [atoms, slots, weight_stride]
    kKeyWeights,   // [rows of the second list, weight_stride]
    kQueries,
    kPartners,  // [rows, channels]
    kAnchors    // [atoms or rows, 2 * heads * channels + padded(heads)]
  };
  static constexpr int kSharedInputs = 2;

  const int64_t *offsets, *key_offsets, *key_atoms;
  int64_t channels, heads, slots, key_stride, weight_stride;
  int64_t most_keys;
  bool has_bonds;  // if not, there is one slot of weight 1, and no null key
  bool anchors_by_row;
  T cap;  // of the logits; 0 for none
  Input<T> inputs[6];

  constexpr int64_t query_width() const { return heads * channels + padded(heads); }
  constexpr int64_t anchor_width() const { return heads * channels + query_width(); }
  constexpr int64_t scratch_numbers() const { return 17 * padded(most_keys + 1) + 2 * channels; }
};

// kernels/lists.h. Chooses the edges within a radius. With `counts` it only counts them.
template <class T>
struct Listing : AtomJob {
  static constexpr const char* kName = "listing";

  const int64_t* atoms;  // of the launch; null for 0, 1, ...
  const int64_t *edge_offsets, *edge_ends, *edge_neighbors, *species;
  const double* edge_vectors;
  const double* radii;  // [elements, elements]
  int64_t element_count;
  bool with_self;
  int64_t* counts;

  const int64_t* offsets;
  int64_t *edges, *neighbors, *places;  // by row; the atom itself has the edge -1
  int64_t slots;
  int64_t* slot_of_row;  // these three may be null
  T* slot_vectors;       // [atoms, slots, 3]
  T* vectors;            // [rows, 3]
};

// kernels/lists.h. A vector names a neighbour and its image at once. This finds either the slot of
// each row's reverse, or what Hops::matches holds.
template <class T>
struct Matching : AtomJob {
  static constexpr const char* kName = "matching";

  const int64_t *offsets, *neighbors;
  const int64_t* atoms;   // of the launch; null for 0, 1, ...
  const T* vectors;       // [hops, 3]
  const T* slot_vectors;  // [atoms, slots, 3], zero in unused slots
  int64_t slots;
  T cutoff;  // of the edges in the slots
  int64_t* reverses;
  int32_t* matches;
};

// The columns of a row of knots: where a length lies in the radial tables, and the direction. The
// slopes are factors on the differences of the tables' rows.
struct Knots {
  enum { kTaps = 0, kSlopes = kSplineTaps, kFirstRow = 2 * kSplineTaps, kUnit };
};

enum class Geometric { kKnots, kHarmonics, kDirection, kFrame, kCosine, kPolynomial, kBond };

// kernels/list_geometry.h. The output is [rows, width], and the one gradient is the edge vectors'.
template <class T>
struct ListGeometry : AtomJob {
  static constexpr const char* kName = "list_geometry";

  const int64_t *offsets, *edges, *neighbors, *atoms, *species;
  const T* vectors;
  Geometric kind;
  int64_t width;
  int64_t size;  // the intervals of knots, or the highest degree of harmonics
  T length;      // at which the knots end
  int64_t element_count;
  const T* ranges;  // [elements, elements, 2]: where a fading ends, and over what length it falls
};

// kernels/list_geometry.h: output[row] = table(length), or that times or plus the input
template <class T>
struct RadialRows : AtomJob {
  static constexpr const char* kName = "radial_rows";
  enum { kInput, kVectors };  // the latter has a gradient alone
  enum Form { kAlone, kTimes, kPlus };

  const int64_t *offsets, *edges;
  const T* knots;  // [rows, kChannelBlock]
  // [intervals + 5, 2, width]: a row, and the next one less that. In float32, a slope from the rows
  // themselves would lose two digits.
  const T* table;
  int64_t width;
  Form form;
  Input<T> inputs[1];
};

template <class T, class Job>
struct AtomPasses {
  void (*forward)(const Job&, const Launch&, T* output);
  void (*backward)(const Job&, const Launch&, const T* grad_outputs, const AtomGradients<T>&);
};

template <class T, template <class> class... Jobs>
struct AtomKernels : AtomPasses<T, Jobs<T>>... {
  template <template <class> class Loops>
  static constexpr AtomKernels from() {
    return {{Loops<Jobs<T>>::forward, Loops<Jobs<T>>::backward}...};
  }

  template <class Job>
  const AtomPasses<T, Job>& of(const Job&) const {
    return *this;
  }
};

// Those that training uses too, and so run on dual numbers, and those of the engine alone.
template <class T>
using LayerKernels =
    AtomKernels<T, Triplets, Hops, Mixing, TensorMessage, TensorOverlap, Attention>;
template <class T>
using ListKernels = AtomKernels<T, Listing, Matching, ListGeometry, RadialRows>;

}  // namespace torchmlip
