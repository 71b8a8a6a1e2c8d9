// The convolution's gradients on a CPU. Paths are innermost, so that an edge's table rows are read
// in one sweep and its gradients by the harmonics stay in registers.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cpu/edge_chunk.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
class ConvolutionBackward {
  using V = Channels<T, IsDual>;
  using N = Number<V, IsDual>;
  using S = Number<T, IsDual>;
  using Sum = Number<Vector<T>, IsDual>;  // over some channels

 public:
  ConvolutionBackward(const Convolution<T>& job, const ConvolutionGradients<T>& gradients,
                      void* scratch)
      : job_(job), gradients_(gradients), seeds_(static_cast<V*>(scratch)) {}

  // `seed` is the gradient by this row of the output.
  void run(int64_t row, const T* seed) {
    chunk_.for_each(job_, row, [&] {
      if (gradients_.vectors) clear_geometry_gradient();
      for (int64_t channel = 0; channel < job_.channels; channel += V::kNumbers) {
        seed_moments(seed + channel);
        if (!gradients_.vectors) {
          pull_back_edges<false, true>(channel);
        } else if (IsDual || gradients_.weights || !job_.intervals) {
          pull_back_edges<true, true>(channel);
        } else {
          pull_back_edges<true, IsDual>(channel);
        }
      }
      if (gradients_.vectors) add_vector_gradient();
    });
  }

 private:
  MLIP_INLINE void seed_moments(const T* seed) {
    V* seeds = seeds_;
    const int64_t channels = job_.channels;
    for (int m = 0, count = job_.moment_count; m < count; ++m) seeds[m] = V{};
    for (int p = 0; p < job_.path_count; ++p) {
      const ConvolutionPath path = job_.paths[p];
      const CouplingTerm<T>* end = job_.terms + path.term_end;
      for (const CouplingTerm<T>* term = job_.terms + path.term_begin; term < end; ++term) {
        seeds[path.moment_first + term->moment] +=
            V::at(seed + term->output * channels) * term->value;
      }
    }
  }

  // Without `General` this is the pass of dynamics: tables, and no gradient by them.
  template <bool ByVectors, bool General>
  __attribute__((noinline)) void pull_back_edges(int64_t channel) {
    const int64_t block = blocked_index(channel, job_.weight_rows * job_.path_count);
    const ConvolutionPath* const end = job_.paths + job_.path_count;
    for (int n = 0; n < chunk_.count; ++n) {
      const int e = chunk_.by_row[n];
      Cursor at{job_.paths, seeds_, block + chunk_.weight_index[e]};
      while (at.path < end) {
        with_degree(at.path->edge_degree, [&](auto degree) __attribute__((always_inline)) {
          pull_back_paths<degree, ByVectors, General>(e, chunk_.source_index[e] + channel, at, end);
        });
      }
    }
  }

  struct Cursor {
    const ConvolutionPath* path;
    const V* seeds;
    int64_t weight;
  };

  // One edge's paths from the cursor on, for as long as they have this edge degree.
  template <int Degree, bool ByVectors, bool General>
  MLIP_INLINE void pull_back_paths(int e, int64_t first_source, Cursor& at,
                                   const ConvolutionPath* end) {
    constexpr int width = 2 * Degree + 1;
    constexpr bool by_direction = ByVectors && Degree > 0;
    const Input<T> sources = job_.source;
    const int64_t channels = job_.channels;
    T* const by_source = gradients_.source;
    Sum* const geometry = geometry_gradient_[e];
    Sum by_harmonics[width];
    if constexpr (by_direction) {
      MLIP_UNROLL
      for (int j = 0; j < width; ++j) by_harmonics[j] = geometry[first_harmonic(Degree) + j];
    }
    do {
      N weight, slope{}, by_weight{};
      load_weight<ByVectors, General>(e, at.weight, weight, slope);
      int64_t index = first_source + at.path->source_first * channels;
      for (int rows = at.path->source_width; rows > 0; --rows, index += channels) {
        S harmonics[width];
        MLIP_UNROLL
        for (int j = 0; j < width; ++j)
          harmonics[j] = chunk_.harmonics[first_harmonic(Degree) + j][e];
        const N source = V::template at<IsDual>(sources, index);
        const N projected = pull_back_row<width, by_direction>(
            [&](int j) { return at.seeds[j]; }, weight * source, harmonics, by_harmonics);
        by_weight += projected * source;
        if (by_source) result_of(projected * weight).add_to(by_source + index);
        at.seeds += width;
      }
      if constexpr (ByVectors) geometry[0] += by_weight * slope;
      if (General && gradients_.weights) add_weight_gradient(e, at.weight, by_weight);
      at.weight += kChannelBlock;
    } while (++at.path < end && at.path->edge_degree == Degree);
    if constexpr (by_direction) {
      MLIP_UNROLL
      for (int j = 0; j < width; ++j) geometry[first_harmonic(Degree) + j] = by_harmonics[j];
    }
  }

  template <bool WithSlope, bool General>
  MLIP_INLINE void load_weight(int e, int64_t index, N& weight, N& slope) const {
    if (General && !job_.intervals) {
      weight = V::template at<IsDual>(job_.weights, index);
      return;
    }
    S taps[kSplineTaps], slopes[kSplineTaps];
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      taps[k] = chunk_.taps[k][e];
      slopes[k] = chunk_.slopes[k][e];
    }
    const auto interpolate = [&](auto dual_table) __attribute__((always_inline)) {
      const auto row = [&](int k) {
        return V::template at<dual_table>(job_.weights, index + k * row_numbers());
      };
      if constexpr (WithSlope) {
        spline_value_and_slope(taps, slopes, row, weight, slope);
      } else {
        weight = spline_value(taps, row);
      }
    };
    if (IsDual && job_.weights.tangent) {
      interpolate(std::bool_constant<IsDual>{});
    } else {
      interpolate(std::false_type{});
    }
  }

  MLIP_INLINE void add_weight_gradient(int e, int64_t index, const N& by_weight) const {
    T* rows = gradients_.weights + index;
    if (!job_.intervals) return result_of(by_weight).add_to(rows);
    const int64_t stride = row_numbers();
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      result_of(by_weight * chunk_.taps[k][e]).add_to(rows + k * stride);
    }
  }

  MLIP_INLINE int64_t row_numbers() const { return job_.path_count * int64_t{kChannelBlock}; }
  MLIP_INLINE int harmonic_count() const { return first_harmonic(job_.max_degree + 1); }

  void clear_geometry_gradient() {
    const int padded = (chunk_.count + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
    for (int j = 0, count = harmonic_count(); j < count; ++j) {
      for (int e = 0; e < padded; ++e) geometry_gradient_[e][j] = Sum{};
    }
  }

  // Sums over channels, which turns the lanes from channels into edges, then applies the chain
  // rule.
  void add_vector_gradient() const {
    for (int e = 0; e < chunk_.count; e += kLanes<T>) {
      Sum seeds[kMaxHarmonics];
      for (int j = 0; j < harmonic_count(); ++j) {
        const auto value =
            sum_each<T>([&](int k) { return value_of(geometry_gradient_[e + k][j]); });
        if constexpr (IsDual) {
          seeds[j] = {value,
                      sum_each<T>([&](int k) { return geometry_gradient_[e + k][j].tangent; })};
        } else {
          seeds[j] = value;
        }
      }
      const Sum unit[3] = {chunk_.unit[0].lanes(e), chunk_.unit[1].lanes(e),
                           chunk_.unit[2].lanes(e)};
      Sum gradient[3];
      edge_vector_gradient<T>(unit, chunk_.inverse_length.lanes(e), job_.max_degree, seeds,
                              gradient);
      T* to = gradients_.vectors + 3 * (chunk_.first_edge + e);
      for (int lane = 0; lane < kLanes<T> && e + lane < chunk_.count; ++lane) {
        for (int axis = 0; axis < 3; ++axis) to[3 * lane + axis] += result_of(gradient[axis])[lane];
      }
    }
  }

  const Convolution<T> job_;
  const ConvolutionGradients<T> gradients_;
  V* const seeds_;  // of all paths' moments, for the current channels
  EdgeChunk<T, IsDual> chunk_;
  // By each edge's length (entry 0, as Y_0 is constant) and harmonics, not yet summed over lanes.
  Sum geometry_gradient_[kChunkEdges][kMaxHarmonics];
};

template <class T>
int64_t convolution_scratch_bytes(const Convolution<T>& job, int64_t) {
  return job.moment_count * int64_t{sizeof(Channels<T, false>)};
}

template <class T, bool IsDual>
void convolution_backward(const Convolution<T>& job, const Launch& launch, const T* seeds,
                          const ConvolutionGradients<T>& gradients) {
  ConvolutionBackward<T, IsDual> pass(job, gradients, launch.scratch);
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    pass.run(row, seeds + row * job.output_width * job.channels);
  }
}

}  // namespace torchmlip::MLIP_TARGET
