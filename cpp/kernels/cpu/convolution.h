// The convolution on a CPU: atom by atom, then path by path and lane by lane, with edges innermost.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cpu/edge_chunk.h"

namespace torchmlip::MLIP_TARGET {

template <int Value>
using Constant = std::integral_constant<int, Value>;

// Cuts a path's moments into tiles that fit the registers: work(rows, width, first row).
template <int Degree = 0, class Work>
MLIP_INLINE void for_each_tile(const ConvolutionPath& path, const Work& work) {
  if constexpr (Degree < kMaxDegree) {
    if (path.edge_degree != Degree) return for_each_tile<Degree + 1>(path, work);
  }
  constexpr int width = 2 * Degree + 1;
  constexpr int most_rows = (kRegisters - 6) / width;
  int row = 0;
  if constexpr (most_rows >= 3) {
    for (; row + 3 <= path.source_width; row += 3) work(Constant<3>{}, Constant<width>{}, row);
  }
  if constexpr (most_rows >= 2) {
    for (; row + 2 <= path.source_width; row += 2) work(Constant<2>{}, Constant<width>{}, row);
  }
  for (; row < path.source_width; ++row) work(Constant<1>{}, Constant<width>{}, row);
}

template <class T, bool IsDual>
class ConvolutionPass {
  using V = Vector<T>;
  using N = Number<V, IsDual>;
  using S = Number<T, IsDual>;

 public:
  explicit ConvolutionPass(const Convolution<T>& job) : job_(job) {}

  // `output` is this atom's [output_width, channels].
  void forward(int64_t atom, T* output) {
    for (int64_t i = 0; i < job_.output_width * job_.channels; i += kLanes<T>)
      store(output + i, V{});
    chunk_.for_each(job_, atom, [&] {
      for_each_path([&](const ConvolutionPath& path, int64_t channel, int64_t block) {
        V moments[kMaxWidth * kMaxWidth];
        load_weights<false>(block);
        for_each_tile(path, [&](auto rows, auto width, int row) {
          sum_moments<rows, width>(source_at(path, row, channel), moments + row * width);
        });
        for (int t = path.term_begin; t < path.term_end; ++t) {
          const CouplingTerm<T> term = job_.terms[t];
          add_to(output + term.output * job_.channels + channel, moments[term.moment] * term.value);
        }
      });
    });
  }

  // `seed` is the gradient by this atom's output.
  template <bool ByVectors>
  void backward(int64_t atom, const T* seed, const ConvolutionGradients<T>& gradients) {
    chunk_.for_each(job_, atom, [&] {
      if constexpr (ByVectors) clear_geometry_gradient();
      for_each_path([&](const ConvolutionPath& path, int64_t channel, int64_t block) {
        V seeds[kMaxWidth * kMaxWidth];
        for (int i = 0; i < path.source_width * (2 * path.edge_degree + 1); ++i) seeds[i] = V{};
        for (int t = path.term_begin; t < path.term_end; ++t) {
          const CouplingTerm<T> term = job_.terms[t];
          seeds[term.moment] += load(seed + term.output * job_.channels + channel) * term.value;
        }
        load_weights<ByVectors>(block);
        for_each_tile(path, [&](auto rows, auto width, int row) {
          pull_back<rows, width, ByVectors>(source_at(path, row, channel), seeds + row * width,
                                            row == 0, gradients.source);
        });
        if (ByVectors && job_.intervals) add_length_gradient();
        if (gradients.weights) add_weight_gradient(gradients.weights + block);
      });
      if constexpr (ByVectors) store_vector_gradient(gradients.vectors);
    });
  }

 private:
  // work(path, first channel of the lane, index of its first weight)
  template <class Work>
  MLIP_INLINE void for_each_path(const Work& work) const {
    for (int p = 0; p < job_.path_count; ++p) {
      const int64_t first = p * job_.channels * job_.weight_rows;
      for (int64_t channel = 0; channel < job_.channels; channel += kLanes<T>) {
        work(job_.paths[p], channel, first + blocked_index(channel, job_.weight_rows));
      }
    }
  }

  MLIP_INLINE int64_t source_at(const ConvolutionPath& path, int row, int64_t channel) const {
    return (path.source_first + row) * job_.channels + channel;
  }

  template <bool WithSlopes>
  MLIP_INLINE void load_weights(int64_t block) {
    if (!job_.intervals) {
      for (int e = 0; e < chunk_.count; ++e) {
        weight_[e] = load<IsDual>(job_.weights, block + chunk_.weight_index[e]);
      }
    } else if (IsDual && job_.weights.tangent) {
      interpolate_weights<WithSlopes, IsDual>(block);
    } else {  // as in force training, which differentiates along the geometry alone
      interpolate_weights<WithSlopes, false>(block);
    }
  }

  template <bool WithSlopes, bool DualTable>
  void interpolate_weights(int64_t block) {
    const Input<T> table = job_.weights;
    for (int e = 0, count = chunk_.count; e < count; ++e) {
      const int64_t first = block + chunk_.weight_index[e];
      N weight{};
      N slope{};
      MLIP_UNROLL
      for (int k = 0; k < kSplineTaps; ++k) {
        const auto row = load<DualTable>(table, first + k * kChannelBlock);
        weight += chunk_.taps[k][e] * row;
        if constexpr (WithSlopes) slope += chunk_.slopes[k][e] * row;
      }
      weight_[e] = weight;
      if constexpr (WithSlopes) weight_slope_[e] = slope;
    }
  }

  template <int Rows, int Width>
  MLIP_INLINE void load_edge(const Input<T>& from, int64_t first, int64_t stride, int e,
                             N (&source)[Rows], S (&harmonics)[Width]) const {
    MLIP_UNROLL
    for (int i = 0; i < Rows; ++i) source[i] = load<IsDual>(from, first + i * stride);
    MLIP_UNROLL
    for (int j = 0; j < Width; ++j) harmonics[j] = chunk_.harmonics[first_harmonic(Width) + j][e];
  }

  static constexpr int first_harmonic(int width) { return (width / 2) * (width / 2); }

  template <int Rows, int Width>
  void sum_moments(int64_t first_source, V* result) const {
    V moments[Rows][Width] = {};
    for (int e = 0; e < chunk_.count; ++e) {
      N source[Rows];
      S harmonics[Width];
      load_edge(job_.source, first_source + chunk_.source_index[e], job_.channels, e, source,
                harmonics);
      add_edge_to_moments(weight_[e], source, harmonics, moments);
    }
    MLIP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      MLIP_UNROLL
      for (int j = 0; j < Width; ++j) result[i * Width + j] = moments[i][j];
    }
  }

  template <int Rows, int Width, bool ByVectors>
  void pull_back(int64_t first_source, const V* moment_seeds, bool first_tile, T* by_source) {
    V seeds[Rows][Width];
    MLIP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      MLIP_UNROLL
      for (int j = 0; j < Width; ++j) seeds[i][j] = moment_seeds[i * Width + j];
    }
    const Input<T> sources = job_.source;
    const int64_t stride = job_.channels;
    for (int e = 0, count = chunk_.count; e < count; ++e) {
      const int64_t first = first_source + chunk_.source_index[e];
      const N weight = weight_[e];
      N source[Rows];
      S harmonics[Width];
      load_edge(sources, first, stride, e, source, harmonics);
      N source_gradient[Rows];
      N weight_gradient = first_tile ? N{} : weight_gradient_[e];
      edge_feature_gradients(seeds, weight, source, harmonics, source_gradient, weight_gradient);
      weight_gradient_[e] = weight_gradient;
      if (by_source) {
        MLIP_UNROLL
        for (int i = 0; i < Rows; ++i) {
          add_to(by_source + first + i * stride, result_of(source_gradient[i]));
        }
      }
      if constexpr (ByVectors && Width > 1) {
        add_harmonic_gradients(seeds, weight, source,
                               geometry_gradient_[e] + first_harmonic(Width));
      }
    }
  }

  void add_weight_gradient(T* block) const {
    for (int e = 0; e < chunk_.count; ++e) {
      T* rows = block + chunk_.weight_index[e];
      const N gradient = weight_gradient_[e];
      if (!job_.intervals) {
        add_to(rows, result_of(gradient));
        continue;
      }
      MLIP_UNROLL
      for (int k = 0; k < kSplineTaps; ++k) {
        add_to(rows + k * kChannelBlock, result_of(gradient * chunk_.taps[k][e]));
      }
    }
  }

  MLIP_INLINE int harmonic_count() const { return (job_.max_degree + 1) * (job_.max_degree + 1); }

  void clear_geometry_gradient() {
    const int padded = (chunk_.count + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
    for (int e = 0; e < padded; ++e) {
      for (int j = 0, count = harmonic_count(); j < count; ++j) geometry_gradient_[e][j] = N{};
    }
  }

  void add_length_gradient() {
    for (int e = 0, count = chunk_.count; e < count; ++e) {
      geometry_gradient_[e][0] += weight_gradient_[e] * weight_slope_[e];
    }
  }

  // Sums over channels, which turns the lanes from channels into edges, then applies the chain
  // rule.
  void store_vector_gradient(T* by_vectors) const {
    for (int e = 0; e < chunk_.count; e += kLanes<T>) {
      N seeds[kMaxHarmonics] = {};
      for (int j = 0; j < harmonic_count(); ++j) {
        const V value = sum_each<T>([&](int k) { return value_of(geometry_gradient_[e + k][j]); });
        if constexpr (IsDual) {
          seeds[j] = {value,
                      sum_each<T>([&](int k) { return geometry_gradient_[e + k][j].tangent; })};
        } else {
          seeds[j] = value;
        }
      }
      const N unit[3] = {chunk_.unit[0].lanes(e), chunk_.unit[1].lanes(e), chunk_.unit[2].lanes(e)};
      N gradient[3];
      edge_vector_gradient<T>(unit, chunk_.inverse_length.lanes(e), job_.max_degree, seeds,
                              gradient);
      for (int lane = 0; lane < kLanes<T> && e + lane < chunk_.count; ++lane) {
        for (int axis = 0; axis < 3; ++axis) {
          by_vectors[3 * (chunk_.first_edge + e + lane) + axis] = result_of(gradient[axis])[lane];
        }
      }
    }
  }

  const Convolution<T> job_;
  EdgeChunk<T, IsDual> chunk_;
  // For the current path and lane of channels:
  N weight_[kChunkEdges];
  N weight_slope_[kChunkEdges];
  N weight_gradient_[kChunkEdges];
  // By each edge's length (entry 0, as Y_0 is constant) and harmonics, not yet summed over lanes.
  N geometry_gradient_[kChunkEdges][kMaxHarmonics];
};

template <class T, bool IsDual>
void convolution_forward(const Convolution<T>& job, int64_t begin, int64_t end, T* output) {
  ConvolutionPass<T, IsDual> pass(job);
  for (int64_t atom = begin; atom < end; ++atom) {
    pass.forward(atom, output + atom * job.output_width * job.channels);
  }
}

template <class T, bool IsDual>
void convolution_backward(const Convolution<T>& job, int64_t begin, int64_t end, const T* seeds,
                          const ConvolutionGradients<T>& gradients) {
  ConvolutionPass<T, IsDual> pass(job);
  for (int64_t atom = begin; atom < end; ++atom) {
    const T* seed = seeds + atom * job.output_width * job.channels;
    if (gradients.vectors) {
      pass.template backward<true>(atom, seed, gradients);
    } else {
      pass.template backward<false>(atom, seed, gradients);
    }
  }
}

}  // namespace torchmlip::MLIP_TARGET
