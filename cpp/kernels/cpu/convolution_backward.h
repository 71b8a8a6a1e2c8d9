// The convolution's gradients on a CPU. Paths are innermost, so that an edge's table rows are read
// in one sweep and its gradients with respect to the harmonics stay in registers.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cpu/edge_terms.h"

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
      : job_(job), gradients_(gradients), grad_moments_(static_cast<V*>(scratch)) {}

  // `grad_output` is the gradient with respect to this row of the output.
  void run(int64_t row, const T* grad_output) {
    chunk_.for_each(job_, row, [&] {
      if (gradients_.vectors) geometry_.clear(0, chunk_.count, job_.max_degree);
      for (int64_t channel = 0; channel < job_.channels; channel += V::kNumbers) {
        pull_back_coupling(grad_output + channel);
        if (!gradients_.vectors) {
          pull_back_edges<false, true>(channel);
        } else if (IsDual || gradients_.weights || !job_.intervals) {
          pull_back_edges<true, true>(channel);
        } else {
          pull_back_edges<true, IsDual>(channel);
        }
      }
      if (gradients_.vectors) geometry_.add_to_vectors(chunk_, job_.max_degree, gradients_.vectors);
    });
  }

 private:
  MLIP_INLINE void pull_back_coupling(const T* grad_output) {
    V* grad_outputs = grad_moments_;
    const int64_t channels = job_.channels;
    for (int m = 0, count = job_.moment_count; m < count; ++m) grad_outputs[m] = V{};
    for (int p = 0; p < job_.path_count; ++p) {
      const ConvolutionPath path = job_.paths[p];
      const CouplingTerm<T>* end = job_.terms + path.term_end;
      for (const CouplingTerm<T>* term = job_.terms + path.term_begin; term < end; ++term) {
        grad_outputs[path.moment_first + term->moment] +=
            V::at(grad_output + term->output * channels) * term->value;
      }
    }
  }

  template <bool WithVectors, bool General>
  __attribute__((noinline)) void pull_back_edges(int64_t channel) {
    const int64_t block = blocked_index(channel, job_.weight_rows * job_.path_count);
    const ConvolutionPath* const end = job_.paths + job_.path_count;
    for (int n = 0; n < chunk_.count; ++n) {
      const int e = chunk_.by_row[n].edge;
      Cursor at{job_.paths, grad_moments_, block + chunk_.weight_index[e]};
      while (at.path < end) {
        with_degree(at.path->edge_degree, [&](auto degree) __attribute__((always_inline)) {
          pull_back_paths<degree, WithVectors, General>(e, chunk_.source_index[e] + channel, at,
                                                        end);
        });
      }
    }
  }

  struct Cursor {
    const ConvolutionPath* path;
    const V* grad_outputs;
    int64_t weight;
  };

  // One edge's paths from the cursor on, for as long as they have this edge degree.
  template <int Degree, bool WithVectors, bool General>
  MLIP_INLINE void pull_back_paths(int e, int64_t first_source, Cursor& at,
                                   const ConvolutionPath* end) {
    constexpr int width = 2 * Degree + 1;
    constexpr bool grad_direction = WithVectors && Degree > 0;
    const Input<T> sources = job_.source;
    const int64_t channels = job_.channels;
    T* const grad_source = gradients_.source;
    Sum* const geometry = geometry_.sums[e];
    const EdgeWeights<T, IsDual, General> weights{job_, chunk_,
                                                  job_.path_count * int64_t{kChannelBlock}};
    Sum grad_harmonics[width];
    if constexpr (grad_direction) {
      MLIP_UNROLL
      for (int j = 0; j < width; ++j) grad_harmonics[j] = geometry[first_harmonic(Degree) + j];
    }
    do {
      N weight, slope{}, grad_weight{};
      weights.template load<WithVectors>(e, at.weight, weight, slope);
      int64_t index = first_source + at.path->source_first * channels;
      for (int rows = at.path->source_width; rows > 0; --rows, index += channels) {
        S harmonics[width];
        MLIP_UNROLL
        for (int j = 0; j < width; ++j)
          harmonics[j] = chunk_.harmonics[first_harmonic(Degree) + j][e];
        const N source = V::template at<IsDual>(sources, index);
        const N projected = pull_back_row<width, grad_direction>(
            [&](int j) { return at.grad_outputs[j]; }, weight * source, harmonics, grad_harmonics);
        grad_weight += projected * source;
        if (grad_source) result_of(projected * weight).add_to(grad_source + index);
        at.grad_outputs += width;
      }
      if constexpr (WithVectors) geometry[0] += grad_weight * slope;
      weights.add_gradient(e, at.weight, grad_weight, gradients_.weights);
      at.weight += kChannelBlock;
    } while (++at.path < end && at.path->edge_degree == Degree);
    if constexpr (grad_direction) {
      MLIP_UNROLL
      for (int j = 0; j < width; ++j) geometry[first_harmonic(Degree) + j] = grad_harmonics[j];
    }
  }

  const Convolution<T> job_;
  const ConvolutionGradients<T> gradients_;
  V* const grad_moments_;  // of all paths' moments, for the current channels
  EdgeChunk<T, IsDual> chunk_;
  GeometryGradient<T, IsDual, kMaxHarmonics> geometry_;
};

template <class T>
int64_t convolution_scratch_bytes(const Convolution<T>& job, int64_t) {
  return job.moment_count * int64_t{sizeof(Channels<T, false>)};
}

template <class T, bool IsDual>
void convolution_backward(const Convolution<T>& job, const Launch& launch, const T* grad_outputs,
                          const ConvolutionGradients<T>& gradients) {
  ConvolutionBackward<T, IsDual> pass(job, gradients, launch.scratch);
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    pass.run(row, grad_outputs + row * job.output_width * job.channels);
  }
}

}  // namespace torchmlip::MLIP_TARGET
