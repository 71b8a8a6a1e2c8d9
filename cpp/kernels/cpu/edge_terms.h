// What the kernels over edges share: reading weights, and the gradients of those and of the
// vectors.
#pragma once

#include "kernels/cpu/edge_chunk.h"

namespace torchmlip::MLIP_TARGET {

// Without `General` this serves dynamics: the weights are tables, and no gradient with respect to
// them is wanted.
template <class T, bool IsDual, bool General>
struct EdgeWeights {
  using V = Channels<T, IsDual>;
  using N = Number<V, IsDual>;
  using S = Number<T, IsDual>;

  const Convolution<T>& job;
  const EdgeChunk<T, IsDual>& chunk;
  int64_t row_numbers;  // path_count * kChannelBlock, where the caller may know it as a constant

  // `index` is that of the weight in the edge's first row. `slope` is left alone if there is none.
  template <bool WithSlope>
  MLIP_INLINE void load(int e, int64_t index, N& weight, N& slope) const {
    if (General && !job.intervals) {
      weight = V::template at<IsDual>(job.weights, index);
      if constexpr (!IsDual) {
        if (job.weight_slopes) slope = V::at(job.weight_slopes + index);
      }
      return;
    }
    S taps[kSplineTaps], slopes[kSplineTaps];
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      taps[k] = chunk.taps[k][e];
      slopes[k] = chunk.slopes[k][e];
    }
    const auto interpolate = [&](auto dual_table) __attribute__((always_inline)) {
      const auto row = [&](int k) {
        return V::template at<dual_table>(job.weights, index + k * row_numbers);
      };
      if constexpr (WithSlope) {
        spline_value_and_slope(taps, slopes, row, weight, slope);
      } else {
        weight = spline_value(taps, row);
      }
    };
    if (IsDual && job.weights.tangent) {
      interpolate(std::bool_constant<IsDual>{});
    } else {
      interpolate(std::false_type{});
    }
  }

  // `gradient` is shaped like the weights, or null.
  MLIP_INLINE void add_gradient(int e, int64_t index, const N& grad_weight, T* gradient) const {
    if (!General || !gradient) return;
    if (!job.intervals) return result_of(grad_weight).add_to(gradient + index);
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      result_of(grad_weight * chunk.taps[k][e]).add_to(gradient + index + k * row_numbers);
    }
  }
};

// The gradients with respect to each edge's length (entry 0, as Y_0 is constant) and harmonics, not
// yet summed over lanes.
template <class T, bool IsDual, int MostHarmonics>
struct GeometryGradient {
  using Sum = Number<Vector<T>, IsDual>;

  Sum sums[kChunkEdges][MostHarmonics];

  MLIP_INLINE void clear(int begin, int end, int max_degree) {
    const int padded = (end + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
    for (int j = 0; j < first_harmonic(max_degree + 1); ++j) {
      for (int e = begin; e < padded; ++e) sums[e][j] = Sum{};
    }
  }

  // Sums over channels, which turns the lanes from channels into edges, then applies the chain
  // rule.
  MLIP_INLINE void add_to_vectors(const EdgeChunk<T, IsDual>& chunk, int max_degree,
                                  T* grad_vectors) const {
    for (int e = 0; e < chunk.count; e += kLanes<T>) {
      Sum grad_outputs[kMaxHarmonics];
      for (int j = 0; j < first_harmonic(max_degree + 1); ++j) {
        const auto value = sum_each<T>([&](int k) { return value_of(sums[e + k][j]); });
        if constexpr (IsDual) {
          grad_outputs[j] = {value, sum_each<T>([&](int k) { return sums[e + k][j].tangent; })};
        } else {
          grad_outputs[j] = value;
        }
      }
      const Sum unit[3] = {chunk.unit[0].lanes(e), chunk.unit[1].lanes(e), chunk.unit[2].lanes(e)};
      Sum gradient[3];
      edge_vector_gradient<T>(unit, chunk.inverse_length.lanes(e), max_degree, grad_outputs,
                              gradient);
      T* to = grad_vectors + 3 * (chunk.first_edge + e);
      for (int lane = 0; lane < kLanes<T> && e + lane < chunk.count; ++lane) {
        for (int axis = 0; axis < 3; ++axis) to[3 * lane + axis] += result_of(gradient[axis])[lane];
      }
    }
  }
};

}  // namespace torchmlip::MLIP_TARGET
