// The convolution's gradients in CUDA. Paths are innermost, so that an edge's gradients with
// respect to its geometry are summed over the warp only once.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cuda/warp_edges.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
struct ConvolutionBackward {
  using N = Scalar<T, IsDual>;
  // By the length (entry 0, as Y_0 is constant) and the harmonics, for each lane. The extra column
  // lets the lanes read a row each without a bank conflict.
  using GradGeometry = N[kMaxHarmonics][kWarp + 1];

  const Convolution<T>& job;
  const ConvolutionGradients<T>& gradients;
  WarpEdges<T, IsDual>& edges;
  GradGeometry& grad_geometry;
  LaneArray<T> grad_outputs;  // of all paths' moments
  Task task;

  // `grad_output` is the gradient with respect to this thread's channel of the row.
  MLIP_DEVICE void pull_back_coupling(const T* grad_output) const {
    for (int m = 0; m < job.moment_count; ++m) grad_outputs[m] = 0;
    for (int p = 0; p < job.path_count; ++p) {
      const ConvolutionPath path = job.paths[p];
      for (int t = path.term_begin; t < path.term_end; ++t) {
        const CouplingTerm<T> term = job.terms[t];
        grad_outputs[path.moment_first + term.moment] +=
            term.value * grad_output[term.output * job.channels];
      }
    }
  }

  MLIP_DEVICE void pull_back_edges(int64_t first_edge, int count) const {
    const int lane = threadIdx.x, harmonic_count = (job.max_degree + 1) * (job.max_degree + 1);
    for (int e = 0; e < count; ++e) {
      for (int j = 0; j < harmonic_count; ++j) grad_geometry[j][lane] = N{};
      for (int p = 0; task.is_active && p < job.path_count; ++p) {
        with_degree(job.paths[p].edge_degree,
                    [&](auto degree) { pull_back_path<decltype(degree)::value>(e, p); });
      }
      if (gradients.vectors) edges.keep_geometry_gradient(e, grad_geometry, harmonic_count);
    }
    if (gradients.vectors && lane < count) {
      edges.add_vector_gradient(lane, job.max_degree, gradients.vectors + 3 * (first_edge + lane));
    }
  }

  template <int Degree>
  MLIP_DEVICE void pull_back_path(int e, int index) const {
    constexpr int width = 2 * Degree + 1;
    const ConvolutionPath path = job.paths[index];
    const int64_t first_weight =
        blocked_index(task.channel, job.weight_rows * job.path_count) + index * kChannelBlock;
    N weight, slope, harmonics[width], grad_weight{}, grad_harmonics[width] = {};
    edges.load_weight(job, e, first_weight, weight, slope);
    edges.template load_harmonics<Degree>(e, harmonics);
    for (int i = 0; i < path.source_width; ++i) {
      const int64_t at =
          edges.source_index[e] + (path.source_first + i) * job.channels + task.channel;
      const N source = load<IsDual>(job.source, at);
      const auto grad_output = [&](int j) {
        return grad_outputs[path.moment_first + i * width + j];
      };
      const N projected =
          pull_back_row<width, true>(grad_output, weight * source, harmonics, grad_harmonics);
      grad_weight += projected * source;
      if (gradients.source) atomicAdd(gradients.source + at, result_of(projected * weight));
    }
    grad_geometry[0][threadIdx.x] += grad_weight * slope;
    if constexpr (Degree > 0) {
      MLIP_UNROLL
      for (int j = 0; j < width; ++j)
        grad_geometry[Degree * Degree + j][threadIdx.x] += grad_harmonics[j];
    }
    if (gradients.weights) {
      edges.add_weight_gradient(job, e, gradients.weights + first_weight, grad_weight);
    }
  }
};

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    convolution_backward_kernel(const Convolution<T> job, const Launch launch,
                                const T* grad_outputs, const ConvolutionGradients<T> gradients) {
  using Pass = ConvolutionBackward<T, IsDual>;
  __shared__ WarpEdges<T, IsDual> edges;
  __shared__ typename Pass::GradGeometry grad_geometry;
  for_each_task(launch, job.channels, [&](const Task task) {
    const Pass pass{job, gradients, edges, grad_geometry, own_scratch<T>(launch, job.moment_count),
                    task};
    pass.pull_back_coupling(grad_outputs + task.row * job.output_width * job.channels +
                            task.channel);
    edges.for_each(job, task.row,
                   [&](int64_t first, int count) { pass.pull_back_edges(first, count); });
  });
}

template <class T>
int64_t convolution_scratch_bytes(const Convolution<T>& job, int64_t atoms) {
  return warps_for(atoms, job.channels) * kWarp * job.moment_count * int64_t{sizeof(T)};
}

template <class T, bool IsDual>
void convolution_backward(const Convolution<T>& job, const Launch& launch, const T* grad_outputs,
                          const ConvolutionGradients<T>& gradients) {
  start(convolution_backward_kernel<T, IsDual>, job, launch, grad_outputs, gradients);
}

}  // namespace torchmlip::MLIP_TARGET
