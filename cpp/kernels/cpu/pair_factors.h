// The convolution for many elements, whose tables by pair would not fit any cache. The weights of
// one atom's edges are formed from PairFactors, and the plain kernel takes them as rows by edge.
#pragma once

#include "kernels/cpu/edge_chunk.h"
#include "kernels/kernel_set.h"

namespace torchmlip::MLIP_TARGET {

extern const KernelSet kKernels;

template <class T, bool WithSlopes>
class FactoredWeights {
  using V = Channels<T, false>;

 public:
  // Scratch: the features, an atom's weights and their slopes, and then the plain kernel's.
  static int64_t own_scratch_numbers(const Convolution<T>& job, const PairFactors<T>& factors) {
    return 2 * (factors.feature_count * kChannelBlock + weight_numbers(job, factors));
  }

  FactoredWeights(const Convolution<T>& job, const PairFactors<T>& factors, void* scratch)
      : job_(job),
        factors_(factors),
        features_(static_cast<Sloped*>(scratch)),
        weights_(static_cast<T*>(scratch) + 2 * factors.feature_count * kChannelBlock),
        slopes_(weights_ + weight_numbers(job, factors)) {}

  Launch plain_launch() const { return {0, 1, slopes_ + weight_numbers(job_, factors_), nullptr}; }
  int64_t first_edge() const { return first_edge_; }

  // Forms the weights of one row, and returns the job of a graph that has those edges alone.
  Convolution<T> job_of(int64_t row) {
    const int64_t center = job_.centers[row];
    first_edge_ = job_.offsets[center];
    offsets_[1] = (job_.ends ? job_.ends[center] : job_.offsets[center + 1]) - first_edge_;
    Convolution<T> lengths = job_;
    lengths.max_degree = 0;
    lengths.path_count = factors_.function_count;
    chunk_.for_each(lengths, row, [&] {
      for (int64_t channel = 0; channel < job_.channels; channel += V::kNumbers) {
        fill_with<kMostSharedFunctions>(factors_.shared_in_block[channel / kChannelBlock], center,
                                        channel);
      }
    });
    Convolution<T> atom = job_;
    atom.centers = atom.ends = nullptr;
    atom.offsets = offsets_;
    atom.neighbors += first_edge_;
    atom.vectors.value += 3 * first_edge_;
    atom.weights.value = weights_;
    atom.weight_slopes = slopes_;
    atom.weight_rows = offsets_[1];
    atom.intervals = 0;
    return atom;
  }

 private:
  struct Sloped {
    V value, slope;
  };

  static int64_t weight_numbers(const Convolution<T>& job, const PairFactors<T>& factors) {
    return factors.most_edges * job.path_count * job.channels;
  }

  template <int Shared>
  void fill_with(int shared, int64_t center, int64_t channel) {
    if constexpr (Shared > 0) {
      if (shared < Shared) return fill_with<Shared - 1>(shared, center, channel);
    }
    fill<Shared>(center, channel);
  }

  template <int Shared>
  __attribute__((noinline, flatten)) void fill(int64_t center, int64_t channel) {
    const PairFactors<T> factors = factors_;
    const int64_t elements = job_.element_count, paths = job_.path_count;
    const int64_t pair_numbers = factors.value_count * kChannelBlock;
    const int64_t row_numbers = factors.function_count * kChannelBlock;
    const T* const tables =
        job_.weights.value + blocked_index(channel, job_.weight_rows * factors.function_count);
    const T* const of_center = factors.values + center_offset(center, channel, elements);
    const auto values_of = [&](int n) {
      return of_center +
             job_.species[job_.neighbors[chunk_.first_edge + chunk_.by_row[n].edge]] * pair_numbers;
    };
    const int64_t block = blocked_index(channel, offsets_[1] * paths);
    for (int n = 0; n < chunk_.count; ++n) {
      const int e = chunk_.by_row[n].edge;
      const T *const pair = values_of(n), *const later =
                                              values_of(n + 2 < chunk_.count ? n + 2 : n);
      const auto value = [&](int64_t index) {
        __builtin_prefetch(later + index * kChannelBlock);
        return V::at(pair + index * kChannelBlock);
      };
      T taps[kSplineTaps], slopes[kSplineTaps];
      MLIP_UNROLL
      for (int k = 0; k < kSplineTaps; ++k)
        taps[k] = chunk_.taps[k][e], slopes[k] = chunk_.slopes[k][e];
      const T* const first_row = tables + chunk_.weight_index[e];
      const auto function = [&](int64_t index) {
        const auto row = [&](int k) {
          return V::at(first_row + k * row_numbers + index * kChannelBlock);
        };
        Sloped found;
        spline_value_and_slope(taps, slopes, row, found.value, found.slope);
        return found;
      };
      const int64_t first_weight =
          block + (chunk_.first_edge + e - first_edge_) * paths * kChannelBlock;
      const auto write = [&](int64_t path, const Sloped& weight) {
        weight.value.write(weights_ + first_weight + path * kChannelBlock);
        if constexpr (WithSlopes) weight.slope.write(slopes_ + first_weight + path * kChannelBlock);
      };

      Sloped shared[Shared + 1];
      MLIP_UNROLL
      for (int k = 0; k < Shared; ++k) shared[k] = function(k);
      const V gate = value(0);
      for (int m = 0; m < factors.feature_count; ++m) {
        const Sloped own = function(factors.shared_count + m);
        Sloped feature{own.value * gate, own.slope * gate};
        MLIP_UNROLL
        for (int k = 0; k < Shared; ++k) {
          const V mixing = value(1 + m * Shared + k);
          feature.value += shared[k].value * mixing;
          feature.slope += shared[k].slope * mixing;
        }
        if (!factors.feature_of_path) {
          write(m, feature);
          continue;
        }
        features_[m].value = feature.value;
        if constexpr (WithSlopes) features_[m].slope = feature.slope;
      }
      for (int64_t p = 0; factors.feature_of_path && p < paths; ++p) {
        const Sloped base = function(factors.function_count - paths + p);
        const Sloped& feature = features_[factors.feature_of_path[p]];
        const V factor = base.value + value(factors.value_count - paths + p);
        write(p, {factor * feature.value, factor * feature.slope + base.slope * feature.value});
      }
    }
  }

  int64_t center_offset(int64_t center, int64_t channel, int64_t elements) const {
    return blocked_index(channel, elements * elements * factors_.value_count) +
           job_.species[center] * elements * factors_.value_count * kChannelBlock;
  }

  const Convolution<T> job_;
  const PairFactors<T> factors_;
  Sloped* const features_;
  T *const weights_, *const slopes_;
  int64_t first_edge_ = 0, offsets_[2] = {};
  EdgeChunk<T, false> chunk_;
};

template <class T>
int64_t factored_scratch_bytes(const Convolution<T>& job, const PairFactors<T>& factors, int64_t) {
  return FactoredWeights<T, true>::own_scratch_numbers(job, factors) * int64_t{sizeof(T)} +
         kKernels.of<T>().convolution_scratch_bytes(job, 1);
}

template <class T>
void factored_forward(const Convolution<T>& job, const PairFactors<T>& factors,
                      const Launch& launch, T* output) {
  FactoredWeights<T, false> weights(job, factors, launch.scratch);
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    kKernels.of<T>().plain.convolution.forward(weights.job_of(row), weights.plain_launch(),
                                               output + row * job.output_width * job.channels);
  }
}

template <class T>
void factored_backward(const Convolution<T>& job, const PairFactors<T>& factors,
                       const Launch& launch, const T* grad_output,
                       const ConvolutionGradients<T>& gradients) {
  FactoredWeights<T, true> weights(job, factors, launch.scratch);
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const Convolution<T> atom = weights.job_of(row);
    kKernels.of<T>().plain.convolution.backward(
        atom, weights.plain_launch(), grad_output + row * job.output_width * job.channels,
        {gradients.source, gradients.vectors + 3 * weights.first_edge(), nullptr});
  }
}

}  // namespace torchmlip::MLIP_TARGET
