// The polynomial in CUDA: a thread for each atom and channel.
#pragma once

#include "kernels/cuda/warp.h"
#include "kernels/polynomial.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
struct PolynomialThread {
  using N = Scalar<T, IsDual>;

  // Loads x.
  MLIP_DEVICE PolynomialThread(const Polynomial<T>& polynomial, const Launch& launch, Task own)
      : job(polynomial), task(own), x(own_scratch<N>(launch, scratch_numbers(job.terms))) {
    const int64_t terms = job.terms.term_count;
    first_coefficient =
        job.species[task.row] * job.channels * terms + blocked_index(task.channel, terms);
    const int width = job.terms.input_width;
    for (int i = 0; i < width; ++i) x[i] = load<IsDual>(job.input, index_of(i, width));
    x[width] = N{} + T(1);
  }

  MLIP_DEVICE int64_t index_of(int component, int width) const {
    return (task.row * width + component) * job.channels + task.channel;
  }
  MLIP_DEVICE N operator()(int term) const {
    return load<IsDual>(job.coefficients, first_coefficient + term * kChannelBlock);
  }
  MLIP_DEVICE void write(LaneArray<N> numbers, int width, T* to) const {
    for (int i = 0; i < width; ++i) to[index_of(i, width)] = result_of(numbers[i]);
  }

  const Polynomial<T>& job;
  const Task task;
  const LaneArray<N> x;  // the rest of the scratch follows it
  int64_t first_coefficient;
};

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    polynomial_forward_kernel(const Polynomial<T> job, const Launch launch, T* output) {
  for_each_task(launch, job.channels, [&](const Task task) {
    if (!task.is_active) return;
    const PolynomialThread<T, IsDual> thread(job, launch, task);
    const auto sums = thread.x.after(job.terms.input_width + 1);
    const auto y = sums.after(job.terms.slot_count);
    evaluate_polynomial<Scalar<T, IsDual>>(job.terms, thread, thread.x, sums, y);
    thread.write(y, job.terms.output_width, output);
  });
}

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    polynomial_backward_kernel(const Polynomial<T> job, const Launch launch, const T* grad_outputs,
                               const PolynomialGradients<T> gradients) {
  using N = Scalar<T, IsDual>;
  for_each_task(launch, job.channels, [&](const Task task) {
    if (!task.is_active) return;
    const PolynomialThread<T, IsDual> thread(job, launch, task);
    const auto sums = thread.x.after(job.terms.input_width + 1);
    const auto grad_slots = sums.after(job.terms.slot_count);
    const auto grad_x = grad_slots.after(job.terms.slot_count);
    const auto grad_output = [&](int o) {
      return grad_outputs[thread.index_of(o, job.terms.output_width)];
    };
    const auto on_term = [&](int term, const N& gradient) {
      if (!gradients.coefficients) return;
      atomicAdd(gradients.coefficients + thread.first_coefficient + term * kChannelBlock,
                result_of(gradient));
    };
    polynomial_gradient<N>(job.terms, thread, thread.x, grad_output, sums, grad_slots, grad_x,
                           on_term);
    if (gradients.input) thread.write(grad_x, job.terms.input_width, gradients.input);
  });
}

template <class T>
int64_t polynomial_scratch_bytes(const Polynomial<T>& job, int64_t atoms) {
  return warps_for(atoms, job.channels) * kWarp * scratch_numbers(job.terms) *
         int64_t{sizeof(Dual<T>)};
}

template <class T, bool IsDual>
void polynomial_forward(const Polynomial<T>& job, const Launch& launch, T* output) {
  start(polynomial_forward_kernel<T, IsDual>, job, launch, output);
}

template <class T, bool IsDual>
void polynomial_backward(const Polynomial<T>& job, const Launch& launch, const T* grad_outputs,
                         const PolynomialGradients<T>& gradients) {
  start(polynomial_backward_kernel<T, IsDual>, job, launch, grad_outputs, gradients);
}

}  // namespace torchmlip::MLIP_TARGET
