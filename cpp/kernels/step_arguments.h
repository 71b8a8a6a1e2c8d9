// What the kernels of the engine's steps take, beside those of kernels/arguments.h.
// A Launch counts rows: those of a tile, or owned atoms. Widths are multiples of kChannelBlock.
#pragma once

#include "kernels/arguments.h"

namespace torchmlip {

// Row r begins at data + (index ? index[r] : r) * stride. A stride of 0 repeats one row.
template <class T>
struct RowView {
  T* data;
  int64_t stride;
  const int64_t* index = nullptr;
};

// to = factor * from, or to += that
template <class T>
struct RowCopy {
  RowView<const T> from;
  RowView<T> to;
  int64_t width;
  bool add = false;
  T factor = 1;
  bool collides = false;  // several rows may add to one
};

// to = factor * sums, or to += that, for the structure's one row
template <class T>
struct RoundedSums {
  const double* sums;
  double factor;
  T* to;
  int64_t width;
  bool add;
};

// multiply: output[r, k, c] = first[r, k, c] * second[r, c]
// dot:      output[r, c] = sum over k of first[r, k, c] * second[r, k, c]
// scale:    output[r, k, c] = first[r, k, c] * second[r, column]; `second` is one block wide
// project:  output[r, column] += sum over k and c of first[r, k, c] * second[r, k, c]; likewise
template <class T>
struct RowProduct {
  const T* first;
  const T* second;
  T* output;
  int64_t components;
  int64_t channels;
  bool add;
  int64_t column = 0;
};

enum class Function { kSilu, kTanh, kSqrt, kReciprocal, kRelu, kSigmoid };

// output = gain * function(input + shift). With `grad_output`, the output is that times the slope.
template <class T>
struct Activation {
  Function function;
  T gain, shift;
  int64_t width;
  const T* input;
  const T* grad_output;
  T* output;
  bool add;
  const T* value = nullptr;  // the earlier output, which SiLU's slope needs
};

// energies[atom] += scale * (offset + gated . SiLU(hidden) + linear . hidden)
template <class T>
struct Readout {
  int64_t width;
  const T* gated;   // [width]
  const T* linear;  // [width]
  double scale, offset;
  const int64_t* atoms;
  const T* hidden;
  const T* energy_weights;  // [owned], factors on the gradient alone; null for ones
  double* energies;
  T* grad_hidden;  // assigned; null if not wanted
};

// forces[atom, k] = scale * energy_weights[atom] * vectors[r, k, 0]
template <class T>
struct DirectForces {
  double scale;
  const int64_t* atoms;
  const T* vectors;  // [rows, 3, kChannelBlock]
  const T* energy_weights;
  double* forces;
};

inline constexpr int kMostSharedFunctions = kMaxDegree + 1;

// Convolution weights from a few functions of the length, which all pairs of elements share, and a
// few numbers for each pair. For each channel:
//   feature[m] = gate * own[m](r) + sum over k of mixing[m, k] * shared[k](r)
//   weight[p] = feature[p], or with `feature_of_path`, (base[p](r) + offset[p]) * its feature
// The job's one table holds the functions: shared, own, base. The values are: gate, mixing, offset.
template <class T>
struct PairFactors {
  int feature_count, shared_count, function_count, value_count;
  const int* feature_of_path;  // or null
  const int* shared_in_block;  // [channel blocks]: shared_count, or 0 where they are all zero
  const T* values;             // [channel blocks, elements, elements, values, kChannelBlock]
  int64_t most_edges;          // of one atom
};

// The edges of the owned atoms, and what the short-range kernels change in them.
template <class T>
struct EdgeState {
  int64_t element_count;
  const int64_t* species;      // [atoms]
  const int64_t* offsets;      // [owned], where each atom's edges begin
  const int64_t* ends;         // [owned]; on a GPU, unused slots may follow
  const int64_t* neighbors;    // [edges]
  const double* true_vectors;  // [edges, 3]
  T* vectors;                  // [edges, 3], as the network sees them
  T* grad_vectors;             // [edges, 3]
  double* energies;            // [owned]
};

inline constexpr int kScreeningTerms = 4;

// An edge's half of the ZBL repulsion, which an envelope of this order ends at the pair's range.
struct Repulsion {
  const double* by_pair;  // [elements, elements, 3]: range, strength, inverse screening length
  double amplitudes[kScreeningTerms], decays[kScreeningTerms];
  int order;
};

// python/torchmlip/layers/handover.py has the equations.
struct Handover {
  Repulsion repulsion;
  const double* onsets;  // [elements, elements]
  double cutoff, reach, density_onset, depth, width;
  int iterations;
  double* expansions;  // [owned]: lambda, or 0 for an atom whose edges are all unchanged
};

// python/torchmlip/layers/binding.py
struct MeanBinding {
  const double* depths;  // [elements]
  double cutoff, onset;
};

// python/torchmlip/layers/added_core.py
template <class T>
struct AddedCore {
  Repulsion repulsion;
  const double* onsets;  // [elements, elements], or null
  double depth;
  const double* contact_density;  // [elements, elements, 2]: range and rate; null without a barrier
  const double* bases;            // [elements]
  double limit, width, height;
  T* energy_weights;  // [owned], the network's part in each atom's energy
  bool is_shielded;   // behind a handover, it takes the lengths that the network sees
};

// Copies each atom's nearest edges to the start of its range.
template <class T>
struct NeighborCap {
  int64_t count;
  T tie;               // Angstrom^2
  int64_t* ends;       // [owned]
  int64_t* neighbors;  // [edges]
  int64_t* origins;    // [edges], the edge that each one is a copy of
  T* vectors;          // [edges, 3]
};

// All are added to. A virial is the sum of (edge vector) x (gradient), [3, 3].
struct ForceSums {
  double* forces;            // [atoms, 3]
  double* virial;            // or null
  double* center_virials;    // [atoms, 3, 3] by the edges' centres, or null
  double* neighbor_virials;  // by their neighbours; null with the former
};

// `forward` prepares the edges of `atoms` for the network, and `backward` completes their energies
// and gradients.
template <class T, class Job>
struct EdgeTermPasses {
  using Pass = void (*)(const Job&, const EdgeState<T>&, const int64_t* atoms, const Launch&);
  Pass forward, backward;
};

template <class T>
struct StepKernels {
  using Product = void (*)(const RowProduct<T>&, const Launch&);

  void (*copy_rows)(const RowCopy<T>&, const Launch&);
  // The same, where an index leads to rows that other launches have.
  void (*move_rows)(const RowCopy<T>&, const Launch&);
  void (*clear_rows)(T* rows, int64_t width, const Launch&);
  void (*sum_rows)(const T* rows, int64_t width, const Launch&, double* sums);  // adds to them
  void (*round_sums)(const RoundedSums<T>&, const Launch&);
  Product multiply, dot, scale, project;
  void (*activate)(const Activation<T>&, const Launch&);
  void (*read_out)(const Readout<T>&, const Launch&);
  void (*direct_forces)(const DirectForces<T>&, const Launch&);

  int64_t (*factored_scratch_bytes)(const Convolution<T>&, const PairFactors<T>&, int64_t atoms);
  void (*factored_forward)(const Convolution<T>&, const PairFactors<T>&, const Launch&, T* output);
  void (*factored_backward)(const Convolution<T>&, const PairFactors<T>&, const Launch&,
                            const T* grad_output, const ConvolutionGradients<T>&);

  // Rounds the vectors, and clears their gradients and the energies.
  void (*start_edges)(const EdgeState<T>&, const Launch&);
  EdgeTermPasses<T, Handover> handover;
  EdgeTermPasses<T, MeanBinding> mean_binding;
  EdgeTermPasses<T, AddedCore<T>> added_core;
  EdgeTermPasses<T, NeighborCap<T>> neighbor_cap;
  void (*sum_forces)(const EdgeState<T>&, const Launch&, const ForceSums&);
};

}  // namespace torchmlip
