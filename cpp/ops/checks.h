// Argument checks. The kernels trust their indices, so every index is checked here first.
// A GPU checks them itself, ahead of the kernel, so that the host need not wait for the answer.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/_assert_async.h>
#include <ATen/ops/empty.h>

#include <algorithm>
#include <cstring>
#include <optional>
#include <vector>

#include "engine/planned_model.h"

namespace torchmlip {

// Checks a call's tensors against the device and the precision of its first.
class Checker {
 public:
  explicit Checker(const at::Tensor& first) : device_(first.device()), real_(first.scalar_type()) {}

  at::Device device() const { return device_; }

  // A contiguous tensor of the given type and shape, in which -1 stands for any size.
  at::Tensor typed(const at::Tensor& tensor, const char* name, at::ScalarType type,
                   at::IntArrayRef shape) const {
    TORCH_CHECK(tensor.device() == device_, name, " must be on ", device_, ", not on ",
                tensor.device());
    TORCH_CHECK(tensor.scalar_type() == type, name, " must be ", type, ", not ",
                tensor.scalar_type());
    const auto fits = [](int64_t wanted, int64_t size) { return wanted < 0 || wanted == size; };
    TORCH_CHECK(
        std::equal(shape.begin(), shape.end(), tensor.sizes().begin(), tensor.sizes().end(), fits),
        name, " must have the shape ", shape, " (-1: any size), not ", tensor.sizes());
    return tensor.contiguous();
  }

  at::Tensor real(const at::Tensor& tensor, const char* name, at::IntArrayRef shape) const {
    return typed(tensor, name, real_, shape);
  }

  std::optional<at::Tensor> optional_real(const std::optional<at::Tensor>& tensor, const char* name,
                                          at::IntArrayRef shape) const {
    return tensor ? std::optional(real(*tensor, name, shape)) : std::nullopt;
  }

  // The same for indices below `limit`.
  template <class Index = int64_t>
  at::Tensor indices(const at::Tensor& tensor, const char* name, at::IntArrayRef shape,
                     int64_t limit) const {
    const at::Tensor found = typed(tensor, name, c10::CppTypeToScalarType<Index>::value, shape);
    if (found.is_cpu()) {
      TORCH_CHECK(all_below(found.const_data_ptr<Index>(), found.numel(), limit), name,
                  " must lie between 0 and ", limit - 1);
    } else {
      at::_assert_async(found.ge(0).logical_and_(found.lt(limit)).all());
    }
    return found;
  }

  // A copy of `values` where the kernels can read it, which `kept` keeps alive.
  template <class T>
  const T* upload(const std::vector<T>& values, std::vector<at::Tensor>& kept) const {
    const at::Tensor bytes = at::empty({int64_t(values.size() * sizeof(T))}, at::kByte);
    if (!values.empty()) std::memcpy(bytes.mutable_data_ptr(), values.data(), bytes.numel());
    return static_cast<const T*>(kept.emplace_back(bytes.to(device_)).const_data_ptr());
  }

 private:
  at::Device device_;
  at::ScalarType real_;
};

inline at::Tensor on_host(const at::Tensor& tensor) {
  return tensor.is_cpu() ? tensor : tensor.cpu();
}

// A tensor's numbers as records of the kernels.
template <class Record>
const Record* records_of(const at::Tensor& tensor) {
  return static_cast<const Record*>(tensor.const_data_ptr());
}

template <class Record>
const Record* records_or_null(const std::optional<at::Tensor>& tensor) {
  return tensor ? records_of<Record>(*tensor) : nullptr;
}

// A copy of records whose numbers have that type.
template <class Records>
at::Tensor to_tensor(const Records& records, at::IntArrayRef shape, at::ScalarType type) {
  const at::Tensor tensor = at::empty(shape, type);
  std::ranges::copy(records, static_cast<typename Records::value_type*>(tensor.mutable_data_ptr()));
  return tensor;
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
