// The geometry of some edges of one atom: harmonics and spline taps, computed with SIMD lanes over
// edges and kept only while that atom is worked on.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cpu/pack.h"
#include "kernels/harmonics.h"
#include "kernels/routines.h"
#include "kernels/spline.h"

namespace torchmlip::MLIP_TARGET {

// The channels that a convolution works on at once. With two vectors, each of an edge's scalars
// is loaded once for two multiply-adds; duals get that from their two halves.
template <class T, bool IsDual>
using Channels = Pack<T, !IsDual && 2 * kLanes<T> <= kChannelBlock ? 2 : 1>;

constexpr int first_harmonic(int degree) { return degree * degree; }

// One number for each edge of a chunk.
template <class T, bool IsDual>
struct PerEdge {
  alignas(kVectorBytes) T parts[IsDual ? 2 : 1][kChunkEdges];

  MLIP_INLINE Number<T, IsDual> operator[](int edge) const {
    if constexpr (IsDual) {
      return {parts[0][edge], parts[1][edge]};
    } else {
      return parts[0][edge];
    }
  }
  MLIP_INLINE Number<Vector<T>, IsDual> lanes(int edge) const {
    return load<IsDual>(Input<T>{parts[0], parts[IsDual]}, edge);
  }
  MLIP_INLINE void set_lanes(int edge, const Number<Vector<T>, IsDual>& number) {
    store(parts[0] + edge, value_of(number));
    if constexpr (IsDual) store(parts[1] + edge, number.tangent);
  }
};

template <class T, bool IsDual>
struct EdgeChunk {
  using V = Vector<T>;
  using N = Number<V, IsDual>;

  int64_t first_edge;
  int count;
  // The edges by rising weight_index, so that each finds some of its table rows in cache.
  EdgeRecord by_row[kChunkEdges];
  int64_t source_index[kChunkEdges];  // of the neighbour's first number in the source
  int64_t weight_index[kChunkEdges];  // of the edge's first row in a block of weights
  PerEdge<T, IsDual> unit[3];
  PerEdge<T, IsDual> inverse_length;
  PerEdge<T, IsDual> harmonics[kMaxHarmonics];
  PerEdge<T, IsDual> taps[kSplineTaps];
  PerEdge<T, IsDual> slopes[kSplineTaps];  // per unit of length

  // Prepares the edges of one row of the output in chunks of equal size, and calls `work` on each.
  template <class Work>
  MLIP_INLINE void for_each(const Convolution<T>& job, int64_t row, const Work& work) {
    const int64_t atom = job.centers ? job.centers[row] : row;
    const int64_t begin = job.offsets[atom];
    const int64_t edges = (job.ends ? job.ends[atom] : job.offsets[atom + 1]) - begin;
    const int64_t chunks = (edges + kChunkEdges - 1) / kChunkEdges;
    for (int64_t chunk = 0; chunk < chunks; ++chunk) {
      first_edge = begin + edges * chunk / chunks;
      count = static_cast<int>(begin + edges * (chunk + 1) / chunks - first_edge);
      prepare(job, atom);
      work();
    }
  }

 private:
  typedef int32_t Knots __attribute__((vector_size(4 * kLanes<T>), may_alias));

  void prepare(const Convolution<T>& given, int64_t atom) {
    const Convolution<T> job = given;  // which no store below can change
    const int edges = count;
    gather(job, atom);
    alignas(kVectorBytes) int32_t knots[kChunkEdges], ranks[kChunkEdges];
    for (int e = 0; e < edges; e += kLanes<T>) prepare_lanes(job, e, knots);
    if (job.intervals) {
      for (int e = 0; e < edges; ++e) weight_index[e] += knots[e];
    }
    rank_by_row(ranks);
    for (int e = 0; e < edges; ++e) {
      weight_index[e] *= job.path_count * kChannelBlock;
      by_row[ranks[e]] = {e, source_index[e], weight_index[e]};
    }
  }

  // It leaves the vectors in `unit`, and the first row of each edge's table in `weight_index`.
  MLIP_INLINE void gather(const Convolution<T>& job, int64_t atom) {
    const int edges = count;
    const int64_t first = first_edge, table_rows = job.intervals + kSplineTaps - 1;
    const int64_t first_pair = job.species[atom] * job.element_count;
    for (auto& component : unit) {  // harmless numbers in the idle lanes
      for (auto& part : component.parts)
        store(part + (edges - 1) / kLanes<T> * kLanes<T>, V{} + T(1));
    }
    for (int e = 0; e < edges; ++e) {
      const int64_t edge = first + e, neighbor = job.neighbors[edge],
                    element = job.species[neighbor];
      source_index[e] = (job.source_by_element ? element : neighbor) * job.source_stride;
      weight_index[e] = job.intervals ? job.pair_tables[first_pair + element] * table_rows : edge;
      MLIP_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        unit[axis].parts[0][e] = job.vectors.value[3 * edge + axis];
        if constexpr (IsDual) {
          unit[axis].parts[1][e] = job.vectors.tangent ? job.vectors.tangent[3 * edge + axis] : 0;
        }
      }
    }
  }

  // Counts the smaller keys for each edge: quadratic, but in SIMD and without branches.
  MLIP_INLINE void rank_by_row(int32_t* ranks) const {
    typedef int32_t Keys __attribute__((vector_size(kVectorBytes), may_alias));
    constexpr int lanes = kLanes<float>;
    const int edges = count;
    alignas(kVectorBytes) int32_t keys[kChunkEdges];
    *reinterpret_cast<Keys*>(keys + (edges - 1) / lanes * lanes) = Keys{};
    // Rows that overflow cost only the order, as the keys still differ.
    for (int e = 0; e < edges; ++e)
      keys[e] = int32_t((weight_index[e] & 0xffffff) * kChunkEdges + e);
    for (int first = 0; first < edges; first += lanes) {
      const Keys own = *reinterpret_cast<const Keys*>(keys + first);
      Keys smaller{};
      for (int e = 0; e < edges; ++e) smaller = own > keys[e] ? smaller + 1 : smaller;
      *reinterpret_cast<Keys*>(ranks + first) = smaller;
    }
  }

  MLIP_INLINE void prepare_lanes(const Convolution<T>& job, int e, int32_t* knots) {
    N vector[3] = {unit[0].lanes(e), unit[1].lanes(e), unit[2].lanes(e)};
    const N squared = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
    const N inverse = inverse_root_from(squared, T(1) / square_root<T>(value_of(squared)));
    inverse_length.set_lanes(e, inverse);
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      vector[axis] = vector[axis] * inverse;
      unit[axis].set_lanes(e, vector[axis]);
    }
    with_degree(job.max_degree, [&](auto degree) __attribute__((always_inline)) {
      constexpr int harmonic_count = first_harmonic(degree + 1);
      N values[harmonic_count];
      Harmonics<T, N, degree>(vector).evaluate(degree, values);
      _Pragma("GCC unroll 25") for (int j = 0; j < harmonic_count; ++j) {
        harmonics[j].set_lanes(e, values[j]);
      }
    });
    if (job.intervals) prepare_spline(job, e, squared * inverse, knots);
  }

  MLIP_INLINE void prepare_spline(const Convolution<T>& job, int e, const N& length,
                                  int32_t* knots) {
    using Integers = decltype(V{} < V{});
    const SplinePiece<T> inner = inner_piece(job), outer = outer_piece(job);
    const Integers is_inner = value_of(length) < outer.start;
    const auto chosen = [&](T SplinePiece<T>::* part) {
      return is_inner ? V{} + inner.*part : V{} + outer.*part;
    };
    const V per_length = chosen(&SplinePiece<T>::per_length);
    const N position =
        (length + -chosen(&SplinePiece<T>::start)) * per_length + chosen(&SplinePiece<T>::first);
    // Beyond the cutoff, and for a length that is NaN, the first rows are read and multiplied by 0.
    const Integers inside = value_of(position) < T(job.intervals);
    const V mask = inside ? V{} + T(1) : V{};
    const Integers knot = __builtin_convertvector(inside ? value_of(position) : V{}, Integers);
    *reinterpret_cast<Knots*>(knots + e) = __builtin_convertvector(knot, Knots);
    N tap[kSplineTaps];
    N slope[kSplineTaps];
    spline_taps<T>((position + -__builtin_convertvector(knot, V)) * mask, tap, slope);
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      taps[k].set_lanes(e, tap[k] * mask);
      slopes[k].set_lanes(e, slope[k] * (mask * per_length));
    }
  }
};

}  // namespace torchmlip::MLIP_TARGET
