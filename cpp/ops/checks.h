// Argument checks. The kernels trust their indices, so every index is checked here first.
#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>

namespace torchmlip {

// A contiguous CPU tensor of the given type and shape, in which -1 stands for any size.
inline at::Tensor checked(const at::Tensor& tensor, const char* name, at::ScalarType type,
                          at::IntArrayRef shape) {
  TORCH_CHECK(tensor.is_cpu(), name, " must be on the CPU, not on ", tensor.device());
  TORCH_CHECK(tensor.scalar_type() == type, name, " must be ", type, ", not ",
              tensor.scalar_type());
  const auto fits = [](int64_t wanted, int64_t size) { return wanted < 0 || wanted == size; };
  TORCH_CHECK(
      std::equal(shape.begin(), shape.end(), tensor.sizes().begin(), tensor.sizes().end(), fits),
      name, " must have the shape ", shape, " (-1: any size), not ", tensor.sizes());
  return tensor.contiguous();
}

// The same for a vector of indices below `limit`.
template <class Index = int64_t>
at::Tensor checked_indices(const at::Tensor& tensor, const char* name, int64_t size,
                           int64_t limit) {
  const at::Tensor indices = checked(tensor, name, c10::CppTypeToScalarType<Index>::value, {size});
  const Index* data = indices.const_data_ptr<Index>();
  bool valid = true;
  for (int64_t i = 0, count = indices.numel(); i < count; ++i) {
    valid &= (data[i] >= 0) & (data[i] < limit);
  }
  TORCH_CHECK(valid, name, " must lie between 0 and ", limit - 1);
  return indices;
}

// Calls work(float{}) or work(double{}).
template <class Work>
auto with_precision(const at::Tensor& tensor, const Work& work) {
  if (tensor.scalar_type() == at::kFloat) return work(float{});
  TORCH_CHECK(tensor.scalar_type() == at::kDouble, "the kernels take float32 or float64, not ",
              tensor.scalar_type());
  return work(double{});
}

}  // namespace torchmlip
