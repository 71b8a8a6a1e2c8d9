// The geometry of some edges of one atom: harmonics and spline taps, computed with SIMD lanes over
// edges and kept only while that atom is worked on.
#pragma once

#include "kernels/cpu/pack.h"
#include "kernels/harmonics.h"
#include "kernels/spline.h"

namespace torchmlip::MLIP_TARGET {

inline constexpr int kChunkEdges = 64;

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
  int by_row[kChunkEdges];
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
  void prepare(const Convolution<T>& job, int64_t atom) {
    const int64_t table_rows = job.intervals + kSplineTaps - 1;
    for (int e = 0; e < count; ++e) {
      const int64_t edge = first_edge + e;
      const int64_t neighbor = job.neighbors[edge];
      const int64_t pair = job.species[atom] * job.element_count + job.species[neighbor];
      source_index[e] =
          (job.source_by_element ? job.species[neighbor] : neighbor) * job.source_stride;
      weight_index[e] = job.intervals ? job.pair_tables[pair] * table_rows : edge;
      for (int axis = 0; axis < 3; ++axis) {
        unit[axis].parts[0][e] = job.vectors.value[3 * edge + axis];
        if constexpr (IsDual) {
          unit[axis].parts[1][e] = job.vectors.tangent ? job.vectors.tangent[3 * edge + axis] : 0;
        }
      }
    }
    for (int e = count; e % kLanes<T> != 0; ++e) {  // harmless numbers in the idle lanes
      weight_index[e] = 0;
      for (auto& component : unit) {
        for (auto& part : component.parts) part[e] = 1;
      }
    }
    for (int e = 0; e < count; e += kLanes<T>) prepare_lanes(job, e);
    sort_by_row();
    for (int e = 0; e < count; ++e) weight_index[e] *= job.path_count * kChannelBlock;
  }

  // Counts the smaller keys for each edge: quadratic, but in SIMD and without branches.
  void sort_by_row() {
    using Keys = decltype(Vector<float>{} < Vector<float>{});
    constexpr int lanes = kLanes<float>;
    Keys keys[kChunkEdges / lanes] = {};
    for (int e = 0; e < count;
         ++e) {  // rows that overflow cost only the order, as keys still differ
      keys[e / lanes][e % lanes] = int((weight_index[e] & 0xffffff) * kChunkEdges + e);
    }
    for (int first = 0; first < count; first += lanes) {
      Keys ranks{};
      for (int e = 0; e < count; ++e) ranks -= keys[first / lanes] > keys[e / lanes][e % lanes];
      for (int lane = 0; lane < lanes && first + lane < count; ++lane) {
        by_row[ranks[lane]] = first + lane;
      }
    }
  }

  MLIP_INLINE void prepare_lanes(const Convolution<T>& job, int e) {
    N vector[3] = {unit[0].lanes(e), unit[1].lanes(e), unit[2].lanes(e)};
    const N squared = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
    const N inverse = inverse_root_from(squared, T(1) / square_root<T>(value_of(squared)));
    inverse_length.set_lanes(e, inverse);
    for (int axis = 0; axis < 3; ++axis) {
      vector[axis] = vector[axis] * inverse;
      unit[axis].set_lanes(e, vector[axis]);
    }
    N values[kMaxHarmonics] = {};
    Harmonics<T, N>(vector).evaluate(job.max_degree, values);
    const int harmonic_count = (job.max_degree + 1) * (job.max_degree + 1);
    for (int j = 0; j < harmonic_count; ++j) harmonics[j].set_lanes(e, values[j]);
    if (job.intervals) prepare_spline(job, e, squared * inverse);
  }

  MLIP_INLINE void prepare_spline(const Convolution<T>& job, int e, const N& length) {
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
    for (int lane = 0; lane < kLanes<T>; ++lane) weight_index[e + lane] += knot[lane];
    N tap[kSplineTaps];
    N slope[kSplineTaps];
    spline_taps<T>((position + -__builtin_convertvector(knot, V)) * mask, tap, slope);
    for (int k = 0; k < kSplineTaps; ++k) {
      taps[k].set_lanes(e, tap[k] * mask);
      slopes[k].set_lanes(e, slope[k] * (mask * per_length));
    }
  }
};

}  // namespace torchmlip::MLIP_TARGET
