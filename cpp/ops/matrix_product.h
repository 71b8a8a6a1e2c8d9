// Tensors as the factors of kernels/cpu/matrix_product.h.
#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/training_arguments.h"

namespace torchmlip {

// The last two axes. A tensor that has no third serves for every index.
template <class T>
MatrixView<const T> matrix_at(const at::Tensor& matrices, int64_t index) {
  const int64_t first = matrices.dim() == 3 ? index * matrices.stride(0) : 0;
  return {matrices.const_data_ptr<T>() + first, matrices.stride(-2), matrices.stride(-1)};
}

}  // namespace torchmlip
