// The convolution on a CPU. Edges are innermost, so that the moments stay in registers.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cpu/edge_chunk.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
class ConvolutionForward {
  using V = Channels<T, IsDual>;
  using N = Number<V, IsDual>;
  using S = Number<T, IsDual>;

  // Weights are interpolated for this many paths at once, which share the loads of the taps.
  static constexpr int kGroupPaths = 5;
  static constexpr int kMostMoments = (kRegisters - 4) / V::kSize;

 public:
  explicit ConvolutionForward(const Convolution<T>& job) : job_(job) {}

  // `output` is this row's [output_width, channels].
  void run(int64_t row, T* output) {
    __builtin_memset(output, 0, job_.output_width * job_.channels * sizeof(T));
    chunk_.for_each(job_, row, [&] {
      for (int64_t channel = 0; channel < job_.channels; channel += V::kNumbers) {
        const int64_t block = blocked_index(channel, job_.weight_rows * job_.path_count);
        for (int first = 0; first < job_.path_count; first += kGroupPaths) {
          const int count =
              job_.path_count - first < kGroupPaths ? job_.path_count - first : kGroupPaths;
          load_weights(block + first * kChannelBlock, count);
          for (int p = 0; p < count; ++p) {
            add_path(job_.paths[first + p], weights_[p], channel, output + channel);
          }
        }
      }
    });
  }

 private:
  MLIP_INLINE void load_weights(int64_t first, int paths) {
    if (!job_.intervals) {
      for (int e = 0; e < chunk_.count; ++e) {
        for (int p = 0; p < paths; ++p) {
          const int64_t index = first + chunk_.weight_index[e] + p * kChannelBlock;
          weights_[p][e] = V::template at<IsDual>(job_.weights, index);
        }
      }
    } else if (IsDual && job_.weights.tangent) {
      interpolate_weights<IsDual>(first, paths);
    } else {  // as in force training, which differentiates along the geometry alone
      interpolate_weights<false>(first, paths);
    }
  }

  template <bool DualTable>
  void interpolate_weights(int64_t first, int paths) {
    const Input<T> table = job_.weights;
    const int64_t row_numbers = job_.path_count * kChannelBlock;
    for (int n = 0, count = chunk_.count; n < count; ++n) {
      const int e = chunk_.by_row[n].edge;
      S taps[kSplineTaps];
      MLIP_UNROLL
      for (int k = 0; k < kSplineTaps; ++k) taps[k] = chunk_.taps[k][e];
      int64_t index = first + chunk_.weight_index[e];
      for (int p = 0; p < paths; ++p, index += kChannelBlock) {
        weights_[p][e] = spline_value(
            taps, [&](int k) { return V::template at<DualTable>(table, index + k * row_numbers); });
      }
    }
  }

  MLIP_INLINE void add_path(const ConvolutionPath& path, const N* weights, int64_t channel,
                            T* output) const {
    V moments[kMaxWidth * kMaxWidth];
    const int64_t source = path.source_first * job_.channels + channel;
    with_degree(path.edge_degree, [&](auto degree) {
      constexpr int width = 2 * degree + 1;
      constexpr int most_rows = kMostMoments / width;
      int row = 0;
      const auto tile = [&](auto rows, auto columns, int column) {
        sum_moments<rows, columns>(weights, source + row * job_.channels,
                                   first_harmonic(degree) + column, width,
                                   moments + row * width + column);
      };
      if constexpr (most_rows >= 3) {
        for (; row + 3 <= path.source_width; row += 3) tile(Constant<3>{}, Constant<width>{}, 0);
      }
      if constexpr (most_rows >= 2) {
        for (; row + 2 <= path.source_width; row += 2) tile(Constant<2>{}, Constant<width>{}, 0);
      }
      for (; row < path.source_width; ++row) {
        if constexpr (most_rows >= 1) {
          tile(Constant<1>{}, Constant<width>{}, 0);
        } else {
          tile(Constant<1>{}, Constant<degree + 1>{}, 0);
          tile(Constant<1>{}, Constant<degree>{}, degree + 1);
        }
      }
    });
    const int64_t channels = job_.channels;
    const CouplingTerm<T>* end = job_.terms + path.term_end;
    for (const CouplingTerm<T>* term = job_.terms + path.term_begin; term < end; ++term) {
      (moments[term->moment] * term->value).add_to(output + term->output * channels);
    }
  }

  // One tile of a path's moments, of a size that fits the registers.
  template <int Rows, int Columns>
  __attribute__((noinline)) void sum_moments(const N* weights, int64_t first_source, int harmonic,
                                             int row_stride, V* result) const {
    V moments[Rows][Columns] = {};
    const Input<T> sources = job_.source;
    const int64_t channels = job_.channels;
    const PerEdge<T, IsDual>* columns = chunk_.harmonics + harmonic;
    for (int e = 0, count = chunk_.count; e < count; ++e) {
      N source[Rows];
      S harmonics[Columns];
      const int64_t first = first_source + chunk_.source_index[e];
      MLIP_UNROLL
      for (int i = 0; i < Rows; ++i) {
        source[i] = V::template at<IsDual>(sources, first + i * channels);
      }
      MLIP_UNROLL
      for (int j = 0; j < Columns; ++j) harmonics[j] = columns[j][e];
      add_edge_to_moments(weights[e], source, harmonics, moments);
    }
    MLIP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      MLIP_UNROLL
      for (int j = 0; j < Columns; ++j) result[i * row_stride + j] = moments[i][j];
    }
  }

  const Convolution<T> job_;
  EdgeChunk<T, IsDual> chunk_;
  N weights_[kGroupPaths][kChunkEdges + 1];  // the 1 keeps the paths in different cache sets
};

template <class T, bool IsDual>
void convolution_forward(const Convolution<T>& job, const Launch& launch, T* output) {
  ConvolutionForward<T, IsDual> pass(job);
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    pass.run(row, output + row * job.output_width * job.channels);
  }
}

}  // namespace torchmlip::MLIP_TARGET
