// The message in CUDA. A thread keeps its channel's four sums, or their grad_outputs, in registers.
#pragma once

#include "kernels/cuda/warp_edges.h"
#include "kernels/message.h"

namespace torchmlip::MLIP_TARGET {

// One edge and one channel, as the bodies in kernels/message.h see them.
template <class T, bool IsDual>
struct MessageEdge {
  using N = Scalar<T, IsDual>;

  const Convolution<T>& job;
  const WarpEdges<T, IsDual>& edges;
  ConvolutionGradients<T> gradients;
  int64_t channel;
  int e;

  MLIP_DEVICE int64_t source_index(int i) const {
    return edges.source_index[e] + i * job.channels + channel;
  }
  MLIP_DEVICE int64_t filter_index(int p) const {
    return blocked_index(channel, job.weight_rows * job.path_count) + p * kChannelBlock;
  }
  MLIP_DEVICE N source(int i) const { return load<IsDual>(job.source, source_index(i)); }
  MLIP_DEVICE void load_filter(int p, N& filter, N& slope) const {
    edges.load_weight(job, e, filter_index(p), filter, slope);
  }
  MLIP_DEVICE void add_to_source(int i, const N& gradient) const {
    if (gradients.source) atomicAdd(gradients.source + source_index(i), result_of(gradient));
  }
  MLIP_DEVICE void add_to_filter(int p, const N& gradient) const {
    if (gradients.weights)
      edges.add_weight_gradient(job, e, gradients.weights + filter_index(p), gradient);
  }
};

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    message_forward_kernel(const Convolution<T> job, const Launch launch, T* output) {
  using N = Scalar<T, IsDual>;
  __shared__ WarpEdges<T, IsDual> edges;
  for_each_task(launch, job.channels, [&](const Task task) {
    T sums[kMessageWidth] = {};
    edges.for_each(job, task.row, [&](int64_t, int count) {
      for (int e = 0; e < count; ++e) {
        const MessageEdge<T, IsDual> edge{job, edges, {}, task.channel, e};
        const auto source = [&](int i) { return edge.source(i); };
        const auto filter = [&](int p) {
          N value, slope;
          edge.load_filter(p, value, slope);
          return value;
        };
        N direction[3];
        edges.template load_harmonics<1>(e, direction);
        job.path_count == 3 ? add_message<3>(filter, source, direction, sums)
                            : add_message<2>(filter, source, direction, sums);
      }
    });
    if (!task.is_active) return;
    T* own = output + task.row * kMessageWidth * job.channels + task.channel;
    MLIP_UNROLL
    for (int k = 0; k < kMessageWidth; ++k) own[k * job.channels] = sums[k];
  });
}

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    message_backward_kernel(const Convolution<T> job, const Launch launch, const T* grad_outputs,
                            const ConvolutionGradients<T> gradients) {
  using N = Scalar<T, IsDual>;
  __shared__ WarpEdges<T, IsDual> edges;
  __shared__ N grad_geometry[kMessageWidth][kWarp + 1];
  const int lane = threadIdx.x;
  for_each_task(launch, job.channels, [&](const Task task) {
    const T* own = grad_outputs + task.row * kMessageWidth * job.channels + task.channel;
    T own_grad_outputs[kMessageWidth];
    MLIP_UNROLL
    for (int k = 0; k < kMessageWidth; ++k) own_grad_outputs[k] = own[k * job.channels];
    const auto grad_output = [&](int k) { return own_grad_outputs[k]; };
    edges.for_each(job, task.row, [&](int64_t first, int count) {
      for (int e = 0; e < count; ++e) {
        const MessageEdge<T, IsDual> edge{job, edges, gradients, task.channel, e};
        N direction[3], sums[kMessageWidth] = {};
        edges.template load_harmonics<1>(e, direction);
        if (task.is_active) {
          job.path_count == 3 ? pull_back_message<3, N>(grad_output, edge, direction, sums)
                              : pull_back_message<2, N>(grad_output, edge, direction, sums);
        }
        if (!gradients.vectors) continue;
        MLIP_UNROLL
        for (int k = 0; k < kMessageWidth; ++k) grad_geometry[k][lane] = sums[k];
        edges.keep_geometry_gradient(e, grad_geometry, kMessageWidth);
      }
      if (gradients.vectors && lane < count)
        edges.add_vector_gradient(lane, 1, gradients.vectors + 3 * (first + lane));
    });
  });
}

template <class T, bool IsDual>
void message_forward(const Convolution<T>& job, const Launch& launch, T* output) {
  start(message_forward_kernel<T, IsDual>, job, launch, output);
}

template <class T, bool IsDual>
void message_backward(const Convolution<T>& job, const Launch& launch, const T* grad_outputs,
                      const ConvolutionGradients<T>& gradients) {
  start(message_backward_kernel<T, IsDual>, job, launch, grad_outputs, gradients);
}

}  // namespace torchmlip::MLIP_TARGET
