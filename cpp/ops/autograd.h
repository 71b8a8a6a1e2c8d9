// First and second derivatives for any kernel that runs on plain and on dual numbers.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/core/ivalue.h>

#include <vector>

#include "kernels/arguments.h"

namespace torchmlip {

using Tensors = std::vector<at::Tensor>;

// The differentiable inputs of one pass, all contiguous. `tangents` is empty on plain numbers; on
// duals it has an entry for each input, undefined where the tangent is zero.
struct Operands {
  Tensors values;
  Tensors tangents;

  bool is_dual() const { return !tangents.empty(); }

  template <class T>
  Input<T> get(size_t index) const {
    const bool has_tangent = is_dual() && tangents[index].defined();
    return {values[index].const_data_ptr<T>(),
            has_tangent ? tangents[index].const_data_ptr<T>() : nullptr};
  }
};

// A kernel bound to everything that has no gradient: indices, sparsity, sizes.
struct BoundKernel : c10::intrusive_ptr_target {
  // The output, or on duals its derivative along the tangents.
  virtual at::Tensor forward(const Operands& operands) const = 0;
  // The gradients of <grad_output, output> with respect to the wanted inputs (undefined for the
  // others), or on duals their derivatives along the tangents.
  virtual Tensors backward(const Operands& operands, const at::Tensor& grad_output,
                           const std::vector<bool>& wanted) const = 0;
};

// Runs the kernel and records it for autograd.
at::Tensor apply_kernel(c10::intrusive_ptr<BoundKernel> kernel, const Tensors& inputs);

template <class T>
T* data_or_null(const at::Tensor& tensor) {
  return tensor.defined() ? tensor.mutable_data_ptr<T>() : nullptr;
}

}  // namespace torchmlip
