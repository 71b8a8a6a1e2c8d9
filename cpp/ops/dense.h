// Frozen affine maps that all elements share, on a few atoms at a time.
// python/torchmlip/ops/message_passing.py lists their operands.
#pragma once

#include <array>
#include <numeric>

#include "kernels/kernel_set.h"
#include "ops/linear.h"
#include "ops/operand_reader.h"

namespace torchmlip {

inline constexpr int64_t kDenseAtoms = 24;  // at most, in one call

// Cuts arrays of [atoms, width] from a buffer. A copy cuts the same ones again.
template <class T>
struct Arrays {
  T* next;
  int64_t atoms;

  T* take(int64_t width) { return std::exchange(next, next + atoms * width); }
};

// work(i) for each i below `count`. No call may depend on another.
template <class Work>
inline void for_lanes(int64_t count, const Work& work) {
#pragma omp simd
  for (int64_t i = 0; i < count; ++i) work(i);
}

// Maps [atoms, components, inputs] to [atoms, components, outputs]. Only scalars have a bias.
template <class T>
class Dense {
 public:
  Dense(OperandReader& in, const Kernels<T>& kernels, int64_t inputs, int components = 1)
      : kernels_(kernels),
        strips_(in.check.real(in.next(), "matrix", {1, 1, inputs, -1})),
        transposed_strips_(in.check.real(in.next(), "transposed matrix", strips_.sizes())),
        bias_(in.check.real(in.next(), "bias", {components == 1 ? -1 : 0, strips_.size(3)})),
        job_(plan_linear({1}, inputs, strips_.size(3), 1)) {
    job_.blocks[0].rows = components;
    job_.input_stride *= components;
    job_.output_stride *= components;
  }

  int64_t outputs() const { return job_.blocks[0].width; }

  void forward(int64_t atoms, const T* input, T* output, bool add = false) const {
    multiply(job_, atoms, input, strips_, output, add);
    if (bias_.size(0) == 0) return;
    const T* bias = records_of<T>(bias_);
    for (int64_t row = 0, width = outputs(); row < atoms; ++row, output += width) {
      for_lanes(width, [=](int64_t c) { output[c] += bias[c]; });
    }
  }

  void backward(int64_t atoms, const T* grad_outputs, T* gradient, bool add = false) const {
    multiply(transposed(job_), atoms, grad_outputs, transposed_strips_, gradient, add);
  }

 private:
  void multiply(Linear job, int64_t atoms, const T* input, const at::Tensor& strips, T* output,
                bool add) const {
    std::array<int64_t, kDenseAtoms> order;
    std::iota(order.begin(), order.end(), 0);
    job.order = order.data();
    kernels_.linear_product(job, {0, atoms, nullptr, nullptr}, input, records_of<T>(strips), output,
                            add);
  }

  const Kernels<T>& kernels_;
  const at::Tensor strips_, transposed_strips_, bias_;
  Linear job_;
};

// An affine map, SiLU / 0.6, and another affine map.
template <class T>
class TwoMaps {
 public:
  static constexpr T kGain = T(1 / 0.6);

  TwoMaps(OperandReader& in, const Kernels<T>& kernels, int64_t inputs)
      : kernels_(kernels), first_(in, kernels, inputs), second_(in, kernels, first_.outputs()) {
    TORCH_CHECK(hidden() <= inputs, "a hidden layer must not be wider than its input");
  }

  int64_t hidden() const { return first_.outputs(); }
  int64_t outputs() const { return second_.outputs(); }

  // `slopes` are [atoms, hidden()], for the backward pass.
  void forward(const T* input, T* output, T* slopes, Arrays<T> scratch) const {
    T* values = scratch.take(hidden());
    first_.forward(scratch.atoms, input, values);
    kernels_.silu(kGain, scratch.atoms * hidden(), values, slopes);
    second_.forward(scratch.atoms, values, output);
  }

  void backward(const T* grad_outputs, T* gradient, const T* slopes, Arrays<T> scratch,
                bool add = false) const {
    T* grad_hidden = scratch.take(hidden());
    second_.backward(scratch.atoms, grad_outputs, grad_hidden);
    for_lanes(scratch.atoms * hidden(), [=](int64_t i) { grad_hidden[i] *= slopes[i]; });
    first_.backward(scratch.atoms, grad_hidden, gradient, add);
  }

 private:
  const Kernels<T>& kernels_;
  const Dense<T> first_, second_;
};

}  // namespace torchmlip
