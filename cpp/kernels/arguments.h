// What the kernels take: plain pointers and sizes, owned by the caller and checked by it.
#pragma once

#include <cstdint>

namespace torchmlip {

// Channels are stored in blocks of this many, a multiple of every SIMD width.
inline constexpr int kChannelBlock = 16;
inline constexpr int kMaxDegree = 4;
inline constexpr int kMaxWidth = 2 * kMaxDegree + 1;
inline constexpr int kMaxHarmonics = (kMaxDegree + 1) * (kMaxDegree + 1);
// Table rows that one distance reads: the spline is quintic.
inline constexpr int kSplineTaps = 6;

class Routines;  // kernels/routines.h

// An array, and the direction along which a pass on dual numbers differentiates (null: zero).
template <class T>
struct Input {
  const T* value;
  const T* tangent;
};

// One call's share of a job.
struct Launch {
  int64_t begin;  // its rows
  int64_t end;
  void* scratch;  // aligned to 64 bytes, of the size that the kernel asks for
  void* stream;   // on a GPU, its engine/gpu/stream.h
};

// One coupling of a source degree with an edge degree.
struct ConvolutionPath {
  int source_first;  // first component of the source
  int source_width;  // 2 l1 + 1
  int edge_degree;   // l2
  int moment_first;  // the moments of the paths before it
  int term_begin;
  int term_end;
};

// output[output] += value * the path's moment[moment], with moment = i * (2 l2 + 1) + j.
// A path's terms are sorted by moment.
template <class T>
struct CouplingTerm {
  int moment;
  int output;
  T value;
};

// Where a table's functions are not smooth, a second spline begins. Its rows follow all those of
// the first, so kSplineTaps - 1 of the table's intervals are never used.
template <class T>
struct SplineJoint {
  T length;
  int intervals_before;  // 0 for a table of one spline
};

// output[a, k, c] = sum over edges e of atom a, and over paths p, of
//   weight[e, p, c] * G_p[i, j, k] * source[neighbor(e), i, c] * Y_j(direction of e)
template <class T>
struct Convolution {
  int64_t channels;        // a multiple of kChannelBlock
  int64_t source_stride;   // numbers from one atom's source to the next; 0 if all share one
  bool source_by_element;  // the source has a row for each element, not for each atom
  int64_t output_width;    // components of the output
  int max_degree;          // of the harmonics
  int moment_count;        // of all paths
  int most_moments;        // of one path
  int path_count;
  const ConvolutionPath* paths;
  const CouplingTerm<T>* terms;
  const Routines* routines;  // of those paths and terms, for a CPU; or null

  const int64_t* centers;    // the atom of each row of the output; null if row a is atom a
  const int64_t* offsets;    // [owned + 1], the edges of atom a are offsets[a] .. offsets[a + 1]
  const int64_t* ends;       // [owned], in place of offsets[a + 1]; or null
  const int64_t* neighbors;  // [edges]
  Input<T> source;           // [atoms, components, channels]
  Input<T> vectors;          // [edges, 3]
  Input<T> weights;          // [channel blocks, weight_rows, paths, kChannelBlock]
  int64_t weight_rows;
  const T* weight_slopes;  // in the length, for weights by edge; or null. For a CPU only.

  // With intervals == 0 there is a row of weights for each edge. Otherwise the rows are B-spline
  // coefficients on [0, cutoff]: intervals + kSplineTaps - 1 for each table.
  int64_t intervals;
  T cutoff;
  SplineJoint<T> joint;
  int64_t element_count;
  const int64_t* species;      // [atoms]
  const int64_t* pair_tables;  // [elements, elements], the table by centre and neighbour
};

// The message (kernels/message.h) takes a Convolution of two or three paths, without reading their
// descriptions. Its output is a scalar and a vector.
inline constexpr int kMessageWidth = 4;

// Shaped like the inputs, and added to; null where not wanted. Weights by edge must start as zero.
template <class T>
struct ConvolutionGradients {
  T* source;
  T* vectors;
  T* weights;
};

// One degree of a linear map: each of its rows is `depth` numbers in and `width` numbers out.
struct LinearBlock {
  int64_t rows;   // 2 l + 1
  int64_t depth;  // both are multiples of kChannelBlock
  int64_t width;
  int64_t input_first;  // of its first row, among an atom's numbers
  int64_t output_first;
  int64_t weight_first;
};

// output[a, row, :] = input[a, row, :] @ the matrix of the row's block and the atom's element
struct Linear {
  int block_count;
  LinearBlock blocks[kMaxDegree + 1];
  int64_t input_stride;  // numbers from one atom to the next
  int64_t output_stride;
  int64_t element_stride;  // numbers from one element's matrices to the next; 0 if all share them
  // [atoms], atom indices with equal elements side by side. A product takes null for 0, 1, ...
  const int64_t* order;
  const int64_t* species;  // [atoms]
};

// The terms before `term_end`, from the previous pair's on, share the factor x[first] * x[second].
struct PolynomialPair {
  int32_t first;
  int32_t second;
  int32_t term_end;
};

// The terms that name this slot share the factor x[third] and are added to y[output].
struct PolynomialSlot {
  int32_t third;
  int32_t output;
};

// A GPU's order of the terms. With z = (x, 1, the outputs' gradients, 0), each *result* is
//   sum over its groups of z[factor] * sum over their terms of coefficient * z[first] * z[second].
// The results are the outputs, and then the gradients by the inputs.
struct GatheredTerm {
  uint16_t first, second;
  int32_t coefficient;  // its place in a block of channels
};

// One load's worth. The terms of a group are sorted by `first`, and filled up with a zero.
struct alignas(16) TwoTerms {
  GatheredTerm of[2];
};

struct alignas(16) TermGroup {
  int32_t begin, end, factor;
};

struct GatheredTerms {
  const int32_t* first_groups;  // [results + 1]
  const TermGroup* groups;
  const TwoTerms* terms;
};

// The monomials of a polynomial of degree three at most. Factor `input_width` is the constant 1.
struct PolynomialTerms {
  int input_width;
  int output_width;
  int pair_count;
  int slot_count;
  int term_count;
  const PolynomialPair* pairs;
  const PolynomialSlot* slots;
  const int32_t* term_slots;  // [terms]
  GatheredTerms gathered;     // on a GPU, in place of those three
  const Routines* routines;   // of these terms, for a CPU; or null
};

// y[a, o, c] = sum over terms t with output o of coefficient[element(a), t, c] * three factors of x
template <class T>
struct Polynomial {
  PolynomialTerms terms;
  int64_t channels;        // a multiple of kChannelBlock
  const int64_t* order;    // [atoms], atom indices with equal elements side by side; CPU only
  const int64_t* species;  // [atoms]
  Input<T> input;          // [atoms, input_width, channels]
  Input<T> coefficients;   // [elements, channel blocks, terms, kChannelBlock]
};

// Shaped like the inputs; null where not wanted. `input` is assigned, `coefficients` is added to.
template <class T>
struct PolynomialGradients {
  T* input;
  T* coefficients;
};

}  // namespace torchmlip
