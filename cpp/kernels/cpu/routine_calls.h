// The convolution and the polynomial on x86: loops over atoms and channels around their routines.
// A job that has none goes to the baseline's kernels.
#pragma once

#include <cstddef>

#include "kernels/cpu/edge_terms.h"
#include "kernels/kernel_set.h"

namespace torchmlip {
namespace baseline {
extern const KernelSet kKernels;
}

namespace MLIP_TARGET {

template <class T>
MLIP_INLINE const T* moved(const T* array, int64_t count) {
  return array ? array + count : nullptr;
}

template <class T, bool IsDual>
RoutineKind kind_of(int64_t channels, const Input<T>& inputs, const Input<T>& weights) {
  return {kVectorBytes,
          sizeof(T),
          channels,
          IsDual,
          IsDual && inputs.tangent,
          IsDual && weights.tangent};
}

template <class T, bool IsDual>
class ConvolutionCalls {
  using Chunk = EdgeChunk<T, IsDual>;
  static_assert(offsetof(Chunk, taps) - offsetof(Chunk, harmonics) ==
                kFirstTapRow * sizeof(PerEdge<T, IsDual>));
  static_assert(offsetof(Chunk, slopes) - offsetof(Chunk, harmonics) ==
                kFirstSlopeRow * sizeof(PerEdge<T, IsDual>));

 public:
  static void forward(const Convolution<T>& job, const Launch& launch, T* output) {
    ConvolutionCalls calls(job, launch, nullptr);
    if (!calls.adding_.run) {
      return baseline::kKernels.of<T>().passes(IsDual).convolution.forward(job, launch, output);
    }
    const int64_t width = job.output_width * job.channels;
    for (int64_t row = launch.begin; row < launch.end; ++row) {
      const Routine* routine = &calls.assigning_;
      calls.chunk_.for_each(job, row, [&] {
        for (int64_t channel = 0; channel < job.channels; channel += routine->channels) {
          calls.call(*routine, channel, output + row * width);
        }
        routine = &calls.adding_;
      });
      if (routine == &calls.assigning_)
        __builtin_memset(output + row * width, 0, width * sizeof(T));
    }
  }

  static void backward(const Convolution<T>& job, const Launch& launch, const T* grad_outputs,
                       const ConvolutionGradients<T>& gradients) {
    ConvolutionCalls calls(job, launch, &gradients);
    if (!calls.adding_.run) {
      return baseline::kKernels.of<T>().passes(IsDual).convolution.backward(
          job, launch, grad_outputs, gradients);
    }
    GeometryGradient<T, IsDual, kMaxHarmonics> geometry;
    calls.arrays_[kGeometrySums] = geometry.sums;
    for (int64_t row = launch.begin; row < launch.end; ++row) {
      calls.chunk_.for_each(job, row, [&] {
        for (int64_t channel = 0; channel < job.channels; channel += calls.adding_.channels) {
          calls.call(channel ? calls.adding_ : calls.assigning_, channel,
                     grad_outputs + row * job.output_width * job.channels);
        }
        if (gradients.vectors)
          geometry.add_to_vectors(calls.chunk_, job.max_degree, gradients.vectors);
      });
    }
  }

 private:
  // Without `gradients` it is the forward pass.
  ConvolutionCalls(const Convolution<T>& job, const Launch& launch,
                   const ConvolutionGradients<T>* gradients)
      : job_(job), gradients_(gradients ? *gradients : ConvolutionGradients<T>{}) {
    if (!job.routines) return;
    RoutineKind kind = kind_of<T, IsDual>(job.channels, job.source, job.weights);
    kind.gives_outputs = !gradients;
    kind.gives_grad_inputs = gradients_.source;
    kind.gives_grad_weights = gradients_.weights;
    kind.gives_geometry = gradients_.vectors;
    kind.is_tabulated = job.intervals > 0;
    kind.has_weight_slopes = !IsDual && !kind.is_tabulated && job.weight_slopes;
    if (!IsDual && kind.is_tabulated && kind.gives_geometry) kind.weight_rows = job.weight_rows;
    assigning_ = job.routines->get(kind);
    kind.adds = kind.gives_outputs || kind.gives_geometry;
    if (assigning_.run) adding_ = job.routines->get(kind);
    arrays_[kEdgeScalars] = chunk_.harmonics;
    arrays_[kRoutineScratch] = launch.scratch;
  }

  MLIP_INLINE void call(const Routine& routine, int64_t channel, const T* outputs) {
    const int64_t block = blocked_index(channel, job_.weight_rows * job_.path_count);
    arrays_[kInputs] = job_.source.value + channel;
    arrays_[kInputTangents] = moved(job_.source.tangent, channel);
    arrays_[kGradInputs] = moved(gradients_.source, channel);
    arrays_[kWeights] = job_.weights.value + block;
    arrays_[kWeightTangents] = moved(IsDual ? job_.weights.tangent : job_.weight_slopes, block);
    arrays_[kGradWeights] = moved(gradients_.weights, block);
    arrays_[kOutputs] = outputs + channel;
    routine.run(arrays_, chunk_.by_row, chunk_.count);
  }

  const Convolution<T>& job_;
  const ConvolutionGradients<T> gradients_;
  Routine assigning_{}, adding_{};
  const void* arrays_[kRoutineArrays] = {};
  Chunk chunk_;
};

template <class T>
int64_t convolution_scratch_bytes(const Convolution<T>& job, int64_t) {
  return routine_scratch_bytes(job.moment_count);
}

template <class T, bool IsDual>
class PolynomialCalls {
  static constexpr int64_t kMostAtoms = 24;  // of one call; their factors stay in the second cache

 public:
  static void forward(const Polynomial<T>& job, const Launch& launch, T* output) {
    if (run(job, launch, output, true, {})) return;
    baseline::kKernels.of<T>().passes(IsDual).polynomial_forward(job, launch, output);
  }

  static void backward(const Polynomial<T>& job, const Launch& launch, const T* grad_outputs,
                       const PolynomialGradients<T>& gradients) {
    if (run(job, launch, grad_outputs, false, gradients)) return;
    baseline::kKernels.of<T>().passes(IsDual).polynomial_backward(job, launch, grad_outputs,
                                                                  gradients);
  }

  static void with_slopes(const Polynomial<T>& job, const Launch& launch, T* output, T* slopes) {
    if (run(job, launch, output, true, {slopes, nullptr})) return;
    baseline::kKernels.of<T>().polynomial_with_slopes(job, launch, output, slopes);
  }

 private:
  // Returns whether there is a routine.
  static bool run(const Polynomial<T>& job, const Launch& launch, const T* outputs,
                  bool gives_outputs, const PolynomialGradients<T>& gradients) {
    RoutineKind kind = kind_of<T, IsDual>(job.channels, job.input, job.coefficients);
    kind.gives_outputs = gives_outputs;
    kind.gives_grad_inputs = gradients.input;
    kind.gives_grad_weights = gradients.coefficients;
    const Routine routine = job.terms.routines ? job.terms.routines->get(kind) : Routine{};
    if (!routine.run) return false;
    const int64_t terms = job.terms.term_count;
    const void* arrays[kRoutineArrays] = {};
    for (int64_t first = launch.begin, end; first < launch.end; first = end) {
      const int64_t element = job.species[job.order[first]];
      for (end = first + 1; end < launch.end && end < first + kMostAtoms; ++end) {
        if (job.species[job.order[end]] != element) break;
      }
      for (int64_t channel = 0; channel < job.channels; channel += routine.channels) {
        const int64_t block = element * job.channels * terms + blocked_index(channel, terms);
        arrays[kInputs] = job.input.value + channel;
        arrays[kInputTangents] = moved(job.input.tangent, channel);
        arrays[kGradInputs] = moved(gradients.input, channel);
        arrays[kWeights] = job.coefficients.value + block;
        arrays[kWeightTangents] = moved(job.coefficients.tangent, block);
        arrays[kGradWeights] = moved(gradients.coefficients, block);
        arrays[kOutputs] = outputs + channel;
        routine.run(arrays, job.order + first, end - first);
      }
    }
    return true;
  }
};

template <class T>
int64_t polynomial_scratch_bytes(const Polynomial<T>& job, int64_t atoms) {
  return baseline::kKernels.of<T>().polynomial_scratch_bytes(job, atoms);
}

template <class T, bool IsDual>
constexpr auto convolution_forward = ConvolutionCalls<T, IsDual>::forward;
template <class T, bool IsDual>
constexpr auto convolution_backward = ConvolutionCalls<T, IsDual>::backward;
template <class T, bool IsDual>
constexpr auto polynomial_forward = PolynomialCalls<T, IsDual>::forward;
template <class T, bool IsDual>
constexpr auto polynomial_backward = PolynomialCalls<T, IsDual>::backward;
template <class T>
constexpr auto polynomial_with_slopes = PolynomialCalls<T, false>::with_slopes;

}  // namespace MLIP_TARGET
}  // namespace torchmlip
